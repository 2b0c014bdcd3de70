// How the Newton route's smoothing fades from one step to the next. Parameters are in `Units`.
#pragma once

#include <algorithm>
#include <cmath>

#include "mdpcg/iterate/smoothings.hpp"
#include "mdpcg/newton/finish.hpp"

namespace mdpcg {

// Three things are smoothed, and all fade: the barrier and the proximal term of `Smoothing`, and a
// penalty  regularisation * |tolls - centre|^2 / 2,  which lets each limit give way in proportion
// to its toll. The penalty makes every problem solvable, and picks the tolls of least norm:
//
//   1. The regularisation falls with the barrier until the limits nearly hold and the tolls stop
//      growing.
//   2. It rests while the barrier falls on. Tolls that only the barrier held up drain away.
//   3. The centre, zero so far, follows the tolls. That removes the last violation, and does not
//      move the tolls along directions in which they are free.
//
// `Finish` takes the last two phases in a few steps where it can.
class Schedule {
  public:
    // Without limits a solve ends too soon for `Finish` to gain. It also needs affine costs, since
    // only then does a step tell how much it leaves.
    Schedule(Units& units, bool has_limits, bool is_affine)
        : units_(units), has_limits_(has_limits), is_affine_(is_affine) {}

    void start(double barrier_parameter = kFirstBarrier) {
        barrier_parameter_ = barrier_parameter;
        regularisation_ = kFirstRegularisation;
        control_ = {};
        begin();
    }

    // Sets out from an answer that new costs or bounds have put this far from the dual's maximum.
    // False if a cold start is no further off.
    bool resume(double initial_error) {
        const double error = initial_error / units_.gap_of(1), last = barrier_parameter_;
        const double wanted = std::max(
            kResumedBarrier * error, has_limits_ ? kLeastNearBarrier : kFarBarrier * error * error);
        barrier_parameter_ = std::max(last, std::min(wanted, kFirstBarrier));
        regularisation_ = std::max(regularisation_, kNearRegularisation);
        control_ = has_limits_ ? StepControl::near_answer() : StepControl::resumed();
        begin();
        if (can_finish() && error < kFinishingError)
            finish_.begin(std::exchange(barrier_parameter_, last));
        return error < kColdResumedError;
    }

    // Likewise from a flow and tolls that have no prices yet.
    bool start_near(double initial_error) {
        const double error = initial_error / units_.gap_of(1);
        start(std::clamp(kNearBarrier * error, kLeastNearBarrier, kFirstBarrier));
        regularisation_ = kNearRegularisation;
        control_ = StepControl::near_answer();
        return error < kColdError;
    }

    // Early on, a lower unit of cost may take the first one's place. The barrier stays as it is.
    bool may_rescale() const { return !recentring_ && barrier_parameter_ > kLastRescaling; }
    bool rescale(double cost_unit) {
        if (cost_unit > units_.cost / 2) return false;
        cost_unit = std::max(cost_unit, kLeastUnitKept * units_.cost);
        barrier_parameter_ = std::min(kFirstBarrier, barrier_parameter_ * units_.cost / cost_unit);
        units_.cost = cost_unit;
        return true;
    }

    // `due_gap` is the gap that the answer may have.
    void update(const StepReport& step, Penalty penalty, double tolerance, double due_gap) {
        suspect_ = penalty.relative_violation > kGrossViolation;
        goes_back_ = false;
        const double last = std::min(settling_barrier(tolerance), due_gap / units_.gap_of(1)) / 2;
        finish_.is_on() ? end(step, penalty, tolerance, last)
                        : fade(step, penalty, tolerance, last);
    }

    Smoothings smoothings() const {
        const double barrier = barrier_parameter_ * units_.cost * units_.flow;
        const bool sharp = finish_.is_on();
        const Smoothing flows{
            barrier, sharp ? kSharpProximalWeight * units_.slope() : proximal_weight(kOfFlows),
            kSoftening / units_.flow, sharp};
        return {flows,
                {barrier, proximal_weight(kOfSlacks)},
                flows.proximal_weight,
                regularisation_ / units_.slope(),
                !has_limits_ || recentring_,
                0,
                recentring_};
    }
    double inner_reduction() const {
        return finish_.is_on() ? finish_.reduction() : control_.reduction();
    }
    bool is_finishing() const { return finish_.is_on(); }
    // Whether an attempt to finish has just failed, and left the prices worse than it found them.
    bool goes_back() const { return goes_back_; }
    // As `Finish` begins, a limit binds if its slack is under this multiple of its toll.
    double binding_ratio() const {
        return std::max(kBindingPerBarrier * finish_.barrier_before(),
                        kBindingPerRegularisation * regularisation_) /
               units_.slope();
    }
    double barrier_parameter() const { return barrier_parameter_; }
    bool suspects_conflict() const { return suspect_; }
    bool tolls_follow() const { return tolls_follow_; }

    // An easy solve takes about a step for each tenfold fall of the barrier.
    double steps_ahead() const {
        const double last = has_limits_ ? kLeastSettlingBarrier : kUsualLastBarrier;
        return std::max(2.0, std::log10(barrier_parameter_ / last));
    }

  private:
    // A proximal weight is  first * barrier parameter ^ fade.  It must fade far more slowly than
    // the barrier, or the kinks would sharpen at once.
    struct Fading {
        double first, fade;
    };
    static constexpr Fading kOfFlows{0.25, 0.15}, kOfSlacks{0.15, 0.25};
    static constexpr double kLastFading = 1e-20;  // a lower barrier leaves the weights as they are
    static constexpr double kSoftening = 5;       // halves the weight at a fifth of a typical flow

    static constexpr double kFirstBarrier = 0.005;      // traces are then a few per cent of a flow
    static constexpr double kUsualLastBarrier = 1e-10;  // where the default tolerance is due
    static constexpr double kLeastParameter = 1e-30;    // far past any tolerance, and still normal
    static constexpr double kColdError = 0.3;           // is typical of a cold start
    // A warm start's barrier leaves the first share of its error, or the second if it has no
    // prices. Then, or with limits, it is at least enough for pairs to come back into use.
    static constexpr double kResumedBarrier = 5e-4, kNearBarrier = 0.01, kLeastNearBarrier = 1e-9;
    // Without limits it is also at least this times the error's square, since a larger change
    // crosses more kinks. With them, the working set deals with those.
    static constexpr double kFarBarrier = 20;
    // With less error than the first, the last answer's working set is worth trying. With more than
    // the second, its prices lie on the wrong side of so many kinks that they only hinder.
    static constexpr double kFinishingError = 0.01, kColdResumedError = 0.03;
    // In `Finish` the tolls settle once the ascent is too small to hide a relative error of the
    // first in a free direction, or of the second times the root of a tighter tolerance.
    static constexpr double kTollError = 2e-4, kTollErrorPerRoot = 2;
    // That of the flows in `Finish`: under most real slopes, and enough to hold a flat pair.
    static constexpr double kSharpProximalWeight = 1e-3;
    // A slack times its toll is the barrier, so the first keeps tolls down to 0.003 units. A row
    // that only depends on binding ones has a slack of about the regularisation times its toll.
    static constexpr double kBindingPerBarrier = 1e5, kBindingPerRegularisation = 0.1;
    // Prices have caught up when the ascent is within this many barriers, or is all rounding.
    static constexpr double kLag = 5, kRoundingLag = 1e-24;
    // Under this barrier the tolls drain. That shows only faintly in the ascent, so less is
    // allowed.
    static constexpr double kDrainingBarrier = 1e-8, kDrainingLag = 0.25;
    // A steeper fall of the unit would undo the damping. Under this barrier the costs are final.
    static constexpr double kLeastUnitKept = 0.3, kLastRescaling = 1e-8;

    // A warm start begins about where a cold solve comes to rest. Any lower, and the tolls that are
    // not needed would fail to drain away.
    static constexpr double kFirstRegularisation = 1e-3, kNearRegularisation = 1e-6;
    // Above this regularisation, or this violation, the tolls are still far from the true ones.
    static constexpr double kTooSoft = 1e-4;
    // Tolls also grow while the prices lag. A steeper fall would then go too low to drain them.
    static constexpr double kMostTightening = 0.07;
    static constexpr double kGrowth = 1.05;  // of the squared tolls, beyond which they still grow
    static constexpr double kGrossViolation = 0.01;  // worth a sweep in search of a conflict
    // The violation is stuck if it keeps more than this share. Recentring should do better.
    static constexpr double kStuck = 0.5, kStuckRecentring = 0.2;
    // The tolls settle under this multiple of the regularisation, and at the latest where the
    // ascent runs out of digits.
    static constexpr double kSettlingRatio = 1e-5, kLeastSettlingBarrier = 1e-18;

    bool can_finish() const { return has_limits_ && is_affine_; }

    void begin() {
        finish_.forget();
        last_violation_ = last_squared_tolls_ = kInfinity;
        recentring_ = suspect_ = tolls_follow_ = false;
    }

    // Fading the smoothing before the prices have caught up with it would cost many short steps.
    void fade(const StepReport& step, Penalty penalty, double tolerance, double last_barrier) {
        const bool draining = has_limits_ && barrier_parameter_ < kDrainingBarrier;
        const double allowed = units_.gap_of(
            std::max((draining ? kDrainingLag : kLag) * barrier_parameter_, kRoundingLag));
        const bool drifting = step.drift > StepControl::kOutweighs * allowed;
        const double lag =
            is_affine_ && !draining ? std::min(step.ascent, step.left()) : step.ascent;
        const bool caught_up = step.length >= kLongStep && lag <= allowed && !drifting;
        control_.update(step, caught_up, drifting, barrier_parameter_);
        const bool too_soft = caught_up && has_limits_ && tighten_limits(penalty, tolerance);
        if (caught_up) barrier_parameter_ = shrunk(barrier_parameter_);
        tolls_follow_ = caught_up && recentring_;
        const bool is_plain = caught_up && step.length == 1 && !too_soft && !recentring_;
        if (is_plain && can_finish() && finish_.is_ready(barrier_parameter_) &&
            barrier_parameter_ > last_barrier)
            finish_.begin(std::exchange(barrier_parameter_, last_barrier));
    }

    void end(const StepReport& step, Penalty penalty, double tolerance, double last_barrier) {
        double wanted = units_.gap_of(last_barrier);
        if (!recentring_ && penalty.total > 0) {
            const double error = std::min(kTollError, kTollErrorPerRoot * std::sqrt(tolerance));
            wanted = error * error * regularisation_ * penalty.total;
        }
        const bool caught_up = finish_.update(step, std::max(wanted, units_.gap_of(kRoundingLag)));
        barrier_parameter_ =
            finish_.is_on() || recentring_ ? last_barrier : finish_.barrier_before();
        goes_back_ =
            !finish_.is_on() && !recentring_ && !(step.left() < units_.gap_of(barrier_parameter_));
        if (caught_up) tighten_limits(penalty, tolerance);
        tolls_follow_ = caught_up && recentring_;
        if (tolls_follow_) finish_.shift(tolerance / penalty.relative_violation);
    }

    double shrunk(double parameter) const {
        return std::max(parameter * control_.shrink(), kLeastParameter);
    }

    double proximal_weight(Fading fading) const {
        return fading.first * control_.damping() * units_.slope() *
               std::pow(std::max(barrier_parameter_, kLastFading), fading.fade);
    }

    // A toll that is too high by e in a free direction leaves a residual of only regularisation *
    // e. The steps must resolve that before phase 2 ends, as far as rounding lets them.
    double settling_barrier(double tolerance) const {
        const double resolved = tolerance * regularisation_ * regularisation_;
        return std::min(std::max(resolved, kLeastSettlingBarrier),
                        kSettlingRatio * regularisation_);
    }

    // Moves through the three phases. Returns whether the limits gave way too far.
    bool tighten_limits(Penalty penalty, double tolerance) {
        const double violation = penalty.relative_violation;
        const double squared_tolls = penalty.total / regularisation_;
        const bool matters = violation > kHarmlessViolation * tolerance;
        const bool stuck =
            matters && violation > (recentring_ ? kStuckRecentring : kStuck) * last_violation_;
        const bool growing = matters && squared_tolls > kGrowth * last_squared_tolls_;
        const bool too_soft =
            recentring_ ? stuck : growing || std::max(violation, regularisation_) > kTooSoft;
        if (too_soft)
            regularisation_ = std::max(shrunk(regularisation_), kMostTightening * regularisation_);
        if (!too_soft && barrier_parameter_ < settling_barrier(tolerance)) recentring_ = true;
        suspect_ = stuck && too_soft;
        last_violation_ = violation;
        last_squared_tolls_ = squared_tolls;
        return too_soft;
    }

    Units& units_;
    StepControl control_;
    Finish finish_;
    double barrier_parameter_ = 1, regularisation_ = 1;
    double last_violation_ = kInfinity, last_squared_tolls_ = kInfinity;
    bool has_limits_, is_affine_, recentring_ = false, suspect_ = false, tolls_follow_ = false,
                                  goes_back_ = false;
};

}  // namespace mdpcg

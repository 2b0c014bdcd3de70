// How the Newton route's smoothing fades from one step to the next. Parameters are in `Units`.
#pragma once

#include <algorithm>
#include <cmath>

#include "mdpcg/iterate/smoothings.hpp"
#include "mdpcg/newton/step_control.hpp"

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
class Schedule {
  public:
    Schedule(Units& units, bool has_limits) : units_(units), has_limits_(has_limits) {}

    void start(double barrier_parameter = kFirstBarrier) {
        barrier_parameter_ = barrier_parameter;
        regularisation_ = kFirstRegularisation;
        control_ = {};
        last_violation_ = last_squared_tolls_ = kInfinity;
        recentring_ = suspect_ = tolls_follow_ = false;
    }

    // Sets out from an answer that new costs have put this far from the dual's maximum. False if a
    // cold start is no further off.
    bool resume(double initial_error) {
        const double error = initial_error / units_.gap_of(1);
        barrier_parameter_ = std::max(barrier_parameter_, kResumedBarrier * error);
        control_ = StepControl::resumed();
        return error < kColdError;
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

    // Fading the smoothing before the prices have caught up with it would cost many short steps.
    void update(const StepReport& step, Penalty penalty, double tolerance) {
        const bool draining = has_limits_ && barrier_parameter_ < kDrainingBarrier;
        const double allowed = units_.gap_of(
            std::max((draining ? kDrainingLag : kLag) * barrier_parameter_, kRoundingLag));
        const bool drifting = step.drift > StepControl::kOutweighs * allowed;
        const bool caught_up = step.length >= kLongStep && step.ascent <= allowed && !drifting;
        control_.update(step, caught_up, drifting, barrier_parameter_);
        suspect_ = penalty.relative_violation > kGrossViolation;
        if (caught_up && has_limits_) tighten_limits(penalty, tolerance);
        if (caught_up) barrier_parameter_ = shrunk(barrier_parameter_);
        tolls_follow_ = caught_up && recentring_;
    }

    Smoothings smoothings() const {
        const double barrier = barrier_parameter_ * units_.cost * units_.flow;
        const Smoothing flows{barrier, proximal_weight(kOfFlows), kSoftening / units_.flow};
        return {flows,
                {barrier, proximal_weight(kOfSlacks)},
                flows.proximal_weight,
                regularisation_ / units_.slope(),
                !has_limits_ || recentring_};
    }
    double inner_reduction() const { return control_.reduction(); }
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
    // A warm start's barrier leaves this share of its error. Without prices it needs more, and at
    // least enough for pairs to come back into use.
    static constexpr double kResumedBarrier = 1e-3, kNearBarrier = 0.01, kLeastNearBarrier = 1e-9;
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
    static constexpr double kGrowth = 1.05;  // of the squared tolls, beyond which they still grow
    static constexpr double kGrossViolation = 0.01;  // worth a sweep in search of a conflict
    // The violation is stuck if it keeps more than this share. Recentring should do better.
    static constexpr double kStuck = 0.5, kStuckRecentring = 0.2;
    // The tolls settle under this multiple of the regularisation, and at the latest where the
    // ascent runs out of digits.
    static constexpr double kSettlingRatio = 1e-5, kLeastSettlingBarrier = 1e-18;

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

    // Moves through the three phases.
    void tighten_limits(Penalty penalty, double tolerance) {
        const double violation = penalty.relative_violation;
        const double squared_tolls = penalty.total / regularisation_;
        const bool matters = violation > kHarmlessViolation * tolerance;
        const bool stuck =
            matters && violation > (recentring_ ? kStuckRecentring : kStuck) * last_violation_;
        const bool growing = matters && squared_tolls > kGrowth * last_squared_tolls_;
        const bool too_soft =
            recentring_ ? stuck : growing || std::max(violation, regularisation_) > kTooSoft;
        if (too_soft) regularisation_ = shrunk(regularisation_);
        if (!too_soft && barrier_parameter_ < settling_barrier(tolerance)) recentring_ = true;
        suspect_ = stuck && too_soft;
        last_violation_ = violation;
        last_squared_tolls_ = squared_tolls;
    }

    Units& units_;
    StepControl control_;
    double barrier_parameter_ = 1, regularisation_ = 1;
    double last_violation_ = kInfinity, last_squared_tolls_ = kInfinity;
    bool has_limits_, recentring_ = false, suspect_ = false, tolls_follow_ = false;
};

}  // namespace mdpcg

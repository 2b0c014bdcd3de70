// How the Newton solver's smoothing fades from one step to the next.
#pragma once

#include <algorithm>
#include <cmath>

#include "mdpcg/iterate/smoothings.hpp"

namespace mdpcg {

// What one Newton step tells the schedule.
struct StepReport {
    double length = 0;  // of the line search; 1 is the full step
    double ascent = 0;  // the dual's slope along the step: the squared Newton decrement
    double drift = 0;   // twice the flows' proximal terms before the step
};

// Three things are smoothed, and all fade: the barrier and the proximal_weight of `Smoothing`, and
// a penalty regularisation * |tolls - anchor|^2 / 2, which lets each limit give way in proportion
// to its toll. The penalty makes every problem solvable, and picks the tolls of least norm:
//
//   1. The regularisation falls with the barrier until the limits nearly hold and the tolls stop
//   growing.
//   2. It rests while the barrier falls on. Tolls that only the barrier held up drain away.
//   3. The anchor, zero so far, follows the tolls. That removes the last violation, and does not
//      move the tolls along directions in which they are free.
class Schedule {
  public:
    Schedule(Units& units, bool has_limits) : units_(units), has_limits_(has_limits) {}

    void start(double barrier_parameter = kFirstBarrier) {
        barrier_parameter_ = barrier_parameter;
        regularisation_ = 1e-3;
        control_ = {};
        waited_ = 0;
        last_violation_ = last_squared_tolls_ = kInfinity;
        recentring_ = suspect_ = tolls_follow_ = false;
    }

    // Sets out from an answer that new costs have upset by about this much in the dual. Most of
    // what was in use still is, so the smoothing stays slight. False if a cold start is no further
    // off.
    bool resume(double initial_error) {
        barrier_parameter_ = std::max(barrier_parameter_, 1e-3 * initial_error / barrier_total(1));
        control_ = {0.05, 0.04};
        control_.damping = 0.05;
        waited_ = 0;
        return is_near(initial_error);
    }

    // Likewise from a flow and tolls that are this far from an equilibrium, and have no prices yet.
    // The regularisation starts about where a cold solve's comes to rest. Lower, and the tolls that
    // are not needed would fail to drain away.
    bool start_near(double initial_error) {
        start();
        barrier_parameter_ =
            std::clamp(0.01 * initial_error / barrier_total(1), 1e-9, kFirstBarrier);
        regularisation_ = 1e-6;
        control_ = {0.05, 0.04};
        return is_near(initial_error);
    }

    // A steep curve makes the starting flow's costs a poor unit. Early on, a lower one may take
    // its place. The barrier stays as it is.
    bool may_rescale() const { return !recentring_ && barrier_parameter_ > 1e-8; }
    bool rescale(double cost_unit) {
        if (cost_unit > 0.5 * units_.cost) return false;
        cost_unit = std::max(cost_unit, 0.3 * units_.cost);
        barrier_parameter_ = std::min(kFirstBarrier, barrier_parameter_ * units_.cost / cost_unit);
        units_.cost = cost_unit;
        return true;
    }

    void update(const StepReport& step, Penalty penalty, double tolerance) {
        // Fading the smoothing before the prices have caught up with it costs many short steps.
        const double allowed = barrier_total(std::max(3 * barrier_parameter_, 1e-24));
        const bool drifting = step.drift > 3 * allowed;
        const bool caught_up = step.length >= kLongStep && step.ascent <= allowed && !drifting;
        adapt_control(step, caught_up, drifting);
        suspect_ = penalty.relative_violation > 0.01;
        waited_ = caught_up ? 0 : waited_ + 1;
        if (waited_ >= kLongWait) restart_barrier(step);
        tolls_follow_ = false;
        if (!caught_up) return;
        if (!has_limits_ || tighten_limits(penalty, tolerance)) {
            barrier_parameter_ = std::max(barrier_parameter_ * control_.shrink, kLeastBarrier);
        }
        tolls_follow_ = recentring_;
    }

    Smoothing flows() const { return {barrier(), proximal_weight(0.5, 0.15), 5 / units_.flow}; }
    // A slack's barrier goes faster at the end, so that small tolls stand clear of it.
    Smoothing slacks() const {
        return {barrier() * std::min(1.0, 1e5 * barrier_parameter_ / regularisation_),
                proximal_weight(0.3, 0.25)};
    }
    Smoothings smoothings() const {
        const Smoothing of_flows = flows();
        return {of_flows, slacks(), of_flows.proximal_weight, regularisation_ / units_.slope(),
                !has_limits_ || recentring_};
    }
    double inner_reduction() const { return control_.reduction; }
    double barrier_parameter() const { return barrier_parameter_; }
    bool suspects_conflict() const { return suspect_; }
    bool tolls_follow() const { return tolls_follow_; }
    double steps_ahead() const {
        const double last = has_limits_ ? 1e-18 : 1e-10;
        return std::max(2.0, std::log10(barrier_parameter_ / last));
    }

  private:
    static constexpr double kFirstBarrier = 0.01, kLeastBarrier = 1e-30;
    static constexpr Index kLongWait = 15;

    struct StepControl {
        double shrink = 0.2;        // of the barrier
        double reduction = 0.1;     // of the inner residual
        double loosest = 0.1;       // of the reductions
        double damping = 1;         // multiplies the proximal_weight
        double ascent = kInfinity;  // of the last step, if the barrier has not fallen since
    };

    // No progress for long means that the barrier fell on the word of rough steps, which missed a
    // slow part of the error. So go back, and be more exact from here on.
    void restart_barrier(const StepReport& step) {
        waited_ = 0;
        control_.loosest = std::max(1e-4, control_.loosest * 0.1);
        control_.reduction = std::min(control_.reduction, control_.loosest);
        barrier_parameter_ =
            std::clamp(step.ascent / barrier_total(1), barrier_parameter_, kFirstBarrier);
    }

    bool is_near(double initial_error) const {
        return initial_error < barrier_total(30 * kFirstBarrier);
    }

    double barrier() const { return barrier_parameter_ * units_.cost * units_.flow; }
    double proximal_weight(double first, double fade) const {
        const double share =
            first * control_.damping * std::pow(std::max(barrier_parameter_, 1e-20), fade);
        return share * units_.cost / units_.flow;
    }

    // Full steps make the method bolder. Short ones mean that kinks are in the way, and a growing
    // ascent that the centres follow errors; a more exact direction and a stiffer proximal term
    // help with both. Otherwise the proximal_weight balances the drift against the ascent.
    void adapt_control(const StepReport& step, bool caught_up, bool drifting) {
        const StepControl usual;
        const bool easy = step.length == 1 && caught_up, cut = step.length < 0.3;
        const bool rising = !caught_up && step.ascent > std::max(4 * control_.ascent, step.drift);
        double& damping = control_.damping;
        control_.ascent = caught_up ? kInfinity : step.ascent;
        control_.shrink = easy ? std::max(0.01, control_.shrink / 2) : usual.shrink;
        if (cut || rising) {
            control_.reduction =
                std::max(std::min(1e-3, control_.loosest), control_.reduction * 0.3);
            damping = std::min(damping * (cut ? 3 : 2), 3 * std::pow(barrier_parameter_, -0.25));
        } else if (step.length == 1) {
            control_.reduction = std::min(control_.loosest, control_.reduction * 2);
            if (drifting && step.drift > 3 * step.ascent) {
                damping = std::max(damping / 2, 1e-8);
            } else if (damping > 1 || step.ascent > 3 * step.drift) {
                damping = std::clamp(usual.damping, damping / 2, damping * 2);
            }
        }
    }

    // A toll that is too high by e in a free direction leaves a residual of only regularisation *
    // e. The steps must resolve that before phase 2 ends, as far as rounding lets them.
    double settling_barrier(double tolerance) const {
        const double resolved = std::max(tolerance * regularisation_ * regularisation_, 1e-18);
        return std::min(resolved, 1e-5 * regularisation_);
    }

    // Moves through the three phases. Returns whether the barrier may fall too: not while the
    // penalty outweighs it, for then the tolls still have far to go.
    bool tighten_limits(Penalty penalty, double tolerance) {
        const bool matters = penalty.relative_violation > 0.01 * tolerance;
        const bool stuck =
            matters && penalty.relative_violation > (recentring_ ? 0.2 : 0.5) * last_violation_;
        const double squared_tolls = penalty.total / regularisation_;
        const bool growing = matters && squared_tolls > 1.05 * last_squared_tolls_;
        const bool too_soft =
            recentring_ ? stuck
                        : growing || penalty.relative_violation > 1e-4 || regularisation_ > 1e-4;
        const bool far = too_soft && penalty.total > 3 * barrier_total(barrier_parameter_);
        if (too_soft)
            regularisation_ =
                std::max(regularisation_ * (far ? 0.2 : control_.shrink), kLeastBarrier);
        recentring_ =
            recentring_ || (!too_soft && barrier_parameter_ < settling_barrier(tolerance));
        suspect_ = stuck && too_soft;
        last_violation_ = penalty.relative_violation;
        last_squared_tolls_ = squared_tolls;
        return !far;
    }

    double barrier_total(double level) const {
        return level * units_.cost * units_.flow * units_.variables;
    }

    Units& units_;
    double barrier_parameter_ = 1,
           regularisation_ = 1;  // the barrier and the regularisation, in those units
    StepControl control_;
    Index waited_ = 0;  // steps since the prices last caught up
    double last_violation_ = kInfinity, last_squared_tolls_ = kInfinity;
    bool has_limits_, recentring_ = false, suspect_ = false, tolls_follow_ = false;
};

}  // namespace mdpcg

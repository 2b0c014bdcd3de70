// How the Newton solver's smoothing fades from one step to the next.
#pragma once

#include <algorithm>
#include <cmath>

#include "mdpcg/kernel_table.hpp"

namespace mdpcg {

// What one Newton step tells the schedule.
struct StepReport {
    double length = 0;   // of the line search; 1 is the full step
    double ascent = 0;   // the dual's slope along the step: the squared Newton decrement
    double pull = 0;     // the largest relative violation that the toll penalty buys
    double penalty = 0;  // twice the toll penalty
};

// Three things are smoothed, and all fade: the barrier and the stiffness of `Smoothing`, and a
// penalty softness * |tolls - anchor|^2 / 2, which lets each limit give way in proportion to its
// toll. The penalty makes every problem solvable, and picks the tolls of least norm:
//
//   1. The softness falls with the barrier until the limits nearly hold and the tolls stop growing.
//   2. It rests while the barrier falls on. Tolls that only the barrier held up drain away.
//   3. The anchor, zero so far, follows the tolls. That removes the last violation, and does not
//      move the tolls along directions in which they are free.
class Schedule {
  public:
    // `variables` is the sum of the barrier's weights. The units are a typical flow and cost.
    Schedule(double variables, double flow_unit, bool has_limits)
        : variables_(variables), flow_unit_(flow_unit), has_limits_(has_limits) {}

    void start(double cost_unit) {
        cost_unit_ = cost_unit;
        level_ = kFirstLevel;
        softness_ = 1e-3;
        pace_ = {};
        last_pull_ = last_squared_tolls_ = kInfinity;
        anchored_ = suspect_ = false;
    }

    // Raises the barrier to suit a start that is `gap` from the answer. False if that is no nearer
    // than a cold start.
    bool resume(double gap) {
        level_ = std::max(level_, 0.1 * gap / barrier_total(1));
        pace_ = {};
        return level_ < kFirstLevel;
    }

    // Returns whether the anchor should move to the present tolls.
    bool update(const StepReport& step, double tolerance) {
        // Fading the smoothing before the prices have caught up with it costs many short steps.
        const bool caught_up =
            step.length >= kLongStep && step.ascent <= barrier_total(std::max(3 * level_, 1e-24));
        set_pace(step.length, caught_up);
        suspect_ = step.pull > 0.01;
        if (!caught_up) return false;
        if (!has_limits_ || tighten_limits(step, tolerance)) {
            level_ = std::max(level_ * pace_.shrink, kLastLevel);
        }
        return anchored_;
    }

    Smoothing flows() const {
        const double stiffness =
            0.1 * pace_.damping * std::sqrt(std::sqrt(std::max(level_, 1e-20)));
        return {level_ * cost_unit_ * flow_unit_, stiffness * cost_unit_ / flow_unit_};
    }
    // A slack's barrier goes faster at the end, so that small tolls stand clear of it.
    Smoothing slacks() const {
        const double share = std::min(1.0, 1e5 * level_ / softness_);
        return {flows().barrier * share, flows().stiffness * 3};
    }
    // A flow with slope * flow^2 under the barrier, at this slope or its own, is only a trace.
    Smoothing traces() const { return {flows().barrier, cost_unit_ / flow_unit_}; }
    // By how much conjugate gradients should cut the residual.
    double inner_reduction() const { return pace_.reduction; }
    double flow_unit() const { return flow_unit_; }
    double softness() const { return softness_ * flow_unit_ / cost_unit_; }

    // Whether the violation has stopped falling, as it does when no flow meets the limits.
    bool suspects_conflict() const { return suspect_; }
    // Whether the tolls are the least, as far as they are right at all.
    bool tolls_settled() const { return !has_limits_ || anchored_; }
    // Whether the tolls have settled, and the barrier's total is under this or under rounding.
    bool below(double total) const {
        return tolls_settled() && (barrier_total(level_) <= total || level_ < 1e-14);
    }

  private:
    static constexpr double kFirstLevel = 0.03, kLastLevel = 1e-30;

    struct Pace {
        double shrink = 0.2;     // of the barrier
        double reduction = 0.1;  // of the inner residual
        double damping = 1;      // multiplies the stiffness
    };

    // Full steps make the method bolder. Short ones mean that kinks are in the way, which a more
    // exact direction and a stiffer proximal term both help to avoid.
    void set_pace(double length, bool caught_up) {
        const Pace usual;
        const bool easy = length == 1 && caught_up;
        pace_.shrink = easy ? std::max(0.01, pace_.shrink / 2) : usual.shrink;
        if (length == 1) {
            pace_.reduction = std::min(usual.reduction, pace_.reduction * 2);
            pace_.damping = std::max(usual.damping, pace_.damping / 2);
        } else if (length < 0.3) {
            pace_.reduction = std::max(1e-3, pace_.reduction * 0.3);
            pace_.damping = std::min(pace_.damping * 3, 3 * std::pow(level_, -0.25));
        }
    }

    // A toll that is too high by e in a free direction leaves a residual of only softness * e. The
    // steps must resolve that before phase 2 ends, as far as rounding lets them.
    double drained_level(double tolerance) const {
        const double resolved = std::max(tolerance * softness_ * softness_, 1e-18);
        return std::min(resolved, 1e-5 * softness_);
    }

    // Moves through the three phases. Returns whether the barrier may fall too: not while the
    // penalty outweighs it, for then the tolls still have far to go.
    bool tighten_limits(const StepReport& step, double tolerance) {
        const bool matters = step.pull > 0.01 * tolerance;
        const bool stuck = matters && step.pull > (anchored_ ? 0.2 : 0.5) * last_pull_;
        const double squared_tolls = step.penalty / softness_;
        const bool growing = matters && squared_tolls > 1.05 * last_squared_tolls_;
        const bool too_soft = anchored_ ? stuck : growing || step.pull > 1e-4 || softness_ > 1e-4;
        const bool far = too_soft && step.penalty > 3 * barrier_total(level_);
        if (too_soft) softness_ = std::max(softness_ * (far ? 0.2 : pace_.shrink), kLastLevel);
        anchored_ = anchored_ || (!too_soft && level_ < drained_level(tolerance));
        suspect_ = stuck && too_soft;
        last_pull_ = step.pull;
        last_squared_tolls_ = squared_tolls;
        return !far;
    }

    double barrier_total(double level) const {
        return level * cost_unit_ * flow_unit_ * variables_;
    }

    double variables_, flow_unit_, cost_unit_ = 1;
    double level_ = 1, softness_ = 1;  // the barrier and the softness, in those units
    Pace pace_;
    double last_pull_ = kInfinity, last_squared_tolls_ = kInfinity;
    bool has_limits_, anchored_ = false, suspect_ = false;
};

}  // namespace mdpcg

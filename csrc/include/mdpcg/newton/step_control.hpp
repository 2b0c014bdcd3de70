// How bold the Newton route is, by how its last steps went.
#pragma once

#include <algorithm>
#include <cmath>

namespace mdpcg {

// What one Newton step tells the schedule.
struct StepReport {
    double length = 0;  // of the line search; 1 is the full step
    double ascent = 0;  // the dual's slope along the step: the squared Newton decrement
    double drift = 0;   // twice the flows' proximal terms before the step
    // What a full step leaves of the ascent, by the kinks that it met and by a rough inner solve.
    double surprise = 0, unsolved = 0;

    double left() const { return length == 1 ? surprise + unsolved : ascent; }
};

class StepControl {
  public:
    // One term outweighs another if it is this many times as large.
    static constexpr double kOutweighs = 3;

    // Near an answer steps are easy, and worth making more exact.
    static StepControl near_answer() { return {kNearShrink, kNearReduction, 1}; }
    // If its prices are known too, most of what was in use still is, and needs little damping.
    static StepControl resumed() { return {kNearShrink, kNearReduction, kResumedDamping}; }
    StepControl() = default;

    double shrink() const { return shrink_; }        // of the barrier
    double reduction() const { return reduction_; }  // of the inner residual
    double damping() const { return damping_; }      // multiplies the proximal weights

    // Full steps make the method bolder. Short ones mean that kinks are in the way, and a more
    // exact direction and a heavier proximal term help with those. Otherwise the damping balances
    // the drift against the ascent.
    void update(const StepReport& step, bool caught_up, bool drifting, double barrier_parameter) {
        const bool easy = step.length == 1 && caught_up;
        shrink_ = easy ? std::max(kLeastShrink, shrink_ / 2) : kUsualShrink;
        if (step.length < kShortStep) {
            reduction_ = std::max(kLeastReduction, reduction_ * kSharpening);
            damping_ = kStiffening * std::min(damping_, std::pow(barrier_parameter, -kMostFade));
        } else if (step.length == 1) {
            reduction_ = std::min(kUsualReduction, reduction_ * 2);
            if (drifting && step.drift > kOutweighs * step.ascent) {
                damping_ = std::max(damping_ / 2, kLeastDamping);
            } else if (damping_ > 1 || step.ascent > kOutweighs * step.drift) {
                damping_ = std::clamp(1.0, damping_ / 2, damping_ * 2);
            }
        }
    }

  private:
    // Prices catch up with the usual fall in a step or two. A steeper one than the least outruns
    // the prediction of D.
    static constexpr double kUsualShrink = 0.2, kLeastShrink = 0.01;
    // Kinks leave about this share of the residual anyway. Past the least, inner steps buy nothing.
    static constexpr double kUsualReduction = 0.1, kLeastReduction = 1e-3;
    static constexpr double kNearShrink = 0.05, kNearReduction = 0.04, kResumedDamping = 0.05;
    // A short step's changes are a little more than the next full step takes back.
    static constexpr double kShortStep = 0.3, kSharpening = 0.3, kStiffening = 3;
    // Damping may undo the fading of the slacks' proximal weight, but no more.
    static constexpr double kMostFade = 0.25;
    static constexpr double kLeastDamping = 1e-8;  // keeps D within what the inner steps resolve

    StepControl(double shrink, double reduction, double damping)
        : shrink_(shrink), reduction_(reduction), damping_(damping) {}

    double shrink_ = kUsualShrink, reduction_ = kUsualReduction, damping_ = 1;
};

}  // namespace mdpcg

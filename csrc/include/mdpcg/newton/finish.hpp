// The active-set steps that end a solve under limits on the Newton route.
#pragma once

#include <algorithm>
#include <cmath>

#include "mdpcg/newton/step_control.hpp"

namespace mdpcg {

// Once it is plain which pairs are used and which limits bind, the barrier only slows the steps. So
// it drops to its last value at once. Each limit is then either held as an equation or free of
// toll (see `TollRows::pivot`), and a step is as exact as the kinks that the last one met allow.
//
// An attempt that goes badly is given up, and the barrier returns to where it was.
class Finish {
  public:
    // A shorter step shows that the working set is far off.
    static constexpr double kLeastLength = 0.1;

    void forget() { on_ = false, from_barrier_ = kFromBarrier; }
    bool is_on() const { return on_; }
    bool is_ready(double barrier_parameter) const { return barrier_parameter < from_barrier_; }
    double barrier_before() const { return barrier_before_; }
    double reduction() const { return reduction_; }  // of the inner residual

    void begin(double barrier_parameter) {
        on_ = true;
        barrier_before_ = barrier_parameter;
        reduction_ = kUsualReduction;
        least_left_ = kInfinity;
        idle_steps_ = 0;
    }

    // Returns whether the step leaves no more ascent than is `wanted`. It may end the attempt.
    bool update(const StepReport& step, double wanted) {
        const double left = step.left(), lag = std::max(left, step.drift / StepControl::kOutweighs);
        idle_steps_ = lag <= wanted || lag < kRealGain * least_left_ ? 0 : idle_steps_ + 1;
        least_left_ = std::min(least_left_, lag);
        on_ = step.length >= kLeastLength && idle_steps_ < kPatience;
        if (!on_) from_barrier_ = kRetry * barrier_before_;
        reduce_by(std::max(kMargin * std::sqrt(wanted / left),
                           kOfKinks * std::sqrt(step.surprise / step.ascent)));
        return on_ && lag <= wanted;
    }

    // The limits shift, and their violation must come down to this share.
    void shift(double share) { reduce_by(kMargin * share), least_left_ = kInfinity; }

  private:
    // Here a pair in a thousand is still in doubt. An earlier start fails more often than it gains.
    static constexpr double kFromBarrier = 2e-7;
    // Limits that depend on each other are the usual cause of a failure. It takes a barrier that is
    // this much lower to tell which of them bind.
    static constexpr double kRetry = 1e-5;
    // An attempt ends after so many steps in a row that keep more than this share of the ascent.
    static constexpr Index kPatience = 4;
    static constexpr double kRealGain = 0.3;
    static constexpr double kUsualReduction = 0.1, kLeastReduction = 1e-5;  // as rounding allows
    static constexpr double kMargin = 0.4;   // so that a step which should be the last one is
    static constexpr double kOfKinks = 0.1;  // each step meets far fewer of them than the last

    void reduce_by(double share) {
        reduction_ = share < kUsualReduction ? std::max(share, kLeastReduction) : kUsualReduction;
    }

    double from_barrier_ = kFromBarrier, barrier_before_ = 0;
    double reduction_ = kUsualReduction, least_left_ = kInfinity;
    Index idle_steps_ = 0;
    bool on_ = false;
};

}  // namespace mdpcg

// The constraints' part in a Newton solve.
#pragma once

#include <algorithm>
#include <cmath>

#include "mdpcg/constraints.hpp"
#include "mdpcg/schedule.hpp"

namespace mdpcg {

// Row i reads  usage + slack - bound = softness_i * (toll - anchor). Its price is its toll, and its
// slack is a variable without cost whose price is minus the toll. Arrays of tolls and of usage are
// the side entries of arrays by row.
class TollRows {
  public:
    TollRows(const Kernels& kernels, Constraints limits)
        : kernels_(kernels),
          limits_(std::move(limits)),
          slacks_(detail::padded(count())),
          costs_(slacks_.size()),
          anchor_(count()),
          softness_(count()) {
        // The norm to keep small is that of the caller's tolls, not of the scaled rows' tolls.
        double logs = 0;
        for (const Constraints::Row& row : limits_.rows()) logs += std::log(row.length);
        const double typical = count() > 0 ? std::exp(logs / static_cast<double>(count())) : 1;
        for (Index i = 0; i < count(); ++i) {
            const double ratio = std::clamp(typical / limits_.rows()[i].length, 1e-6, 1e6);
            softness_[i] = ratio * ratio;
            slacks_.weight[i] = 1;
        }
    }

    Index count() const { return detail::length(limits_.rows()); }
    const Constraints& limits() const { return limits_; }

    // Starts from zero tolls, with the slacks that `usage` leaves.
    void start(const double* usage) {
        std::fill(anchor_.begin(), anchor_.end(), 0.0);
        std::fill(slacks_.change.begin(), slacks_.change.end(), 0.0);
        std::fill(slacks_.drive.begin(), slacks_.drive.end(), -1.0);
        for (Index i = 0; i < count(); ++i) {
            slacks_.amount[i] = slacks_.centre[i] = std::max(bound(i) - usage[i], 0.0);
            slacks_.drive[i] = 0;
        }
    }

    void linearise(const Schedule& schedule, const double* tolls, SideTerms& side) const {
        for (Index i = 0; i < count(); ++i) {
            const double soft = schedule.softness() * softness_[i];
            side.offset[i] = slacks_.amount[i] - bound(i) - soft * (tolls[i] - anchor_[i]);
            side.diagonal[i] = slacks_.give[i] + soft;
        }
    }

    void aim(const double* direction) {
        curvature_ = 0;
        for (Index i = 0; i < count(); ++i) {
            slacks_.change[i] = -direction[i];
            curvature_ += softness_[i] * direction[i] * direction[i];
        }
    }

    double bend(const Schedule& schedule, double step) const {
        return kernels_.bend(costs_, slacks_, schedule.slacks(), step) +
               step * schedule.softness() * curvature_;
    }

    void move(const Schedule& schedule, double step) {
        kernels_.move(costs_, slacks_, schedule.slacks(), step);
    }

    void report(const Schedule& schedule, const double* tolls, StepReport& step) const {
        for (Index i = 0; i < count(); ++i) {
            const double stretch = std::max(tolls[i] - anchor_[i], 0.0);
            const double pull = schedule.softness() * softness_[i] * stretch;
            step.pull = std::max(step.pull, pull / size(i));
            step.penalty += pull * stretch;
        }
    }

    void anchor_at(const Schedule& schedule, const double* tolls) {
        for (Index i = 0; i < count(); ++i) {
            anchor_[i] = is_needed(schedule, i, tolls[i]) ? tolls[i] : 0;
        }
    }

    struct Fit {
        double violation = 0;        // the largest, relative to its row's size
        double complementarity = 0;  // tolls . |usage - bounds|
        double unused = 0;           // tolls . (bounds - usage)
    };

    // Clears the tolls that are not needed, and measures how the rest fit `usage`.
    Fit clean(const Schedule& schedule, const double* usage, double* tolls) const {
        Fit fit;
        for (Index i = 0; i < count(); ++i) {
            if (!is_needed(schedule, i, tolls[i])) tolls[i] = 0;
            const double excess = usage[i] - bound(i);
            fit.violation = std::max(fit.violation, excess / size(i));
            fit.complementarity += tolls[i] * std::abs(excess);
            fit.unused -= tolls[i] * excess;
        }
        return fit;
    }

    // Turns tolls into the direction in which they are growing. Returns the weighted usage above
    // which a flow must break a limit by more than rounding.
    double growth(double* tolls) const {
        double allowed = 0;
        for (Index i = 0; i < count(); ++i) {
            tolls[i] = std::max(tolls[i] - anchor_[i], 0.0);
            allowed += tolls[i] * (bound(i) + 1e-11 * size(i));
        }
        return allowed;
    }

  private:
    // A toll that only the barrier holds up has a slack of softness * toll or more. A real one
    // has next to none. Before the tolls settle the two cannot be told apart.
    bool is_needed(const Schedule& schedule, Index i, double toll) const {
        if (!schedule.tolls_settled()) return toll > 0;
        return slacks_.amount[i] < 0.1 * schedule.softness() * softness_[i] * toll;
    }

    double bound(Index i) const { return limits_.rows()[i].bound; }
    double size(Index i) const {
        return std::max(std::abs(bound(i)), limits_.rows()[i].least_size);
    }

    const Kernels& kernels_;
    Constraints limits_;
    Variables slacks_;
    Costs costs_;
    Vector anchor_, softness_;
    double curvature_ = 0;
};

}  // namespace mdpcg

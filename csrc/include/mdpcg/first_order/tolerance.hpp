// When a first-order method has converged.
#pragma once

#include "mdpcg/base/settings.hpp"
#include "mdpcg/evaluate/avoidable_costs.hpp"

namespace mdpcg {

// The gap must meet the target of the total cost, and nearly that of the avoidable costs. Finding
// those takes a sweep, so it waits until the first holds: learners often take one step a solve.
class Tolerance {
  public:
    // All must outlive it. The surcharge is by slot.
    Tolerance(KernelRunner& runner, const Game& game, Pricing& pricing, const Vector& surcharge)
        : avoidable_(runner, game, pricing), surcharge_(surcharge) {
        unit_cost_.reserve(surcharge.size());
    }

    // Call this when the surcharge has changed.
    void forget() { current_ = false; }

    // `regret` is the gap as computed, without its allowance. `scale` is the game's at `flow`.
    bool is_met(double regret, double gap, double scale, const Vector& flow,
                const Settings& settings) {
        if (gap > settings.target(scale)) return false;
        if (settings.epsilon > 0 || regret <= rounding_allowance(scale)) return true;
        if (!std::exchange(current_, true)) avoidable_.update(surcharge_);
        unit_cost_.resize(flow.size());
        return regret <= kLeeway * settings.target(avoidable_.at(flow, unit_cost_).scale);
    }

  private:
    // Each further digit costs these methods ten times the steps, so the avoidable costs decide
    // only where they are a small part of the total.
    static constexpr double kLeeway = 10;

    AvoidableCosts avoidable_;
    const Vector& surcharge_;
    Vector unit_cost_;
    bool current_ = false;
};

}  // namespace mdpcg

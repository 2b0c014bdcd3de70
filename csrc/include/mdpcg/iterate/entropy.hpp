// The logit players' term of the potential, as the interior point route sees it.
#pragma once

#include <algorithm>
#include <cmath>

#include "mdpcg/kernels/variables.hpp"
#include "mdpcg/linear/newton_system.hpp"
#include "mdpcg/model/game.hpp"

namespace mdpcg {

// The term is  t sum_a x log(x / m)  for a state of mass m. Its Hessian is  diag(t / x) - t / m.
// The first part joins the pairs' slopes. The second is a price on the state's mass that *falls*,
// which the system takes like any other, since the whole stays convex. The game must outlive it.
class Entropy {
  public:
    explicit Entropy(const Game& game)
        : game_(game),
          slopes_(game.network().slots()),
          intercepts_(slopes_.size()),
          states_(game.network().rows()) {}

    // They include those of the other costs.
    const double* slopes() const { return slopes_.data(); }

    // The flows' net prices must know nothing of it yet.
    void start(const double* other_slopes, Variables& flows) {
        std::fill(intercepts_.begin(), intercepts_.end(), 0.0);
        follow(other_slopes, flows, 0);
    }

    // Takes the tangent at the flows' amounts, after a step of this length in the prices.
    void follow(const double* other_slopes, Variables& flows, double step) {
        const Network& network = game_.network();
        for (State& state : states_) state.mass = 0;
        network.each_slot([&](Index row, Index j) { states_[row].mass += flows.amount[j]; });
        network.each_slot([&](Index row, Index j) {
            const double t = game_.temperature_of(row), x = flows.amount[j];
            slopes_[j] = other_slopes[j];
            if (t == 0 || !(flows.weight[j] > 0)) return;
            const double intercept = t * (std::log(x / states_[row].mass) - 1);
            const double fallen = step == 0 ? 0 : step * states_[row].price_step;
            flows.net_price[j] += std::exchange(intercepts_[j], intercept) - intercept + fallen;
            slopes_[j] += t / x;
        });
    }

    // Merges its price with those that the system's states have.
    void join(NewtonSystem& system) {
        for (Index row = 0; row < detail::length(states_); ++row) {
            State& state = states_[row];
            double &slope = system.price_slope[row], &supply = system.supply[row];
            state.other_slope = slope;
            state.other_supply = supply;
            state.fall = state.mass > 0 ? kKeptFall * game_.temperature_of(row) / state.mass : 0;
            if (state.fall == 0) continue;
            if (std::abs(slope - state.fall) < kLeastTotal * state.fall)
                state.fall = (1 - 2 * kLeastTotal) * slope;
            const double total = slope - state.fall;
            supply = slope == 0 ? state.mass : supply + state.fall / total * (supply - state.mass);
            slope = total;
        }
        joined_ = true;
    }

    // The reverse, unless that is done. It also takes its own part out of the states' steps.
    void leave(NewtonSystem& system) {
        if (!std::exchange(joined_, false)) return;
        for (Index row = 0; row < detail::length(states_); ++row) {
            State& state = states_[row];
            state.price_step = 0;
            if (state.fall == 0) continue;
            const double growth = system.state_step[row] / system.price_slope[row] +
                                  (system.supply[row] - state.mass);
            state.price_step = -state.fall * growth;
            // The smaller part must not be found as a difference.
            double& step = system.state_step[row];
            step = state.other_slope < state.fall
                       ? state.other_slope * (state.mass - state.other_supply + growth)
                       : step - state.price_step;
            system.set_state(row, state.other_slope, state.other_supply);
        }
    }

  private:
    // The term is flat along a state's mass. This leaves a slope there that rounding cannot undo.
    static constexpr double kKeptFall = 1 - 1e-6;
    // The merged slope is a divisor, so it keeps this share of the fall.
    static constexpr double kLeastTotal = 1e-3;

    struct State {
        double mass = 0, fall = 0, price_step = 0;
        double other_slope = 0, other_supply = 0;
    };

    const Game& game_;
    Vector slopes_, intercepts_;
    std::vector<State> states_;  // by row
    bool joined_ = false;
};

}  // namespace mdpcg

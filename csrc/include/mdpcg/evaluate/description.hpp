// What a flow means for the players: their policy, values and costs.
#pragma once

#include <algorithm>

#include "mdpcg/evaluate/pricing.hpp"

namespace mdpcg {

// Arrays that the caller owns: the first three by pair, the others by state.
struct Description {
    double *flow, *policy, *q_values, *state_mass, *values;
};

struct Totals {
    double potential, social_cost, exploitability;
};

// Keeps the workspace for describing a game's flows. The game must outlive it.
class Describer {
  public:
    explicit Describer(const Game& game)
        : game_(game),
          runner_(game.network()),
          pricing_(runner_, game),
          q_(game.network().slots()),
          values_(game.network().rows()),
          ties_(game.network().states()) {}

    // `flow` and `surcharge` are by slot, and the second may be empty. Values are infinite at a
    // dead end.
    Totals describe(const Vector& flow, const Vector& surcharge, const Description& out) {
        const Network& network = game_.network();
        const CostTotals totals = pricing_.at(flow, game_.fixed_costs(surcharge), q_, true);
        runner_.run(&Kernels::bellman, q_.data(), values_.data());
        network.unpack(flow.data(), 0, out.flow);
        network.unpack(q_.data(), kInfinity, out.q_values);
        double exploitability = 0;
        for (Index stage = 0; stage < network.horizon(); ++stage) {
            const Index pair = stage * network.pairs(), state = stage * network.states();
            exploitability +=
                describe_stage(stage, {out.flow + pair, out.policy + pair, out.q_values + pair,
                                       out.state_mass + state, out.values + state});
        }
        return {totals.potential, totals.social, exploitability};
    }

  private:
    // Returns the stage's regret. Where nobody is, the policy splits evenly over the best actions.
    double describe_stage(Index stage, const Description& at) {
        const Network& network = game_.network();
        std::fill_n(at.state_mass, network.states(), 0.0);
        std::fill_n(at.values, network.states(), kInfinity);
        std::fill(ties_.begin(), ties_.end(), 0.0);
        for (Index pair = 0; pair < network.pairs(); ++pair) {
            const Index state = network.state_of(pair);
            at.state_mass[state] += at.flow[pair];
            at.values[state] = std::min(at.values[state], at.q_values[pair]);
        }
        double regret = 0;
        for (Index pair = 0; pair < network.pairs(); ++pair) {
            const Index state = network.state_of(pair);
            if (at.state_mass[state] > 0) {
                at.policy[pair] = at.flow[pair] / at.state_mass[state];
                const double excess = at.q_values[pair] - at.values[state];
                regret += at.flow[pair] > 0 ? at.flow[pair] * excess : 0;
            } else {
                at.policy[pair] =
                    at.q_values[pair] == at.values[state] && !network.forbidden(stage, pair);
                ties_[state] += at.policy[pair];
            }
        }
        for (Index pair = 0; pair < network.pairs(); ++pair) {
            const double ties = ties_[network.state_of(pair)];
            if (ties > 1) at.policy[pair] /= ties;
        }
        return regret;
    }

    const Game& game_;
    KernelRunner runner_;
    Pricing pricing_;
    Vector q_, values_, ties_;
};

}  // namespace mdpcg

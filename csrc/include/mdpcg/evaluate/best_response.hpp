// What one player can achieve at fixed costs, in a game with a temperature or a steady state.
#pragma once

#include <algorithm>
#include <cmath>

#include "mdpcg/base/settings.hpp"
#include "mdpcg/kernels/runner.hpp"
#include "mdpcg/model/game.hpp"

namespace mdpcg {

// Arrays are by slot or by row. With a horizon, one sweep gives exact values. A steady state needs
// a guess at them, in the anchored form of `Recurrence`, and any guess gives true bounds. The game
// must outlive it.
class BestResponse {
  public:
    Vector values;

    BestResponse(KernelRunner& runner, const Game& game)
        : values(game.network().rows()),
          runner_(runner),
          game_(game),
          network_(game.network()),
          q_(network_.slots()),
          least_(values.size()),
          mass_(values.size()),
          change_(network_.recurrence() ? values.size() : 0),
          ranges_(change_.size()) {}

    // After any of the calls below.
    const Vector& q_values() const { return q_; }
    const Vector& least() const { return network_.recurrence() ? least_ : values; }

    struct Saving {
        double total;      // by all players, if each switched to the best response
        double entropy;    // the flow's own term of the potential
        double magnitude;  // mass times |value|, which sets the rounding error
    };

    // An upper bound, if the flow conserves mass. It lowers a guess that is too high.
    Saving saving(const Vector& costs, const Vector& flow) {
        back_up(costs, true);
        Saving found = regret(flow);
        for (int round = 0; round < kMostLowerings && network_.recurrence(); ++round) {
            const double excess = std::max(shortfall(), 0.0);
            found.total += excess;
            if (excess <= found.total / 2 || round + 1 == kMostLowerings) break;
            lower_values();
            back_up(costs, true);
            found = regret(flow);
        }
        return found;
    }

    // In a steady state: a lower bound on the total cost of any flow, without its entropy.
    double least_total(const Vector& costs) {
        double best = -kInfinity;
        for (int round = 0; round < kMostLowerings; ++round, lower_values()) {
            back_up(costs, false);
            std::fill(mass_.begin(), mass_.end(), 0.0);
            const Vector& entering = network_.entering();
            const double paid =
                std::inner_product(entering.begin(), entering.end(), values.begin(), 0.0);
            double highest = 0;
            for (const double value : values) highest = std::max(highest, std::abs(value));
            best =
                std::max(best, paid - shortfall() - rounding_allowance(highest * network_.mass()));
        }
        return best;
    }

    // In a steady state: relative value iteration, until a step changes the values of each
    // component alike to within `accuracy`.
    void settle(const Vector& costs, double accuracy) {
        const Index work = network_.slots() + network_.links(0)->entries;
        std::fill(change_.begin(), change_.end(), 0.0);
        for (Index sweep = 0; sweep < std::min(kMostSweeps, kMostWork / work); ++sweep) {
            back_up(costs, true);
            if (note_changes() <= accuracy) return;
            runner_.run(&Kernels::combine, network_.rows(), kDamping, least_.data(), 1 - kDamping,
                        values.data());
        }
    }

    // In a steady state: turns the Q-values and their least into discounted totals. Without a
    // discount, each population's values get a mean of zero over the flow that was last judged.
    void release_anchors() {
        const Recurrence& steady = *network_.recurrence();
        Vector& shift = change_;
        std::fill(shift.begin(), shift.end(), 0.0);
        for (Index row = 0; row < network_.states(); ++row) {
            const auto [mass, anchor] = steady.populations[steady.population_of[row]];
            double& own = shift[steady.population_of[row]];
            if (anchor < 0) continue;
            own = steady.discount == 1 ? own - mass_[row] / mass * least_[row]
                                       : steady.discount / (1 - steady.discount) * least_[anchor];
        }
        network_.each_slot([&](Index row, Index j) {
            if (row < network_.states()) q_[j] += shift[steady.population_of[row]];
        });
        for (Index row = 0; row < network_.states(); ++row)
            least_[row] += shift[steady.population_of[row]];
    }

  private:
    // Each lowering spreads a state's excess over those that lead to it, which thins it out.
    static constexpr int kMostLowerings = 30;
    static constexpr double kDamping = 0.9;  // under 1, or a periodic chain would never settle
    // Enough for a discount of 0.999 from any guess, and at most a second or two.
    static constexpr Index kMostSweeps = 30'000, kMostWork = 2'000'000'000;

    void back_up(const Vector& costs, bool softly) {
        runner_.run(&Kernels::soft_backup, softly ? game_.temperatures() : nullptr, costs.data(),
                    values.data(), q_.data(), (network_.recurrence() ? least_ : values).data());
    }

    Saving regret(const Vector& flow) {
        std::fill(mass_.begin(), mass_.end(), 0.0);
        network_.each_slot([&](Index row, Index j) { mass_[row] += flow[j]; });
        Saving found{};
        const Vector& best = least();
        network_.each_slot([&](Index row, Index j) {
            if (!(flow[j] > 0)) return;
            const double t = game_.temperature_of(row);
            const double entropy = t == 0 ? 0 : t * std::log(flow[j] / mass_[row]);
            found.total += flow[j] * (q_[j] - best[row] + entropy);
            found.entropy += flow[j] * entropy;
            found.magnitude += flow[j] * (std::abs(best[row]) - entropy);
        });
        found.total = std::max(found.total, 0.0);
        return found;
    }

    // The guess may be too high somewhere, and then the whole population might go there. Returns
    // what that would save over staying where `mass_` is.
    double shortfall() {
        const Recurrence& steady = *network_.recurrence();
        std::fill(ranges_.begin(), ranges_.end(), Range{kInfinity, 0});
        double total = 0;
        for (Index row = 0; row < network_.states(); ++row) {
            if (!network_.is_live(row)) continue;
            double& low = ranges_[steady.population_of[row]].low;
            low = std::min(low, least_[row] - values[row]);
            total += mass_[row] * (least_[row] - values[row]);
        }
        for (std::size_t k = 0; k < steady.populations.size(); ++k) {
            if (steady.populations[k].mass > 0)
                total -= steady.populations[k].mass * ranges_[k].low;
        }
        return total;
    }

    // Lowering an anchor's value would raise every Q-value, so the others make up for that.
    void lower_values() {
        const Recurrence& steady = *network_.recurrence();
        std::fill(change_.begin(), change_.end(), 0.0);
        for (std::size_t k = 0; k < steady.populations.size(); ++k) {
            const Index anchor = steady.populations[k].anchor;
            if (anchor >= 0) change_[k] = std::max(values[anchor] - least_[anchor], 0.0);
        }
        for (Index row = 0; row < network_.states(); ++row) {
            values[row] = std::min(values[row], least_[row]) +
                          steady.discount * change_[steady.population_of[row]];
        }
    }

    // Returns the widest range of the changes in one component. Outside the components, a value
    // has settled when its change has.
    double note_changes() {
        const Recurrence& steady = *network_.recurrence();
        std::fill(ranges_.begin(), ranges_.end(), Range{kInfinity, -kInfinity});
        double widest = 0;
        for (Index row = 0; row < network_.states(); ++row) {
            const double change = least_[row] - values[row];
            const double last = std::exchange(change_[row], change);
            if (steady.component_of[row] < 0) {
                widest = std::max(widest, std::abs(change - last));
                continue;
            }
            Range& range = ranges_[steady.component_of[row]];
            range = {std::min(range.low, change), std::max(range.high, change)};
            widest = std::max(widest, range.high - range.low);
        }
        return widest;
    }

    KernelRunner& runner_;
    const Game& game_;
    const Network& network_;
    Vector q_, least_, mass_;
    // Workspace of a steady state, by row or by population.
    Vector change_;
    std::vector<Range> ranges_;
};

}  // namespace mdpcg

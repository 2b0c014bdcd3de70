// A game's costs as the Newton solver sees them near its present answer.
#pragma once

#include <algorithm>
#include <cmath>
#include <numeric>
#include <optional>

#include "mdpcg/evaluate/pricing.hpp"
#include "mdpcg/linear/conjugate_gradients.hpp"
#include "mdpcg/newton/tangents.hpp"

namespace mdpcg {

// Curves on pairs: their tangents join the affine costs that the flows answer to.
class PairTangents {
  public:
    PairTangents(const Game& game, const CostTerm& term)
        : fixed_(game.costs()), model_(fixed_), tangents_(term) {}

    const Costs& costs() const { return model_; }
    Tangents& tangents() { return tangents_; }

    void start(Variables& flows) {
        tangents_.start(flows.amount);
        refit(flows);
    }

    // `flows` is about to move by `step`.
    void follow(Variables& flows, Smoothing smoothing, double step) {
        aim(flows, smoothing, step);
        tangents_.follow();
        refit(flows);
    }

    void aim(const Variables& flows, Smoothing smoothing, double step) {
        each_live(flows, [&](Index i, Index j) {
            const double at = tangents_.now().amount[i], old = flows.amount[j];
            const double change = step * flows.price_step[j];
            const double to = std::max(old + flows.inverse_hessian[j] * change, 0.1 * old);
            const double shift = flows.net_price[j] + change - model_.slope[j] * at;
            const double linear =
                std::max(model_.slope[j], smoothing.proximal_weight_at(at)) * (to - at);
            tangents_.aim(i, to, step > 0 && std::abs(linear) > std::abs(shift) ? linear : shift);
        });
    }

  private:
    template <class Visit>
    void each_live(const Variables& flows, Visit visit) const {
        for (Index i = 0; i < tangents_.size(); ++i) {
            const SparseRow row = tangents_.term().rows().row(i);
            if (row.size > 0 && flows.weight[row.columns[0]] > 0) visit(i, row.columns[0]);
        }
    }

    void refit(Variables& flows) {
        const Tangents::Points& now = tangents_.now();
        each_live(flows, [&](Index i, Index j) {
            const double base = fixed_.intercept[j] + now.cost[i] - now.slope[i] * now.amount[i];
            flows.net_price[j] += model_.intercept[j] - base;
            model_.intercept[j] = base;
            model_.slope[j] = fixed_.slope[j] + now.slope[i];
        });
    }

    const Costs& fixed_;
    Costs model_;
    Tangents tangents_;
};

// Curves on states or on loads. Each has a price, and a row that reads  usage = supply,  where the
// supply is the amount at which the tangent's cost equals the price. Usage is never negative, so
// the supply needs no barrier.
class SharedTangents {
  public:
    explicit SharedTangents(const CostTerm& term)
        : tangents_(term),
          price_(term.size()),
          change_(term.size()),
          per_length_(term.size()),
          price_slope_(term.size()),
          inverse_slope_(term.size()) {
        for (Index i = 0; i < size(); ++i) {
            const SparseRow row = term.rows().row(i);
            const double squares =
                std::inner_product(row.values, row.values + row.size, row.values, kLeastAmount);
            per_length_[i] = 1 / std::sqrt(squares);
        }
    }

    Index size() const { return tangents_.size(); }
    Tangents& tangents() { return tangents_; }
    const Vector& prices() const { return price_; }
    // The Newton direction of the prices.
    Vector& change() { return change_; }

    void start(const Vector& flow) {
        tangents_.start(flow);
        price_ = tangents_.now().cost;
    }

    // Fixes how fast each price rises with its supply. As for a pair, a proximal term sets a floor.
    void linearise(Smoothing smoothing) {
        const Tangents::Points& now = tangents_.now();
        for (Index i = 0; i < size(); ++i) {
            const double per_square = 0.1 * per_length_[i] * per_length_[i];
            price_slope_[i] = now.slope[i];
            if (price_slope_[i] < per_square * smoothing.proximal_weight) {
                const double floor =
                    per_square * smoothing.proximal_weight_at(now.amount[i] * per_length_[i]);
                price_slope_[i] = std::max(price_slope_[i], floor);
            }
            inverse_slope_[i] = 1 / price_slope_[i];
        }
    }
    double price_slope(Index i) const { return price_slope_[i]; }
    double supply(Index i) const {
        return tangents_.now().amount[i] + shift(i) * inverse_slope_[i];
    }

    // How fast the dual's slope falls along `change`.
    double curvature() const {
        double total = 0;
        for (Index i = 0; i < size(); ++i) total += change_[i] * change_[i] * inverse_slope_[i];
        return total;
    }

    void move(double step) {
        for (Index i = 0; i < size(); ++i) price_[i] += step * change_[i];
        if (step < kLongStep) return;
        aim();
        tangents_.follow();
    }

    void aim() {
        for (Index i = 0; i < size(); ++i) {
            tangents_.aim(i, std::max(supply(i), 0.05 * tangents_.now().amount[i]), shift(i));
        }
    }

  private:
    double shift(Index i) const { return price_[i] - tangents_.now().cost[i]; }

    Tangents tangents_;
    Vector price_, change_, per_length_, price_slope_, inverse_slope_;
};

// All three kinds together. With affine costs on pairs alone, it does nothing.
class LocalCosts {
  public:
    // The loads are the side rows from `first_load` on.
    LocalCosts(const Game& game, Index first_load) : game_(game), first_load_(first_load) {
        if (game.on_pairs()) pairs_.emplace(game, *game.on_pairs());
        if (game.on_states()) states_.emplace(*game.on_states());
        if (game.on_loads()) loads_.emplace(*game.on_loads());
    }

    const Costs& of_pairs() const { return pairs_ ? pairs_->costs() : game_.costs(); }

    // Takes the tangents at the flows' amounts, for each term that `wanted` picks.
    template <class Wanted>
    void start(Variables& flows, Wanted wanted) {
        if (pairs_ && wanted(pairs_->tangents().term())) pairs_->start(flows);
        each_shared([&](SharedTangents& shared) {
            if (wanted(shared.tangents().term())) shared.start(flows.amount);
        });
    }

    // Adds the prices of the states and loads.
    void charge(Vector& charges) {
        each_shared([&](SharedTangents& shared) {
            shared.tangents().term().charge(shared.prices(), charges.data());
        });
    }

    void linearise(Smoothing smoothing, ConjugateGradients& system) {
        each_shared([&](SharedTangents& shared) { shared.linearise(smoothing); });
        for (Index i = 0; loads_ && i < loads_->size(); ++i) {
            system.set_side(first_load_ + i, -loads_->supply(i), 1 / loads_->price_slope(i));
        }
        each_state([&](Index i, Index row) {
            system.set_state(row, states_->price_slope(i), states_->supply(i));
        });
    }

    // Takes note of a Newton direction. Returns how fast the dual's slope falls along it.
    double aim(ConjugateGradients& system) {
        for (Index i = 0; loads_ && i < loads_->size(); ++i) {
            loads_->change()[i] = system.side_change(first_load_ + i);
        }
        each_state([&](Index i, Index row) {
            states_->change()[i] =
                system.take_state_change(row, states_->price_slope(i), states_->supply(i));
        });
        double curvature = 0;
        each_shared([&](SharedTangents& shared) { curvature += shared.curvature(); });
        return curvature;
    }

    // Call this before `flows` take the step, with the smoothing that the step was found under.
    void move(Variables& flows, Smoothing smoothing, double step) {
        if (pairs_ && step >= kLongStep) pairs_->follow(flows, smoothing, step);
        each_shared([&](SharedTangents& shared) { shared.move(step); });
    }

    // The potential lies above the affine costs' part plus a linear function, whose gradient this
    // adds to `charges`. Returns a bound on how far above, at the flow that was last priced.
    double support(const Variables& flows, Smoothing smoothing, const Pricing& pricing,
                   Vector& charges) {
        double excess = 0;
        auto reading = pricing.readings().begin();
        const auto add = [&](Tangents& tangents) {
            last_support_ = &tangents.support();
            tangents.term().charge(*last_support_, charges.data());
            excess += tangents.excess(reading->amount, reading->cost);
            ++reading;
        };
        if (pairs_) {
            pairs_->aim(flows, smoothing, 0);
            add(pairs_->tangents());
        }
        each_shared([&](SharedTangents& shared) {
            shared.aim();
            add(shared.tangents());
        });
        return excess;
    }

    // The loads' costs in the last `support`.
    View<double> load_prices() const {
        return loads_ ? View<double>(*last_support_) : View<double>();
    }

  private:
    template <class Visit>
    void each_shared(Visit visit) {
        if (states_) visit(*states_);
        if (loads_) visit(*loads_);
    }

    // Visits each state that somebody can reach, by its index by state and its row.
    template <class Visit>
    void each_state(Visit visit) const {
        const Network& network = game_.network();
        for (Index stage = 0, i = 0; states_ && stage < network.horizon(); ++stage) {
            for (Index state = 0; state < network.states(); ++state, ++i) {
                if (game_.on_states()->room()[i] > 0) visit(i, network.row_of(stage, state));
            }
        }
    }

    const Game& game_;
    Index first_load_;
    std::optional<PairTangents> pairs_;
    std::optional<SharedTangents> states_, loads_;
    const Vector* last_support_ = nullptr;
};

}  // namespace mdpcg

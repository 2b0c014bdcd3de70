// A game's costs as the routes see them near the iterate.
#pragma once

#include <algorithm>
#include <cmath>
#include <numeric>
#include <optional>

#include "mdpcg/evaluate/pricing.hpp"
#include "mdpcg/iterate/tangents.hpp"
#include "mdpcg/linear/newton_system.hpp"

namespace mdpcg {

// Curves on pairs: their tangents join the affine costs that the flows answer to.
class PairTangents {
  public:
    PairTangents(const Game& game, const CostTerm& term)
        : slopes_(game.costs().slope), model_(detail::length(slopes_)), tangents_(term) {
        model_.slope = slopes_;
    }

    // The slopes include the game's own, and the intercepts do not.
    const Costs& costs() const { return model_; }
    Tangents& tangents() { return tangents_; }

    void start(Variables& flows) {
        tangents_.start(flows.amount);
        refit(flows);
    }

    // `flows` is about to move by `step`.
    void follow(Variables& flows, Smoothing smoothing, double step) {
        set_targets(flows, smoothing, step);
        tangents_.follow();
        refit(flows);
    }

    // `flows` has moved.
    void follow_amounts(Variables& flows) {
        const Tangents::Points& now = tangents_.now();
        each_live(flows, [&](Index i, Index j) {
            const double to = flows.amount[j];
            tangents_.set_target(i, to, model_.slope[j] * (to - now.amount[i]));
        });
        tangents_.follow(Tangents::Retreat::from_rises);
        refit(flows);
    }

    void set_targets(const Variables& flows, Smoothing smoothing, double step) {
        each_live(flows, [&](Index i, Index j) {
            const double at = tangents_.now().amount[i], old = flows.amount[j];
            const double change = step * flows.price_step[j];
            const double to = std::max(old + flows.inverse_hessian[j] * change, kLeastKept * old);
            const double shift = flows.net_price[j] + change - model_.slope[j] * at;
            const double linear =
                std::max(model_.slope[j], smoothing.proximal_weight_at(at)) * (to - at);
            tangents_.set_target(i, to,
                                 step > 0 && std::abs(linear) > std::abs(shift) ? linear : shift);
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
            const double base = now.cost[i] - now.slope[i] * now.amount[i];
            flows.net_price[j] += model_.intercept[j] - base;
            model_.intercept[j] = base;
            model_.slope[j] = slopes_[j] + now.slope[i];
        });
    }

    const Vector& slopes_;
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
          price_step_(term.size()),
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
    Vector& price_step() { return price_step_; }

    void start(const Vector& flow) {
        tangents_.start(flow);
        price_ = tangents_.now().cost;
    }

    // Fixes how fast each price rises with its supply. As for a pair, a proximal term sets a floor.
    void linearise(Smoothing smoothing) {
        const Tangents::Points& now = tangents_.now();
        for (Index i = 0; i < size(); ++i) {
            const double per_square = kProximalShare * per_length_[i] * per_length_[i];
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

    // How fast the dual's slope falls along `price_step`.
    double curvature() const {
        double total = 0;
        for (Index i = 0; i < size(); ++i)
            total += price_step_[i] * price_step_[i] * inverse_slope_[i];
        return total;
    }

    void move_prices(double step) {
        for (Index i = 0; i < size(); ++i) price_[i] += step * price_step_[i];
    }

    void follow_supplies() {
        set_targets();
        tangents_.follow();
    }

    void follow_amounts(const Vector& flow) {
        const Tangents::Points& now = tangents_.now();
        for (Index i = 0; i < size(); ++i) {
            const double to = usage(i, flow), linear = now.slope[i] * (to - now.amount[i]);
            tangents_.set_target(i, to, std::max(std::abs(shift(i)), std::abs(linear)));
        }
        tangents_.follow(Tangents::Retreat::from_rises);
    }

    double usage(Index i, const Vector& flow) const {
        return tangents_.term().rows().dot(i, flow.data());
    }

    void set_targets() {
        for (Index i = 0; i < size(); ++i) {
            tangents_.set_target(
                i, std::max(supply(i), kLeastSupplyKept * tangents_.now().amount[i]), shift(i));
        }
    }

  private:
    // The pairs have proximal terms of their own, so these need only a share of one.
    static constexpr double kProximalShare = 0.1;
    // Like `kLeastKept`. It is bolder, since no barrier holds a supply up.
    static constexpr double kLeastSupplyKept = 0.05;

    double shift(Index i) const { return price_[i] - tangents_.now().cost[i]; }

    Tangents tangents_;
    Vector price_, price_step_, per_length_, price_slope_, inverse_slope_;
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

    // Of the pairs' costs, by slot.
    const double* slopes() const { return (pairs_ ? pairs_->costs() : game_.costs()).slope.data(); }
    Index curves() const {
        return (pairs_ ? game_.on_pairs()->size() : 0) + (states_ ? states_->size() : 0) +
               (loads_ ? loads_->size() : 0);
    }

    // Takes the tangents at the flows' amounts, for each term that `wanted` picks.
    template <class Wanted>
    void start(Variables& flows, Wanted wanted) {
        if (pairs_ && wanted(pairs_->tangents().term())) pairs_->start(flows);
        each_shared([&](SharedTangents& shared) {
            if (wanted(shared.tangents().term())) shared.start(flows.amount);
        });
    }

    // Adds the intercepts of the pairs' tangents, and the prices of the states and loads.
    void charge(Vector& charges) {
        for (Index j = 0; pairs_ && j < detail::length(charges); ++j)
            charges[j] += pairs_->costs().intercept[j];
        each_shared([&](SharedTangents& shared) {
            shared.tangents().term().charge(shared.prices(), charges.data());
        });
    }

    // With a flow that is `in_balance`, each supply is taken to be what that flow uses.
    void linearise(Smoothing smoothing, NewtonSystem& system, const Vector* in_balance = nullptr) {
        const auto supply = [&](const SharedTangents& shared, Index i) {
            return in_balance ? shared.usage(i, *in_balance) : shared.supply(i);
        };
        each_shared([&](SharedTangents& shared) { shared.linearise(smoothing); });
        for (Index i = 0; loads_ && i < loads_->size(); ++i) {
            system.set_side(first_load_ + i, -supply(*loads_, i), 1 / loads_->price_slope(i));
        }
        each_state([&](Index i, Index row) {
            system.set_state(row, states_->price_slope(i), supply(*states_, i));
        });
    }

    // Takes note of a Newton direction. Returns how fast the dual's slope falls along it.
    double set_direction(const NewtonSystem& system) {
        for (Index i = 0; loads_ && i < loads_->size(); ++i) {
            loads_->price_step()[i] = system.side_step(first_load_ + i);
        }
        each_state([&](Index i, Index row) {
            states_->price_step()[i] = system.first_step(row, states_->price_slope(i));
        });
        double curvature = 0;
        each_shared([&](SharedTangents& shared) { curvature += shared.curvature(); });
        return curvature;
    }

    // Call this before `flows` take the step, with the smoothing that the step was found under.
    void move(Variables& flows, Smoothing smoothing, double step) {
        if (pairs_ && step >= kLongStep) pairs_->follow(flows, smoothing, step);
        move_prices(step);
        if (step >= kLongStep)
            each_shared([](SharedTangents& shared) { shared.follow_supplies(); });
    }

    void move_prices(double step) {
        each_shared([&](SharedTangents& shared) { shared.move_prices(step); });
    }

    // Where flows are unknowns of their own: call this after they have moved.
    void follow_amounts(Variables& flows, double price_step) {
        move_prices(price_step);
        if (pairs_) pairs_->follow_amounts(flows);
        each_shared([&](SharedTangents& shared) { shared.follow_amounts(flows.amount); });
    }

    // Picks the tangents for a certificate, and writes their points, one for each curve. Unless
    // they go `by_net_prices`, the pairs keep the tangents that they have.
    void choose_supports(const Variables& flows, Smoothing smoothing, bool by_net_prices,
                         double* points) {
        if (pairs_)
            by_net_prices ? pairs_->set_targets(flows, smoothing, 0) : pairs_->tangents().stay();
        each_shared([](SharedTangents& shared) { shared.set_targets(); });
        each_term([&](Tangents& tangents) {
            tangents.choose_support();
            points = std::copy_n(tangents.support().amount.begin(), tangents.size(), points);
        });
    }

    void set_supports(const double* points) {
        each_term([&](Tangents& tangents) {
            tangents.set_support(points);
            points += tangents.size();
        });
    }

    // The potential lies above the affine costs' part plus a linear function, whose gradient this
    // adds to `charges`. Returns a bound on how far above, at the flow that was last priced.
    double charge_supports(const Pricing& pricing, Vector& charges) {
        double excess = 0;
        auto reading = pricing.readings().begin();
        each_term([&](Tangents& tangents) {
            tangents.term().charge(tangents.support().cost, charges.data());
            excess += tangents.excess(reading->amount, reading->cost);
            ++reading;
        });
        return excess;
    }

    // The loads' costs at their supports.
    void write_load_prices(Vector& prices) {
        for (Index i = 0; loads_ && i < loads_->size(); ++i) {
            prices[i] = game_.on_loads()->intercepts()[i] + loads_->tangents().support().cost[i];
        }
    }

    template <class Visit>
    void each_coupled(Visit visit) {
        each_term([&](Tangents& tangents) {
            if (tangents.term().curves().coupled()) visit(tangents);
        });
    }

    // Visits each state that has a cost and that somebody can reach, by its index and its row.
    template <class Visit>
    void each_state(Visit visit) const {
        const Network& network = game_.network();
        for (Index stage = 0, i = 0; states_ && stage < network.horizon(); ++stage) {
            for (Index state = 0; state < network.states(); ++state, ++i) {
                if (game_.on_states()->room()[i] > 0) visit(i, network.row_of(stage, state));
            }
        }
    }

  private:
    template <class Visit>
    void each_shared(Visit visit) {
        if (states_) visit(*states_);
        if (loads_) visit(*loads_);
    }

    template <class Visit>
    void each_term(Visit visit) {
        if (pairs_) visit(pairs_->tangents());
        each_shared([&](SharedTangents& shared) { visit(shared.tangents()); });
    }

    const Game& game_;
    Index first_load_;
    std::optional<PairTangents> pairs_;
    std::optional<SharedTangents> states_, loads_;
};

}  // namespace mdpcg

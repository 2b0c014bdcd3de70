// A game: a network, and its costs.
#pragma once

#include <algorithm>
#include <cmath>
#include <memory>
#include <optional>

#include "mdpcg/model/cost_term.hpp"
#include "mdpcg/model/costs.hpp"
#include "mdpcg/model/network.hpp"

namespace mdpcg {

// What a game charges beyond affine costs on its pairs.
struct CostTerms {
    std::optional<CostTerm> on_pairs, on_states, on_loads;
};

// Immutable once built, so any number of solvers and threads may share one.
class Game {
  public:
    // `slope` and `intercept` are by pair. Their entries for closed pairs are ignored. A positive
    // `temperature` makes the players logit ones. It is empty, or has one entry, or one a state.
    Game(std::shared_ptr<const Network> network, View<double> slope, View<double> intercept,
         CostTerms terms = {}, View<double> temperature = {})
        : network_(detail::required("network", std::move(network))),
          costs_(network_->slots()),
          terms_(std::move(terms)) {
        set_temperatures(temperature);
        check_term(on_pairs(), CostTerm::Kind::pairs);
        check_term(on_states(), CostTerm::Kind::states);
        check_term(on_loads(), CostTerm::Kind::loads);
        network_->pack("slope", slope, 0, costs_.slope);
        network_->pack("intercept", intercept, -kLargestValue, costs_.intercept);
        for (const CostTerm* term : this->terms()) {
            term->charge(term->intercepts(), costs_.intercept.data());
            least_curve_cost_ = std::min(least_curve_cost_, term->least_cost());
        }
        double least = least_curve_cost_;
        for (Index slot = 0; slot < costs_.size(); ++slot) {
            const double full =
                std::abs(costs_.intercept[slot]) + costs_.slope[slot] * network_->mass();
            if (full > 0) least = std::min(least, full);
        }
        least_cost_ = least < kInfinity ? std::max(least, 1 / kLargestValue) : 1;
    }

    const Network& network() const { return *network_; }
    const Costs& costs() const { return costs_; }
    const std::optional<CostTerm>& on_pairs() const { return terms_.on_pairs; }
    const std::optional<CostTerm>& on_states() const { return terms_.on_states; }
    const std::optional<CostTerm>& on_loads() const { return terms_.on_loads; }
    bool is_affine() const { return !on_pairs() && !on_states() && !on_loads(); }
    // Whether no cost rises with crowding.
    bool is_flat() const {
        const Vector &slopes = costs().slope, &room = network_->room();
        const auto stays = [](double slope, double open) { return slope == 0 || open == 0; };
        return is_affine() && std::equal(slopes.begin(), slopes.end(), room.begin(), stays);
    }

    // By row, or null if all are zero.
    const double* temperatures() const {
        return temperatures_.empty() ? nullptr : temperatures_.data();
    }
    double temperature_of(Index row) const {
        return temperatures_.empty() ? 0 : temperatures_[row];
    }
    // Each player's temperature, summed over its decisions.
    double noise_scale() const { return noise_scale_; }

    // Whether it has a horizon and no temperature. Only then is a best response a sure choice that
    // one sweep finds, as all but the interior point route take it to be.
    bool is_plain() const { return !temperatures() && !network_->recurrence(); }
    void require_plain(const char* method) const {
        if (is_plain()) return;
        detail::refuse(method, " does not work on a ",
                       temperatures() ? "game with a temperature" : "stationary game",
                       ". Use the default solver.");
    }

    bool is_steep_at_zero() const {
        const auto does = [](const std::optional<CostTerm>& term) {
            return term && term->is_steep_at_zero();
        };
        return does(on_pairs()) || does(on_states()) || does(on_loads());
    }

    bool is_coupled() const {
        const auto is = [](const std::optional<CostTerm>& term) {
            return term && term->curves().coupled();
        };
        return is(on_pairs()) || is(on_states()) || is(on_loads());
    }

    // Those of the three that the game has, in that order.
    std::vector<const CostTerm*> terms() const {
        std::vector<const CostTerm*> present;
        for (const auto* term : {&on_pairs(), &on_states(), &on_loads()}) {
            if (*term) present.push_back(&**term);
        }
        return present;
    }

    // The least of the terms' `least_cost`, or infinity.
    double least_curve_cost() const { return least_curve_cost_; }

    // The total absolute cost. Where everybody has a free way through that is zero, so the least
    // non-zero |intercept| + slope * mass sets a floor.
    double scale(const CostTotals& totals) const {
        return std::max(totals.fixed + totals.congestion + noise_scale_,
                        kLeastScale * network_->mass() * least_cost_);
    }

    // `surcharge` is by slot, or empty.
    FixedCosts fixed_costs(const Vector& surcharge) const {
        return {costs_.intercept.data(), surcharge.empty() ? nullptr : surcharge.data()};
    }

    // Packs a surcharge by pair. An empty one is zero.
    void pack_surcharge(View<double> surcharge, Vector& by_slot) const {
        if (surcharge.size == 0) return std::fill(by_slot.begin(), by_slot.end(), 0.0);
        for (Index j = 0; j < surcharge.size; ++j) {
            detail::require_within("surcharge", j, surcharge[j], -kLargestValue, kLargestValue);
        }
        network_->pack("surcharge", surcharge, -kLargestValue, by_slot);
    }

  private:
    static constexpr double kLeastScale = 1e-6;  // low enough to matter only where costs vanish

    void set_temperatures(View<double> given) {
        const Network& network = *network_;
        if (given.size > 1) detail::require_size("temperature", given.size, network.states());
        for (Index i = 0; i < given.size; ++i)
            detail::require_within("temperature", i, given[i], 0, kLargestValue);
        if (std::all_of(given.begin(), given.end(), [](double t) { return t == 0; })) return;
        temperatures_.resize(network.rows());
        for (Index stage = 0; stage < network.horizon(); ++stage) {
            for (Index state = 0; state < network.states(); ++state) {
                const Index row = network.row_of(stage, state);
                temperatures_[row] = given[given.size == 1 ? 0 : state];
                if (row >= detail::length(network.entering())) continue;
                noise_scale_ += temperatures_[row] * network.entering()[row] *
                                static_cast<double>(network.horizon() - stage);
            }
        }
    }

    void check_term(const std::optional<CostTerm>& term, CostTerm::Kind kind) const {
        if (!term || term->is(kind, *network_)) return;
        detail::refuse("Each cost term must be made on the game's own network, by the function ",
                       "that its field is named for.");
    }

    std::shared_ptr<const Network> network_;
    Costs costs_;
    CostTerms terms_;
    Vector temperatures_;
    double noise_scale_ = 0;
    double least_cost_, least_curve_cost_ = kInfinity;
};

}  // namespace mdpcg

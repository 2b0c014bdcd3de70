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
    // `slope` and `intercept` are by pair. Their entries for closed pairs are ignored.
    Game(std::shared_ptr<const Network> network, View<double> slope, View<double> intercept,
         CostTerms terms = {})
        : network_(detail::required("network", std::move(network))),
          costs_(network_->slots()),
          terms_(std::move(terms)) {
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
        return std::max(totals.fixed + totals.congestion,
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

    void check_term(const std::optional<CostTerm>& term, CostTerm::Kind kind) const {
        if (!term || term->is(kind, *network_)) return;
        detail::refuse("Each cost term must be made on the game's own network, by the function ",
                       "that its field is named for.");
    }

    std::shared_ptr<const Network> network_;
    Costs costs_;
    CostTerms terms_;
    double least_cost_, least_curve_cost_ = kInfinity;
};

}  // namespace mdpcg

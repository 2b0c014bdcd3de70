// What a game's pairs cost at a given flow.
#pragma once

#include <algorithm>
#include <cmath>
#include <numeric>

#include "mdpcg/kernels/runner.hpp"
#include "mdpcg/model/game.hpp"

namespace mdpcg {

// Keeps the workspace for reading all of a game's costs. Arrays are by slot. The game must outlive
// it.
class Pricing {
  public:
    Pricing(KernelRunner& runner, const Game& game) : runner_(runner), game_(game) {
        for (const CostTerm* term : game.terms()) readings_.emplace_back(*term);
    }

    // Writes the cost of one more unit at `flow`, surcharge included. The potential costs a user's
    // function one more call, so it is right only if asked for.
    CostTotals at(const Vector& flow, FixedCosts fixed, Vector& unit_cost,
                  bool with_potential = false) {
        CostTotals totals =
            runner_.run(&Kernels::marginal, slopes(), fixed, flow.data(), unit_cost.data());
        for (Reading& r : readings_) {
            r.term.measure(flow.data(), r.amount);
            r.term.curves().read(
                r.amount, {r.cost.data(), nullptr, with_potential ? r.spare.data() : nullptr});
            r.term.charge(r.cost, unit_cost.data());
            for (Index i = 0; i < r.term.size(); ++i) {
                totals.potential += with_potential ? r.spare[i] : 0;
                totals.social += r.amount[i] * r.cost[i];
                totals.congestion += r.amount[i] * std::abs(r.cost[i]);
            }
        }
        return totals;
    }

    // A term's amounts and costs at the flow that was last priced.
    struct Reading {
        const CostTerm& term;
        Vector amount, cost, end, spare;

        explicit Reading(const CostTerm& of)
            : term(of), amount(of.size()), cost(of.size()), end(of.size()), spare(of.size()) {}
    };
    const std::vector<Reading>& readings() const { return readings_; }

    // A logarithm is 0 at an amount of 1, however much it matters there. This adds up the amounts
    // of the flow that was last priced, times their logarithms' weights.
    double log_scale() const {
        double total = 0;
        for (const Reading& r : readings_) {
            const Vector& weights = r.term.log_weights();
            total = std::inner_product(weights.begin(), weights.end(), r.amount.begin(), total);
        }
        return total;
    }

    // Turns from the flow that was last priced toward another. Returns how fast the potential
    // falls.
    double set_direction(const Vector& from, const Vector& to, FixedCosts fixed) {
        affine_ = runner_.run(&Kernels::segment, slopes(), fixed, from.data(), to.data());
        descent_ = affine_.descent;
        for (Reading& r : readings_) {
            r.term.measure(to.data(), r.end);
            for (Index i = 0; i < r.term.size(); ++i) {
                descent_ += r.cost[i] * (r.amount[i] - r.end[i]);
            }
        }
        return descent_;
    }

    // The share of the way that `set_direction` chose at which the potential is least.
    double best_step() {
        if (readings_.empty()) {
            return descent_ < affine_.curvature ? descent_ / affine_.curvature : 1;
        }
        if (descent_ <= 0) return 0;
        double low = 0, at_low = -descent_, high = 1, at_high = slope_at_end();
        if (at_high <= 0) return 1;
        // The secant's root, or the middle whenever the bracket has failed to halve.
        for (double width = kInfinity;
             high - low > kStepAccuracy * std::min(high, 1 - low) + kBracketRounding * high &&
             high > kLeastAmount;) {
            const double share = high - low > width / 2 ? 0.5 : at_low / (at_low - at_high);
            width = high - low;
            const double step = low + width * std::clamp(share, kInside, 1 - kInside),
                         at = slope_at(step);
            if (at == 0) return step;
            (at < 0 ? low : high) = step;
            (at < 0 ? at_low : at_high) = at;
        }
        return -at_low < at_high ? low : high;
    }

    // By how much the potential's slope rises over the whole of that way.
    double rise_in_slope() { return slope_at_end() + descent_; }

  private:
    // The search ends when its bracket is this share of the way to the nearer end, or is lost in
    // rounding. Each trial stays a little inside the bracket, so that it always shrinks.
    static constexpr double kStepAccuracy = 1e-6, kBracketRounding = 1e-15, kInside = 1e-3;

    const double* slopes() const { return game_.costs().slope.data(); }

    // Call this first, while the readings' costs are still those at the start.
    double slope_at_end() {
        double slope = affine_.curvature - affine_.descent;
        for (Reading& r : readings_) {
            r.term.curves().read(r.end, {r.spare.data()});
            r.term.curves().require_convex(r.amount, r.cost, r.end, r.spare);
            for (Index i = 0; i < r.term.size(); ++i)
                slope += r.spare[i] * (r.end[i] - r.amount[i]);
        }
        return slope;
    }

    double slope_at(double step) {
        double slope = step * affine_.curvature - affine_.descent;
        for (Reading& r : readings_) {
            for (Index i = 0; i < r.term.size(); ++i) {
                r.spare[i] = (1 - step) * r.amount[i] + step * r.end[i];
            }
            r.term.curves().read(r.spare, {r.cost.data()});
            for (Index i = 0; i < r.term.size(); ++i) slope += r.cost[i] * (r.end[i] - r.amount[i]);
        }
        return slope;
    }

    KernelRunner& runner_;
    const Game& game_;
    std::vector<Reading> readings_;
    Segment affine_{};
    double descent_ = 0;
};

}  // namespace mdpcg

// A part of the potential: curves, and the amounts that they are read at.
#pragma once

#include <algorithm>
#include <cmath>

#include "mdpcg/model/curves.hpp"
#include "mdpcg/model/slot_rows.hpp"

namespace mdpcg {

// Amount i is row i of a non-negative matrix times the flow. The term adds the curves' integrals
// to the potential, and so the matrix's transpose times their costs to the pairs' costs.
class CostTerm {
  public:
    enum class Kind { pairs, states, loads };

    // The amounts are an array by pair.
    static CostTerm on_pairs(const Network& network, Curves curves) {
        SlotRows rows;
        for (Index stage = 0; stage < network.horizon(); ++stage) {
            for (Index pair = 0; pair < network.pairs(); ++pair) {
                add_if_open(network, stage, pair, rows);
                rows.end_row();
            }
        }
        return {Kind::pairs, "cost", network, std::move(rows), std::move(curves)};
    }

    // The amounts are the masses, by state.
    static CostTerm on_states(const Network& network, Curves curves) {
        std::vector<std::vector<Index>> pairs_of(network.states());
        for (Index pair = 0; pair < network.pairs(); ++pair) {
            pairs_of[network.state_of(pair)].push_back(pair);
        }
        SlotRows rows;
        for (Index stage = 0; stage < network.horizon(); ++stage) {
            for (const std::vector<Index>& pairs : pairs_of) {
                for (const Index pair : pairs) add_if_open(network, stage, pair, rows);
                rows.end_row();
            }
        }
        return {Kind::states, "state_cost", network, std::move(rows), std::move(curves)};
    }

    // `matrix` has a row for each curve, and a column for each entry of an array by pair.
    static CostTerm on_loads(const Network& network, const SparseRows& matrix, Curves curves) {
        matrix.check("B", curves.size(), network.horizon() * network.pairs(), 0, kLargestValue);
        SlotRows rows;
        for (Index i = 0; i < curves.size(); ++i) {
            each_open(network, matrix.row(i),
                      [&](Index, Index, Index slot, double weight) { rows.add(slot, weight); });
            rows.end_row();
        }
        return {Kind::loads, "loads", network, std::move(rows), std::move(curves)};
    }

    bool is(Kind kind, const Network& network) const {
        return kind == kind_ && &network == network_;
    }
    Index size() const { return curves_.size(); }
    // The curves have no intercepts. A game adds those to its pairs', where they cost no digits.
    const Curves& curves() const { return curves_; }
    const Vector& intercepts() const { return intercepts_; }
    const SlotRows& rows() const { return rows_; }
    // A bound on each amount under any policy. Curves are never read above it.
    const Vector& room() const { return room_; }
    // The least non-zero |cost| + slope * amount that a typical flow meets on a pair, or infinity.
    double least_cost() const { return least_cost_; }

    // Whether some cost falls steeply as its amount vanishes, as a logarithm or a root does.
    bool is_steep_at_zero() const { return !log_weights_.empty(); }
    // Then this is the weight of the logarithm that rises as each curve does near zero. Else empty.
    const Vector& log_weights() const { return log_weights_; }

    // NaN becomes the least amount, so that it never reaches a user's function.
    double within_room(Index i, double amount) const {
        return std::max(kLeastAmount, std::min(amount, room_[i]));
    }

    void measure(const double* flow, Vector& amounts) const {
        for (Index i = 0; i < size(); ++i) amounts[i] = within_room(i, rows_.dot(i, flow));
    }

    void charge(const Vector& prices, double* by_slot) const {
        for (Index i = 0; i < size(); ++i) rows_.charge(i, prices[i], by_slot);
    }

  private:
    static constexpr double kLargestCost = 1e120;  // its square must not overflow
    // A curve is steep at zero if this share of its room brings this many times that of its rise.
    static constexpr double kFew = 1e-6, kSteepness = 10;

    CostTerm(Kind kind, const char* name, const Network& network, SlotRows rows, Curves curves)
        : kind_(kind),
          network_(&network),
          curves_(std::move(curves)),
          intercepts_(curves_.take_intercepts()),
          rows_(std::move(rows)),
          room_(rows_.size()) {
        detail::require_size(name, curves_.size(), rows_.size());
        Vector full(size()), heaviest(size()), cost(size());
        for (Index i = 0; i < size(); ++i) {
            room_[i] = bound(network, rows_.row(i), heaviest[i]);
            full[i] = within_room(i, kInfinity);
        }
        curves_.read(full, {cost.data()});
        for (Index i = 0; i < size(); ++i) {
            if (std::abs(cost[i]) <= kLargestCost) continue;
            detail::refuse(name, " reaches ", cost[i], " at its flat entry ", i,
                           ", where the amount can be ", full[i], ", but the limit is ",
                           kLargestCost, ". Use a larger unit of mass, or a smaller exponent.");
        }
        log_weights_ = find_log_weights(full, cost);
        least_cost_ = find_least_cost(network.typical_flow(), heaviest);
    }

    double find_least_cost(double flow, const Vector& heaviest) const {
        Vector amount(size()), cost(size()), slope(size());
        for (Index i = 0; i < size(); ++i) amount[i] = within_room(i, heaviest[i] * flow);
        curves_.read(amount, {cost.data(), slope.data()});
        double least = kInfinity;
        for (Index i = 0; i < size(); ++i) {
            // What few can reach must not make the whole game's costs seem tiny.
            const double reach = heaviest[i] * flow / amount[i];
            const double level = heaviest[i] * (std::abs(cost[i]) + slope[i] * amount[i]) * reach;
            if (room_[i] > 0 && level > 0) least = std::min(least, level);
        }
        return least;
    }

    Vector find_log_weights(const Vector& full, const Vector& at_full) const {
        Vector amount(size(), kLeastAmount), at_none(size()), at_few(size());
        curves_.read(amount, {at_none.data()});
        for (Index i = 0; i < size(); ++i) amount[i] = within_room(i, kFew * full[i]);
        curves_.read(amount, {at_few.data()});
        Vector weights(size());
        bool steep = false;
        for (Index i = 0; i < size(); ++i) {
            const double rise = at_few[i] - at_none[i];
            if (!(rise > kSteepness * kFew * (at_full[i] - at_none[i]))) continue;
            weights[i] = rise / std::max(std::log(amount[i] / kLeastAmount), 1.0);
            steep = true;
        }
        return steep ? weights : Vector();
    }

    static void add_if_open(const Network& network, Index stage, Index pair, SlotRows& rows) {
        const Index slot = network.slot_of(stage, pair);
        if (slot >= 0 && network.room()[slot] >= 0) rows.add(slot, 1);
    }

    // No stage holds more than the whole mass. The row's entries come stage by stage.
    static double bound(const Network& network, SparseRow row, double& heaviest) {
        const auto width = static_cast<std::int32_t>(network.layout().slots());
        double total = 0;
        for (Index k = 0; k < row.size;) {
            const Index end = (row.columns[k] / width + 1) * Index{width};
            double sum = 0, largest = 0;
            for (; k < row.size && row.columns[k] < end; ++k) {
                sum += row.values[k] * network.room()[row.columns[k]];
                largest = std::max(largest, row.values[k]);
            }
            total += std::min(sum, largest * network.mass());
            heaviest = std::max(heaviest, largest);
        }
        return total;
    }

    Kind kind_;
    const Network* network_;  // only to compare
    Curves curves_;
    Vector intercepts_;
    SlotRows rows_;
    Vector room_;
    double least_cost_ = kInfinity;
    Vector log_weights_;
};

}  // namespace mdpcg

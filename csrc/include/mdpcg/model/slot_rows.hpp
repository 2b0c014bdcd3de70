// Linear functions of a flow, and their form for the vector kernels.
#pragma once

#include <algorithm>
#include <initializer_list>
#include <numeric>

#include "mdpcg/model/network.hpp"

namespace mdpcg {

// A sparse matrix whose columns are a network's slots.
struct SlotRows {
    std::vector<std::int32_t> starts{0}, slots;
    std::vector<double> weights;

    Index size() const { return detail::length(starts) - 1; }
    SparseRow row(Index i) const { return SparseRows{starts, slots, weights}.row(i); }

    void add(Index slot, double weight) {
        slots.push_back(static_cast<std::int32_t>(slot));
        weights.push_back(weight);
    }
    void end_row() { starts.push_back(static_cast<std::int32_t>(slots.size())); }

    double dot(Index i, const double* by_slot) const {
        double total = 0;
        for (Index k = starts[i]; k < starts[i + 1]; ++k) total += weights[k] * by_slot[slots[k]];
        return total;
    }
    void charge(Index i, double price, double* by_slot) const {
        for (Index k = starts[i]; k < starts[i + 1]; ++k) by_slot[slots[k]] += weights[k] * price;
    }
};

// Calls visit(stage, pair, slot, value) for the entries of a row by pair that lie on open slots.
template <class Visit>
void each_open(const Network& network, SparseRow row, Visit visit) {
    const auto pairs = static_cast<std::int32_t>(network.pairs());
    for (Index k = 0, stage = 0; k < row.size; ++k) {
        if (row.columns[k] >= (stage + 1) * pairs) stage = row.columns[k] / pairs;  // they increase
        const Index pair = row.columns[k] - stage * pairs;
        const Index slot = network.slot_of(stage, pair);
        if (slot >= 0 && network.room()[slot] >= 0) visit(stage, pair, slot, row.values[k]);
    }
}

// Rows that tie slots of any stages together. They are numbered after the network's own rows, and
// the kernels treat them as one more stage that every slot may link to.
struct SideRows {
    Index count = 0;
    std::vector<Links> links;  // one a stage, or none if count is 0

    // The rows of all the parts, in order. Null parts are skipped.
    SideRows(const Network& network, std::initializer_list<const SlotRows*> parts) {
        for (const SlotRows* part : parts) count += part ? part->size() : 0;
        if (count == 0) return;
        const auto each_entry = [&](auto visit) {
            std::int32_t row = 0;
            for (const SlotRows* part : parts) {
                for (Index i = 0; part && i < part->size(); ++i, ++row) {
                    for (Index k = part->starts[i]; k < part->starts[i + 1]; ++k) {
                        visit(row, part->slots[k], part->weights[k]);
                    }
                }
            }
        };
        // Transposes by counting; `ends[slot + 1]` moves from the slot's start to its end.
        std::vector<std::int32_t> ends(network.slots() + 2), same_row(count);
        each_entry([&](std::int32_t, Index slot, double) { ++ends[slot + 2]; });
        std::partial_sum(ends.begin(), ends.end(), ends.begin());
        std::vector<std::int32_t> columns(ends.back());
        std::vector<double> values(ends.back());
        each_entry([&](std::int32_t row, Index slot, double weight) {
            columns[ends[slot + 1]] = row;
            values[ends[slot + 1]++] = weight;
        });
        const SparseRows by_slot{ends, columns, values};
        std::iota(same_row.begin(), same_row.end(), 0);
        detail::LinkBuilder builder(network.layout(), same_row);
        for (Index first = 0; first < network.slots(); first += network.layout().slots()) {
            links.push_back(builder.build([&](Index slot) { return by_slot.row(first + slot); }));
        }
    }

    Index padded() const { return detail::padded(count); }
};

}  // namespace mdpcg

// Where each state and each (state, action) pair of a stage sits in memory.
#pragma once

#include <algorithm>
#include <numeric>

#include "mdpcg/base/basics.hpp"

namespace mdpcg {

// States are ranked by their number of actions and cut into blocks of kLanes. A state's position
// is its *row*. A block stores action 0 of all its states, then action 1, and so on; a position
// there is a *slot*. So a sum or a minimum over each state's actions runs down vector lanes.
// Slots that no pair fills are padding. Every stage has the same layout.
struct Layout {
    std::vector<std::int32_t> row_of_state;
    std::vector<std::int32_t> slot_of_pair;  // -1 for a pair that is left out
    std::vector<std::int32_t> pair_of_slot;  // -1 for padding
    std::vector<Index> block_start;          // each block's first slot, then the slot count

    Layout() = default;

    // Pairs with a negative `reach` are left out. A state's other pairs are stored by falling
    // reach (their number of next states), so that rows of like length share a vector.
    Layout(Index states, View<std::int32_t> state_of_pair, const std::vector<Index>& reach,
           Index most_slots)
        : row_of_state(states), slot_of_pair(state_of_pair.size, -1) {
        std::vector<std::int32_t> actions(states), ranked(states), pairs;
        for (std::int32_t pair = 0; pair < state_of_pair.size; ++pair) {
            if (reach[pair] < 0) continue;
            ++actions[state_of_pair[pair]];
            pairs.push_back(pair);
        }
        std::iota(ranked.begin(), ranked.end(), 0);
        std::stable_sort(ranked.begin(), ranked.end(),
                         [&](Index a, Index b) { return actions[a] > actions[b]; });
        block_start.push_back(0);
        for (std::int32_t row = 0; row < states; ++row) {
            row_of_state[ranked[row]] = row;
            if (row % kLanes == 0) block_start.push_back(slots() + kLanes * actions[ranked[row]]);
        }
        if (slots() > most_slots) {
            detail::refuse("A stage needs ", slots(), " slots with its states padded to blocks of ",
                           kLanes, ", but at this horizon the limit is ", most_slots,
                           ". Use fewer actions or stages.");
        }

        std::stable_sort(pairs.begin(), pairs.end(),
                         [&](Index a, Index b) { return reach[a] > reach[b]; });
        pair_of_slot.assign(slots(), -1);
        std::fill(actions.begin(), actions.end(), 0);
        for (const std::int32_t pair : pairs) {
            const Index state = state_of_pair[pair], row = row_of_state[state];
            const Index slot = block_start[row / kLanes] + kLanes * actions[state]++ + row % kLanes;
            slot_of_pair[pair] = static_cast<std::int32_t>(slot);
            pair_of_slot[slot] = pair;
        }
    }

    Index blocks() const { return detail::length(block_start) - 1; }
    Index rows() const { return blocks() * kLanes; }
    Index slots() const { return block_start.back(); }

    // Calls visit(row, slot) for every slot, padding included.
    template <class Visit>
    void each(Visit visit) const {
        for (Index block = 0; block < blocks(); ++block) {
            for (Index slot = block_start[block]; slot < block_start[block + 1]; slot += kLanes) {
                for (Index lane = 0; lane < kLanes; ++lane)
                    visit(block * kLanes + lane, slot + lane);
            }
        }
    }
};

}  // namespace mdpcg

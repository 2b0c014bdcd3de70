// A sparse matrix from one stage's slots to other rows, stored for vector kernels.
#pragma once

#include <algorithm>
#include <array>

#include "mdpcg/layout.hpp"
#include "mdpcg/sparse.hpp"

namespace mdpcg {

// A *link* joins each of a block's states to one target row: a next state, or a side row.
// Consecutive actions with much the same targets form a group and use the same links, so a target
// is fetched once for all of them. Where the states too have much the same targets, as near-dense
// rows do, each link has a single target that all lanes share.
struct Links {
    struct Group {
        Index first_weight;  // weights run [link][action][lane]
        Index first_target;  // targets run [link] if shared, else [link][lane]
        std::int32_t first_action, actions, links;
        bool shared;
    };

    std::vector<Index> block_start;  // each block's first group, then the group count
    std::vector<Group> groups;
    std::vector<std::int32_t> targets;
    Vector weights;
};

namespace detail {

class LinkBuilder {
  public:
    // Column c of the input becomes the target row target_of_column[c].
    LinkBuilder(const Layout& layout, View<std::int32_t> target_of_column)
        : layout_(layout), target_of_column_(target_of_column), marks_(target_of_column.size) {}

    // `row_of(slot)` gives the slot's entries, with no column twice.
    template <class RowOf>
    Links build(RowOf row_of) {
        Links links;
        Index entries = 0;
        for (Index slot = 0; slot < layout_.slots(); ++slot) entries += row_of(slot).size;
        links.weights.reserve(entries + entries / 4);
        links.block_start.push_back(0);
        for (Index block = 0; block < layout_.blocks(); ++block) {
            const Index first = layout_.block_start[block];
            const Index actions = (layout_.block_start[block + 1] - first) / kLanes;
            for (Index action = 0; action < actions; ++action) {
                Action rows;
                for (Index lane = 0; lane < kLanes; ++lane) {
                    rows[lane] = row_of(first + action * kLanes + lane);
                }
                if (!pays_to_join(rows)) close_group(action, links);
                if (longest(rows) > 0) join(rows);
            }
            close_group(actions, links);
            links.block_start.push_back(length(links.groups));
        }
        return links;
    }

  private:
    using Action = std::array<SparseRow, kLanes>;

    // What the open group knows of a column: the lanes that use it, and by which link.
    struct Mark {
        unsigned lanes = 0;
        std::int32_t shared_link = 0;
        std::array<std::int32_t, kLanes> link{};
    };

    // Rough cycles for a group: each link costs a fetch, and a multiplication for each action.
    static Index cost(Index links, Index actions, bool shared) {
        return links * ((shared ? 2 : 12) + 3 * actions);
    }

    static Index longest(const Action& rows) {
        Index most = 0;
        for (const SparseRow& row : rows) most = std::max(most, row.size);
        return most;
    }

    Index lane_links() const { return *std::max_element(used_.begin(), used_.end()); }

    bool pays_to_join(const Action& rows) const {
        if (open_.empty() || longest(rows) == 0) return false;
        const Index actions = length(open_);
        const Index apart = cost(lane_links(), actions, false) + cost(longest(rows), 1, false);
        for (Index lane = 0; lane < kLanes; ++lane) {
            Index links = used_[lane];
            for (Index k = 0; k < rows[lane].size; ++k) {
                links += !(marks_[rows[lane].columns[k]].lanes >> lane & 1);
            }
            if (cost(links, actions + 1, false) >= apart) return false;
        }
        return true;
    }

    void join(const Action& rows) {
        for (Index lane = 0; lane < kLanes; ++lane) {
            for (Index k = 0; k < rows[lane].size; ++k) {
                Mark& mark = marks_[rows[lane].columns[k]];
                if (mark.lanes == 0) {
                    mark.shared_link = static_cast<std::int32_t>(marked_.size());
                    marked_.push_back(rows[lane].columns[k]);
                }
                if (!(mark.lanes >> lane & 1)) mark.link[lane] = used_[lane]++;
                mark.lanes |= 1u << lane;
            }
        }
        open_.push_back(rows);
    }

    void close_group(Index next_action, Links& out) {
        if (open_.empty()) return;
        const Index actions = length(open_);
        const bool shared =
            cost(length(marked_), actions, true) <= cost(lane_links(), actions, false);
        const Index links = shared ? length(marked_) : lane_links();
        const Index first_weight = length(out.weights), first_target = length(out.targets);
        out.groups.push_back(
            {first_weight, first_target, static_cast<std::int32_t>(next_action - actions),
             static_cast<std::int32_t>(actions), static_cast<std::int32_t>(links), shared});
        // A lane with fewer links than the rest points at row 0, with no weight.
        out.weights.resize(first_weight + links * actions * kLanes);
        out.targets.resize(first_target + links * (shared ? 1 : kLanes));
        double* weights = out.weights.data() + first_weight;
        std::int32_t* targets = out.targets.data() + first_target;
        for (Index action = 0; action < actions; ++action) {
            for (Index lane = 0; lane < kLanes; ++lane) {
                const SparseRow row = open_[action][lane];
                for (Index k = 0; k < row.size; ++k) {
                    const Mark& mark = marks_[row.columns[k]];
                    const Index link = shared ? mark.shared_link : mark.link[lane];
                    weights[(link * actions + action) * kLanes + lane] = row.values[k];
                    targets[shared ? link : link * kLanes + lane] =
                        target_of_column_[row.columns[k]];
                }
            }
        }
        for (const std::int32_t column : marked_) marks_[column].lanes = 0;
        marked_.clear();
        open_.clear();
        used_.fill(0);
    }

    const Layout& layout_;
    View<std::int32_t> target_of_column_;
    std::vector<Mark> marks_;
    std::vector<std::int32_t> marked_;
    std::vector<Action> open_;
    std::array<std::int32_t, kLanes> used_{};
};

}  // namespace detail
}  // namespace mdpcg

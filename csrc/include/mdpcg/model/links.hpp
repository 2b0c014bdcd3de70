// A sparse matrix from one stage's slots to other rows, stored for vector kernels.
#pragma once

#include <algorithm>
#include <array>
#include <iterator>
#include <string_view>
#include <unordered_map>

#include "mdpcg/base/sparse.hpp"
#include "mdpcg/model/layout.hpp"

namespace mdpcg {

// A *link* joins each of a block's states to target rows: next states, or side rows. Consecutive
// actions with much the same targets form a group and use the same links, so a target is fetched
// once for all of them. Each group takes the cheapest of three forms.
struct Links {
    enum class Form : std::int32_t {
        scattered,  // each lane has its own target
        diagonal,   // lane i has the target t + i, as on a grid or along a queue
        tiled,      // every lane has all of the targets t to t + kLanes - 1, as near-dense rows do
    };

    struct Group {
        Index first_weight;  // weights run [link][action][lane], and then [target] if tiled
        Index first_target;  // targets run [link], and then [lane] if scattered
        std::int32_t first_action, actions, links;
        Form form;
    };

    std::vector<Index> block_start;  // each block's first group, then the group count
    std::vector<Group> groups;
    std::vector<std::int32_t> targets;
    Vector weights;
    Index entries = 0;  // of the matrix, without padding

    Index weights_of(Index block) const {
        Index count = 0;
        for (Index g = block_start[block]; g < block_start[block + 1]; ++g) {
            count += Index{groups[g].links} * groups[g].actions *
                     (groups[g].form == Form::tiled ? kLanes : 1);
        }
        return count * kLanes;
    }

    Index bytes() const {
        return static_cast<Index>(groups.size() * sizeof(Group) + weights.size() * sizeof(double) +
                                  targets.size() * sizeof(std::int32_t));
    }

    // Calls visit(slot, target, weight) for every stored weight. Those that only pad are zero.
    template <class Visit>
    void each(const Layout& layout, Visit visit) const {
        for (Index block = 0; block < layout.blocks(); ++block) {
            for (Index g = block_start[block]; g < block_start[block + 1]; ++g) {
                each_of(groups[g], layout.block_start[block], visit);
            }
        }
    }

  private:
    template <class Visit>
    void each_of(const Group& group, Index block_slot, Visit visit) const {
        const Index first = block_slot + group.first_action * kLanes;
        const double* weight = &weights[group.first_weight];
        const std::int32_t* target = &targets[group.first_target];
        for (Index link = 0; link < group.links; ++link) {
            for (Index slot = first; slot < first + group.actions * kLanes; ++slot) {
                const Index lane = slot & (kLanes - 1);
                if (group.form == Form::scattered) {
                    visit(slot, target[link * kLanes + lane], *weight++);
                } else if (group.form == Form::diagonal) {
                    visit(slot, target[link] + lane, *weight++);
                } else {
                    for (Index k = 0; k < kLanes; ++k) visit(slot, target[link] + k, *weight++);
                }
            }
        }
    }
};

namespace detail {

class LinkBuilder {
  public:
    // Column c of the input becomes the target row target_of_column[c]. Those are a permutation,
    // and the kernels' arrays of target rows are padded to whole blocks.
    LinkBuilder(const Layout& layout, View<std::int32_t> target_of_column)
        : layout_(layout),
          target_of_column_(target_of_column),
          link_of_key_(padded(target_of_column.size), -1) {}

    // `row_of(slot)` gives the slot's entries, by increasing column.
    template <class RowOf>
    Links build(RowOf row_of) {
        Links links;
        seen_.clear();
        Index& entries = links.entries;
        for (Index slot = 0; slot < layout_.slots(); ++slot) entries += row_of(slot).size;
        links.weights.reserve(entries + entries / 2);
        links.targets.reserve(entries + entries / 2);
        links.block_start.push_back(0);
        for (Index block = 0; block < layout_.blocks(); ++block) {
            const Index first = layout_.block_start[block];
            const Index actions = (layout_.block_start[block + 1] - first) / kLanes;
            for (Index action = 0; action < actions; ++action) {
                Action rows;
                for (Index lane = 0; lane < kLanes; ++lane) {
                    rows[lane] = row_of(first + action * kLanes + lane);
                }
                if (try_to_join(rows)) continue;
                close_group(action, links);
                if (longest(rows) > 0) open_group(rows);
            }
            close_group(actions, links);
            links.block_start.push_back(length(links.groups));
        }
        return links;
    }

  private:
    using Form = Links::Form;
    using Action = std::array<SparseRow, kLanes>;
    using Columns = std::array<std::vector<std::int32_t>, kLanes>;

    // Rough cycles for one link: a fetch, and multiplications for each action.
    static Index cost(Form form, Index actions) {
        constexpr Index kBroadcast = 2, kLoad = 3, kGather = 14, kMultiply = 3;
        if (form == Form::tiled) return kBroadcast + kMultiply * kLanes * actions;
        return (form == Form::diagonal ? kLoad : kGather) + kMultiply * actions;
    }

    static Index longest(const Action& rows) {
        Index most = 0;
        for (const SparseRow& row : rows) most = std::max(most, row.size);
        return most;
    }

    void open_group(const Action& rows) {
        open_.push_back(rows);
        all_ = rows;
    }

    bool try_to_join(const Action& rows) {
        if (open_.empty() || longest(rows) == 0) return false;
        const Index actions = length(open_);
        const Index apart = longest(all_) * cost(Form::scattered, actions) +
                            longest(rows) * cost(Form::scattered, 1);
        for (Index lane = 0; lane < kLanes; ++lane) {
            const SparseRow old = all_[lane], row = rows[lane];
            trial_[lane].clear();
            std::set_union(old.columns, old.columns + old.size, row.columns, row.columns + row.size,
                           std::back_inserter(trial_[lane]));
            if (length(trial_[lane]) * cost(Form::scattered, actions + 1) >= apart) return false;
        }
        union_.swap(trial_);
        for (Index lane = 0; lane < kLanes; ++lane) {
            all_[lane] = {union_[lane].data(), nullptr, length(union_[lane])};
        }
        open_.push_back(rows);
        return true;
    }

    // The first target of the link that an entry belongs to.
    static std::int32_t key(Form form, std::int32_t target, Index lane) {
        return static_cast<std::int32_t>(target - (form == Form::tiled ? target % kLanes : lane));
    }

    // Numbers the open group's links in this form, unless they would cost more than the budget.
    bool find_keys(Form form, Index budget) {
        const Index most = budget / cost(form, length(open_));
        for (const std::int32_t old : keys_) link_of_key_[old] = -1;
        keys_.clear();
        for (Index lane = 0; lane < kLanes; ++lane) {
            for (Index k = 0; k < all_[lane].size; ++k) {
                const std::int32_t first =
                    key(form, target_of_column_[all_[lane].columns[k]], lane);
                if (first < 0 || first + kLanes > length(link_of_key_)) return false;
                if (link_of_key_[first] >= 0) continue;
                if (length(keys_) == most) return false;
                link_of_key_[first] = static_cast<std::int32_t>(keys_.size());
                keys_.push_back(first);
            }
        }
        return true;
    }

    Form choose_form() {
        const Index budget = longest(all_) * cost(Form::scattered, length(open_));
        if (find_keys(Form::tiled, budget)) return Form::tiled;
        return find_keys(Form::diagonal, budget) ? Form::diagonal : Form::scattered;
    }

    void close_group(Index next_action, Links& out) {
        if (open_.empty()) return;
        const Form form = choose_form();
        const Index actions = length(open_), depth = form == Form::tiled ? kLanes : 1;
        const Index links = form == Form::scattered ? longest(all_) : length(keys_);
        out.groups.push_back({length(out.weights), length(out.targets),
                              static_cast<std::int32_t>(next_action - actions),
                              static_cast<std::int32_t>(actions), static_cast<std::int32_t>(links),
                              form});
        out.weights.resize(out.weights.size() + links * actions * kLanes * depth);
        double* weights = out.weights.data() + out.groups.back().first_weight;
        if (form == Form::scattered) {
            store_scattered(links, weights, out.targets);
        } else {
            out.targets.insert(out.targets.end(), keys_.begin(), keys_.end());
            each_row([&](Index position, SparseRow row) {
                for (Index k = 0; k < row.size; ++k) {
                    const std::int32_t target = target_of_column_[row.columns[k]];
                    const Index link = link_of_key_[key(form, target, position % kLanes)];
                    weights[(link * actions * kLanes + position) * depth + (target & (depth - 1))] =
                        row.values[k];
                }
            });
        }
        if (form == Form::diagonal) share_weights(out);
        open_.clear();
    }

    // Where the dynamics look the same from most states, as on a grid, a few sets of weights serve
    // all groups and stay in the nearest cache.
    void share_weights(Links& out) {
        Index& own = out.groups.back().first_weight;
        const auto weights = out.weights.begin() + own;
        const std::string_view bytes(reinterpret_cast<const char*>(&*weights),
                                     (out.weights.end() - weights) * sizeof(double));
        const Index other =
            seen_.try_emplace(std::hash<std::string_view>()(bytes), own).first->second;
        if (other == own || !std::equal(weights, out.weights.end(), out.weights.begin() + other))
            return;
        if (other + (out.weights.end() - weights) > own) return;
        out.weights.erase(weights, out.weights.end());
        own = other;
    }

    // A lane with fewer links than the rest points at the row of its own number, with no weight.
    void store_scattered(Index links, double* weights, std::vector<std::int32_t>& targets) const {
        targets.resize(targets.size() + links * kLanes);
        std::int32_t* own = targets.data() + length(targets) - links * kLanes;
        const bool single = open_.size() == 1;
        for (Index link = 0; link < links; ++link) {
            for (std::int32_t lane = 0; lane < kLanes; ++lane) {
                const bool real = link < all_[lane].size;
                own[link * kLanes + lane] =
                    real ? target_of_column_[all_[lane].columns[link]] : lane;
                if (real && single) weights[link * kLanes + lane] = all_[lane].values[link];
            }
        }
        if (single) return;
        const Index width = length(open_) * kLanes;
        each_row([&](Index position, SparseRow row) {
            const std::int32_t* all = all_[position % kLanes].columns;
            for (Index k = 0, link = 0; k < row.size; ++k, ++link) {
                while (all[link] != row.columns[k]) ++link;
                weights[link * width + position] = row.values[k];
            }
        });
    }

    // Calls visit(action * kLanes + lane, row) for the open group.
    template <class Visit>
    void each_row(Visit visit) const {
        Index position = 0;
        for (const Action& rows : open_) {
            for (const SparseRow& row : rows) visit(position++, row);
        }
    }

    const Layout& layout_;
    View<std::int32_t> target_of_column_;
    std::vector<std::int32_t> link_of_key_, keys_;
    std::unordered_map<std::size_t, Index> seen_;  // where weights with this hash start
    std::vector<Action> open_;
    Action all_;  // each lane's columns over the open group
    Columns union_, trial_;
};

}  // namespace detail
}  // namespace mdpcg

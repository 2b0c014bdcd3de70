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

    // rows += matrix' * slots, for set-up. The kernels are faster.
    void send(const Layout& layout, const double* slots, double* rows) const {
        for (Index block = 0; block < layout.blocks(); ++block) {
            for (Index g = block_start[block]; g < block_start[block + 1]; ++g)
                send_group(groups[g],
                           slots + layout.block_start[block] + groups[g].first_action * kLanes,
                           rows);
        }
    }

  private:
    void send_group(const Group& group, const double* slots, double* rows) const {
        const double* weight = &weights[group.first_weight];
        const std::int32_t* target = &targets[group.first_target];
        for (Index link = 0; link < group.links; ++link) {
            double sent[kLanes] = {};
            for (Index j = 0; group.form == Form::tiled && j < group.actions * kLanes;
                 ++j, weight += kLanes) {
#pragma GCC unroll 8
                for (Index k = 0; k < kLanes; ++k) sent[k] += slots[j] * weight[k];
            }
            for (Index j = 0; group.form != Form::tiled && j < group.actions * kLanes;
                 j += kLanes, weight += kLanes) {
#pragma GCC unroll 8
                for (Index k = 0; k < kLanes; ++k) sent[k] += slots[j + k] * weight[k];
            }
            const bool scattered = group.form == Form::scattered;
#pragma GCC unroll 8
            for (Index k = 0; k < kLanes; ++k)
                rows[scattered ? target[link * kLanes + k] : target[link] + k] += sent[k];
        }
    }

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
          link_of_key_(padded(target_of_column.size), -1),
          keys_(link_of_key_.size() + 1) {}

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

    static Index size_of_union(SparseRow a, SparseRow b) {
        Index i = 0, k = 0, count = 0;
        for (; i < a.size && k < b.size; ++count) {
            const std::int32_t one = a.columns[i], other = b.columns[k];
            i += one <= other, k += other <= one;
        }
        return count + a.size - i + b.size - k;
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
        // Most attempts on random dynamics fail, and one lane shows that at less cost.
        if (size_of_union(all_[0], rows[0]) * cost(Form::scattered, actions + 1) >= apart)
            return false;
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
        std::int32_t *link_of_key = link_of_key_.data(), *keys = keys_.data(), count = 0;
        for (Index k = 0; k < key_count_; ++k) link_of_key[keys[k]] = -1;
        const Index last = length(link_of_key_) - kLanes;
        bool fits = true;
        // Whether a key is new cannot be foreseen, so no branch depends on it.
        for (Index lane = 0; lane < kLanes && fits; ++lane) {
            const SparseRow row = all_[lane];
            for (Index k = 0; k < row.size; ++k) {
                const std::int32_t first = key(form, target_of_column_[row.columns[k]], lane);
                if (!(fits = first >= 0 && first <= last)) break;
                const std::int32_t is_new = link_of_key[first] < 0;
                link_of_key[first] += -is_new & (count + 1);
                keys[count] = first;
                count += is_new;
            }
            fits &= count <= most;
        }
        key_count_ = count;
        return fits;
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
        const Index links = form == Form::scattered ? longest(all_) : key_count_;
        out.groups.push_back({length(out.weights), length(out.targets),
                              static_cast<std::int32_t>(next_action - actions),
                              static_cast<std::int32_t>(actions), static_cast<std::int32_t>(links),
                              form});
        out.weights.resize(out.weights.size() + links * actions * kLanes * depth);
        double* weights = out.weights.data() + out.groups.back().first_weight;
        if (form == Form::scattered) {
            store_scattered(links, weights, out.targets);
        } else {
            out.targets.insert(out.targets.end(), keys_.begin(), keys_.begin() + key_count_);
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
        const std::int32_t* target_of = target_of_column_.data;
        for (std::int32_t lane = 0; lane < kLanes; ++lane) {
            const SparseRow row = all_[lane];
            for (Index link = 0; link < row.size; ++link) {
                own[link * kLanes + lane] = target_of[row.columns[link]];
                if (single) weights[link * kLanes + lane] = row.values[link];
            }
            for (Index link = row.size; link < links; ++link) own[link * kLanes + lane] = lane;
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
    Index key_count_ = 0;
    std::unordered_map<std::size_t, Index> seen_;  // where weights with this hash start
    std::vector<Action> open_;
    Action all_;  // each lane's columns over the open group
    Columns union_, trial_;
};

}  // namespace detail
}  // namespace mdpcg

// Which pairs of a stationary game can carry mass, from the pattern of its transitions alone.
#pragma once

#include <algorithm>
#include <numeric>

#include "mdpcg/base/sparse.hpp"

namespace mdpcg::detail {

// A shrinking set of pairs. The views must outlive it.
class MoveGraph {
  public:
    using Numbers = std::vector<std::int32_t>;

    MoveGraph(View<std::int32_t> state_of_pair, const SparseRows& moves, Index states)
        : state_of_(state_of_pair),
          moves_(moves),
          kept_(state_of_pair.size, true),
          actions_(states),
          own_(states, [&](auto visit) { each_pair([&](Index j) { visit(state_of_[j], j); }); }),
          leading_to_(states, [&](auto visit) {
              each_pair([&](Index j) { each_next(j, [&](Index state) { visit(state, j); }); });
          }) {
        each_pair([&](Index pair) { ++actions_[state_of_[pair]]; });
        for (Index state = 0; state < states; ++state) {
            if (actions_[state] == 0) dead_.push_back(state);
        }
    }

    const std::vector<char>& pairs() const { return kept_; }
    bool has_action(Index state) const { return actions_[state] > 0; }

    void remove(Index pair) {
        if (!std::exchange(kept_[pair], false)) return;
        if (--actions_[state_of_[pair]] == 0) dead_.push_back(state_of_[pair]);
    }

    // Removes every pair that may lead to a state without any.
    void close_dead_ends() {
        while (!dead_.empty()) {
            const Index state = dead_.back();
            dead_.pop_back();
            for (const Index pair : leading_to_[state]) remove(pair);
        }
    }

    void keep_reachable(View<double> initial) {
        std::vector<char> reached(initial.size);
        std::vector<Index> next;
        const auto reach = [&](Index state) {
            if (!std::exchange(reached[state], true)) next.push_back(state);
        };
        for (Index state = 0; state < initial.size; ++state) {
            if (initial[state] > 0) reach(state);
        }
        for (std::size_t i = 0; i < next.size(); ++i) {
            for (const Index pair : own_[next[i]]) {
                if (kept_[pair]) each_next(pair, reach);
            }
        }
        each_pair([&](Index pair) { kept_[pair] &= reached[state_of_[pair]]; });
    }

    // An *end component* is a set of pairs that players can keep to for ever, and within which they
    // can get anywhere (de Alfaro, 1997). Returns each state's largest one, or -1.
    Numbers keep_end_components() {
        for (;;) {
            interruption_point();
            Numbers component = strong_components();
            bool changed = false;
            each_pair([&](Index pair) {
                bool leaves = false;
                each_next(pair,
                          [&](Index to) { leaves |= component[to] != component[state_of_[pair]]; });
                changed |= leaves && kept_[pair];
                if (leaves) remove(pair);
            });
            close_dead_ends();
            if (changed) continue;
            for (Index state = 0; state < length(component); ++state) {
                if (!has_action(state)) component[state] = -1;
            }
            return component;
        }
    }

  private:
    struct Lists {
        Numbers starts, members;

        // `each(visit)` calls visit(list, member), in the same order every time.
        template <class Each>
        Lists(Index count, Each each) : starts(count + 2) {
            each([&](Index list, Index) { ++starts[list + 2]; });
            std::partial_sum(starts.begin(), starts.end(), starts.begin());
            members.resize(starts.back());
            each([&](Index list, Index member) {
                members[starts[list + 1]++] = static_cast<std::int32_t>(member);
            });
        }
        View<std::int32_t> operator[](Index i) const {
            return {members.data() + starts[i], starts[i + 1] - starts[i]};
        }
    };

    template <class Visit>
    void each_pair(Visit visit) const {
        for (Index pair = 0; pair < state_of_.size; ++pair) visit(pair);
    }

    template <class Visit>
    void each_next(Index pair, Visit visit) const {
        const SparseRow row = moves_.row(pair);
        for (Index k = 0; k < row.size; ++k) {
            if (row.values[k] > 0) visit(row.columns[k]);
        }
    }

    // Tarjan's algorithm, against the direction of the moves and without recursion. A component
    // goes by one of its states.
    Numbers strong_components() const {
        struct Frame {
            std::int32_t state, next;
        };
        const Index states = length(actions_);
        Numbers component(states, -1), order(states, -1), low(states), open;
        std::vector<Frame> path;
        std::int32_t visited = 0;
        const auto enter = [&](std::int32_t state) {
            order[state] = low[state] = visited++;
            open.push_back(state);
            path.push_back({state, 0});
        };
        for (std::int32_t root = 0; root < states; ++root) {
            if (order[root] < 0) enter(root);
            while (!path.empty()) {
                const auto [state, next] = path.back();
                if (next < leading_to_[state].size) {
                    const Index pair = leading_to_[state][path.back().next++];
                    const std::int32_t other = state_of_[pair];
                    if (!kept_[pair] || component[other] >= 0) continue;
                    if (order[other] < 0) enter(other);
                    low[state] = std::min(low[state], order[other]);
                    continue;
                }
                path.pop_back();
                if (!path.empty())
                    low[path.back().state] = std::min(low[path.back().state], low[state]);
                for (; low[state] == order[state] && component[state] < 0; open.pop_back())
                    component[open.back()] = state;
            }
        }
        return component;
    }

    View<std::int32_t> state_of_;
    SparseRows moves_;
    std::vector<char> kept_;
    Numbers actions_;  // that are kept, by state
    Lists own_, leading_to_;
    std::vector<Index> dead_;  // states whose last action has gone, and that pairs still lead to
};

}  // namespace mdpcg::detail

// The paths of one source, and their flows.
#pragma once

#include "mdpcg/roads/graph.hpp"

namespace mdpcg::roads {

// Paths share their beginnings, so they are kept as a tree of *steps*, each after its parent. A
// path is its last step. So one sweep gives all their costs, or the flows on all links.
struct Paths {
    struct Step {
        Id link, parent;
    };

    std::vector<Step> steps{{kNone, kNone}};  // the first is the origin
    std::vector<Id> starts;                   // of each trip's paths; empty before any search
    std::vector<Id> ends;
    std::vector<double> flows;
    Index steps_in_use = 0;  // when they were last counted

    Index size() const { return detail::length(steps); }

    // Writes the sum of `by_link` from the origin to each step.
    template <class Value>
    void sum_along(const Value* by_link, std::vector<Value>& sums) const {
        sums.resize(steps.size());
        sums[0] = 0;
        for (Index i = 1; i < size(); ++i) sums[i] = sums[steps[i].parent] + by_link[steps[i].link];
    }

    // Adds amount(path) to each link of each path.
    template <class Amount>
    void load(Amount amount, double* by_link, std::vector<double>& work) const {
        work.assign(steps.size(), 0.0);
        for (Index path = 0; path < detail::length(ends); ++path) work[ends[path]] += amount(path);
        for (Index i = size() - 1; i > 0; --i) {
            work[steps[i].parent] += work[i];
            by_link[steps[i].link] += work[i];
        }
    }

    // Forgets the steps that lead to no path's end.
    void prune(std::vector<Id>& work) {
        work.assign(steps.size(), 0);
        for (const Id end : ends) work[end] = 1;
        for (Index i = size() - 1; i > 0; --i) work[steps[i].parent] |= work[i];
        std::vector<Step> kept;
        kept.reserve(1 + std::count(work.begin() + 1, work.end(), 1));
        kept.push_back(steps[0]);
        work[0] = 0;
        for (Index i = 1; i < size(); ++i) {
            if (!work[i]) continue;
            work[i] = static_cast<Id>(kept.size());
            kept.push_back({steps[i].link, work[steps[i].parent]});
        }
        for (Id& end : ends) end = work[end];
        steps.swap(kept);
        steps_in_use = size();
    }
};

}  // namespace mdpcg::roads

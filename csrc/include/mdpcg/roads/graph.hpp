// A road network and its trips.
#pragma once

#include <algorithm>
#include <cmath>
#include <numeric>

#include "mdpcg/base/basics.hpp"

namespace mdpcg::roads {

using Id = std::int32_t;
inline constexpr Id kNone = -1;

inline void require_ids(const char* name, View<Id> ids, Index least, Index end) {
    for (Index i = 0; i < ids.size; ++i) {
        detail::require_within(name, i, ids[i], static_cast<double>(least),
                               static_cast<double>(end - 1));
    }
}

// `starts` must rise from 0 to `total`, with one entry more than there are runs.
inline void require_runs(const char* name, View<Index> starts, Index runs, Index total) {
    detail::require_size(name, starts.size, runs + 1);
    if (starts[0] != 0 || starts[runs] != total || !std::is_sorted(starts.begin(), starts.end()))
        detail::refuse(name, " must rise from 0 to ", total, ".");
}

class Graph {
  public:
    struct Exit {
        Id link, head;
    };

    // A path may start or end at any node, but passes only those that are `through` ones.
    Graph(View<Id> tails, View<Id> heads, View<std::uint8_t> through)
        : tails_(tails.begin(), tails.end()),
          heads_(heads.begin(), heads.end()),
          starts_(through.size + 2),
          exits_(tails.size),
          leads_on_(through.size) {
        if (tails.size == 0) detail::refuse("A network needs links.");
        detail::require_size("heads", heads.size, tails.size);
        require_ids("tails", tails, 0, through.size);
        require_ids("heads", heads, 0, through.size);
        for (const Id tail : tails) ++starts_[tail + 2];
        std::partial_sum(starts_.begin(), starts_.end(), starts_.begin());
        // A node with one neighbour is a dead end, as most zones are.
        std::vector<Id> neighbour(through.size, kNone);
        const auto meet = [&](Id node, Id other) {
            if (neighbour[node] == kNone) neighbour[node] = other;
            leads_on_[node] |= through[node] && neighbour[node] != other;
        };
        for (Id link = 0; link < links(); ++link) {
            exits_[starts_[tails[link] + 1]++] = {link, heads[link]};
            meet(tails[link], heads[link]);
            meet(heads[link], tails[link]);
        }
    }

    Index nodes() const { return detail::length(leads_on_); }
    Index links() const { return detail::length(tails_); }
    Id tail(Id link) const { return tails_[link]; }
    Id head(Id link) const { return heads_[link]; }
    bool leads_on(Id node) const { return leads_on_[node]; }
    // A node's exits run from its first to the next node's.
    Id first_exit(Id node) const { return starts_[node]; }
    Exit exit(Id place) const { return exits_[place]; }

  private:
    std::vector<Id> tails_, heads_, starts_;
    std::vector<Exit> exits_;
    std::vector<std::uint8_t> leads_on_;
};

// What one class pays on each link. No price may be negative, and an infinite one closes its link.
struct Prices {
    std::vector<double> by_link, by_exit;
    double span = 0;  // about the longest distance, if the network is a map

    Prices(const Graph& graph, const double* prices)
        : by_link(prices, prices + graph.links()), by_exit(by_link.size()) {
        for (Id place = 0; place < graph.links(); ++place) {
            by_exit[place] = prices[graph.exit(place).link];
            if (by_exit[place] < kInfinity) span += by_exit[place];
        }
        span *=
            2 * std::sqrt(static_cast<double>(graph.nodes())) / static_cast<double>(graph.links());
    }

    // From an array by class and link.
    static std::vector<Prices> by_class(const Graph& graph, View<double> all) {
        std::vector<Prices> each;
        for (Index first = 0; first + graph.links() <= all.size; first += graph.links())
            each.emplace_back(graph, all.data + first);
        return each;
    }
};

// Trips, in runs by *source*: one class of vehicles from one origin. The caller owns the arrays.
struct Demand {
    View<Id> classes, origins;  // by source
    View<Index> starts;
    View<Id> destinations;
    View<double> volumes;

    Index sources() const { return origins.size; }
    View<Id> destinations_of(Index source) const {
        return {destinations.data + starts[source], starts[source + 1] - starts[source]};
    }

    void check(const Graph& graph, Index class_count) const {
        detail::require_size("classes", classes.size, sources());
        detail::require_size("volumes", volumes.size, destinations.size);
        require_runs("starts", starts, sources(), destinations.size);
        require_ids("classes", classes, 0, class_count);
        require_ids("origins", origins, 0, graph.nodes());
        require_ids("destinations", destinations, 0, graph.nodes());
        for (Index i = 0; i < volumes.size; ++i)
            detail::require_within("volumes", i, volumes[i], 0, kLargestValue);
    }
};

}  // namespace mdpcg::roads

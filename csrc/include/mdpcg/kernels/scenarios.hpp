// The arrays of kLanes scenarios of one game, which are solved side by side.
#pragma once

#include "mdpcg/model/live_graph.hpp"

namespace mdpcg {

// All but the slopes hold a value for each lane in each entry.
struct Scenarios {
    const LiveGraph& graph;
    std::vector<double> inverse_slope;  // by pair
    // The dual ascent that may be left, and its most and least share of the cost of congestion.
    double most_error = 0, most_share = 0, least_share = 0;

    Vector net_price;  // by pair; it comes in as the costs, and leaves as shares of the flow
    Vector inverse_hessian, change, sent;                  // by pair
    Vector pivot, inverse_pivot, residual, search, value;  // by state, and then by stage

    explicit Scenarios(const LiveGraph& its_graph)
        : graph(its_graph), inverse_slope(graph.pairs()) {
        for (Vector* by_pair : {&net_price, &inverse_hessian, &change, &sent})
            by_pair->resize(kLanes * graph.pairs());
        for (Vector* by_state : {&pivot, &inverse_pivot, &residual, &search, &value})
            by_state->resize(kLanes * (graph.states() + graph.stages()));
    }
};

struct StepCounts {
    Index steps = 0, inner_steps = 0;
};

}  // namespace mdpcg

// The flows of simple policies. Arrays are by slot.
#pragma once

#include <algorithm>
#include <numeric>
#include <random>

#include "mdpcg/kernels/runner.hpp"

namespace mdpcg {

// Turns shares into the flow of the policy that splits each state's mass in their proportion, or
// evenly where they are all zero.
inline void follow_shares(KernelRunner& runner, Vector& flow) {
    const Network& network = runner.network();
    const Layout& layout = network.layout();
    for (Index first = 0; first < network.slots(); first += layout.slots()) {
        for (Index block = 0; block < layout.blocks(); ++block) {
            const Index start = first + layout.block_start[block];
            const Index end = first + layout.block_start[block + 1];
            double most[kLanes] = {};
            for (Index j = start; j < end; ++j)
                most[j % kLanes] = std::max(most[j % kLanes], flow[j]);
            for (Index j = start; j < end; ++j) {
                const double share = most[j % kLanes] > 0 ? flow[j] / most[j % kLanes] : 1;
                flow[j] = network.room()[j] > 0 ? share : 0;
            }
        }
    }
    runner.run(&Kernels::propagate, flow.data());
}

// Turns shares into their policy's flow. In a stationary game that takes more than a sweep, so
// there they only get the right total.
inline void spread(KernelRunner& runner, Vector& flow) {
    if (!runner.network().recurrence()) return runner.run(&Kernels::propagate, flow.data());
    const double factor = runner.network().mass() / std::accumulate(flow.begin(), flow.end(), 0.0);
    for (double& share : flow) share *= factor;
}

// Of the policy that treats all open actions alike.
inline void uniform_flow(KernelRunner& runner, Vector& flow) {
    const Vector& room = runner.network().room();
    std::transform(room.begin(), room.end(), flow.begin(), [](double r) { return r > 0; });
    spread(runner, flow);
}

// Of a policy whose shares follow no pattern that a game could have, and are the same every time.
inline void arbitrary_flow(KernelRunner& runner, Vector& flow) {
    const Vector& room = runner.network().room();
    std::minstd_rand random;
    std::transform(room.begin(), room.end(), flow.begin(), [&](double r) {
        const auto share = static_cast<double>(random());
        return r > 0 ? share * share : 0;
    });
    spread(runner, flow);
}

// Turns unit costs into the flow of the best response to them. `values` is workspace, by row.
inline void best_response(KernelRunner& runner, Vector& flow, Vector& values) {
    runner.run(&Kernels::bellman, flow.data(), values.data());
    runner.run(&Kernels::propagate_best, values.data(), flow.data());
}

}  // namespace mdpcg

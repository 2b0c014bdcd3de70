// What a route has added to the problem to make it smooth, and what one of its steps reports.
#pragma once

#include "mdpcg/kernels/variables.hpp"

namespace mdpcg {

// Both routes keep their parameters in these units, so that none depends on the caller's.
struct Units {
    double flow;       // of a live pair, if all held the same
    double variables;  // the sum of the flows' weights in the barrier
    double cost = 1;   // of a typical decision

    double slope() const { return cost / flow; }
    // The gap that a barrier parameter leaves.
    double gap_of(double barrier_parameter) const {
        return barrier_parameter * cost * flow * variables;
    }
};

// In the game's own units.
struct Smoothings {
    Smoothing flows, slacks;
    double flat_slope = 0;           // the certificate treats a slope under this as none
    double toll_regularisation = 0;  // how far a limit gives way for each unit of its toll
    bool tolls_settled = false;      // whether they are the least, as far as they are right at all
    double relaxation = 0;  // mass is conserved by the amounts less this multiple of their weights
    bool tolls_drained = false;  // whether their centre is about to follow them, or already does
};

// A violation under this share of the tolerance is left alone.
inline constexpr double kHarmlessViolation = 0.01;

// How far the limits give way.
struct Penalty {
    double relative_violation = 0;  // the largest
    double total = 0;               // twice the penalty on the tolls
};

struct Step {
    double length = 0;  // 1 is the full step
    Index inner_steps = 0;
    bool suspects_conflict =
        false;  // the violation fails to fall, as when no flow meets the limits
    bool diverges = false;
};

}  // namespace mdpcg

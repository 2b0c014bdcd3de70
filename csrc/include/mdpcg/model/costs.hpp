// The affine costs of a set of variables.
#pragma once

#include "mdpcg/base/basics.hpp"

namespace mdpcg {

// Variable j costs slope[j] * x + intercept[j] a unit.
struct Costs {
    Vector slope, intercept;

    explicit Costs(Index count = 0) : slope(count), intercept(count) {}
    Index size() const { return detail::length(slope); }
};

// The part of each slot's cost that does not depend on the flow.
struct FixedCosts {
    const double* intercept;
    const double* surcharge = nullptr;  // null for none
};

// Sums over all variables at a given flow.
struct CostTotals {
    double potential = 0;   // the integrals of the costs, without the surcharge
    double social = 0;      // flow times cost, without the surcharge
    double fixed = 0;       // flow times |intercept + surcharge|
    double congestion = 0;  // flow times |the rest of the cost|

    void operator+=(const CostTotals& other) {
        potential += other.potential, social += other.social;
        fixed += other.fixed, congestion += other.congestion;
    }
};

}  // namespace mdpcg

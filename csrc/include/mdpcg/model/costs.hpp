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

// Sums over all variables at a given flow.
struct CostTotals {
    double potential = 0;  // the integrals of the costs, without the surcharge
    double social = 0;     // flow times cost, without the surcharge
    double absolute = 0;   // flow times (|intercept + surcharge| + |the rest of the cost|)

    void operator+=(const CostTotals& other) {
        potential += other.potential, social += other.social, absolute += other.absolute;
    }
};

}  // namespace mdpcg

// The non-negative variables of the Newton solver, and how they answer to prices.
#pragma once

#include "mdpcg/model/costs.hpp"

namespace mdpcg {

// A variable with cost f, offered the price K'w, takes the amount x that solves
//
//     f(x) + max(0, proximal_weight_at(centre) - slope) (x - centre) - barrier * weight / x = K'w.
//
// The barrier rounds the kink at x = 0. The proximal term stands in for a missing slope, and
// vanishes as the centre follows x. It is softer for a large x, which has further to go.
struct Smoothing {
    double barrier = 0, proximal_weight = 0, per_size = 0;

    double proximal_weight_at(double centre) const {
        return proximal_weight / (1 + per_size * centre);
    }
};

// A step this long shows that the linear model holds, so the smoothing may move on.
inline constexpr double kLongStep = 0.5;

// Pair flows are one such set and slacks are another. A variable of weight 0 stays at 0.
struct Variables {
    Vector weight;
    Vector net_price;  // K'w less the intercept and the surcharge
    Vector amount;     // x
    Vector centre;
    Vector inverse_hessian;  // the Newton system's D: how far x moves with the price
    Vector price_step;       // the Newton direction of `net_price`

    explicit Variables(Index count)
        : weight(count),
          net_price(count),
          amount(count),
          centre(count),
          inverse_hessian(count),
          price_step(count) {}
    Index size() const { return detail::length(weight); }
};

}  // namespace mdpcg

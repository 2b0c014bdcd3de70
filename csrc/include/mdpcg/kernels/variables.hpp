// The non-negative variables of the two routes, and how they answer to prices.
#pragma once

#include <algorithm>

#include "mdpcg/model/costs.hpp"

namespace mdpcg {

// On the Newton route a variable with cost f, offered the price K'w, takes the amount x that solves
//
//     f(x) + max(0, proximal_weight_at(centre) - slope) (x - centre) - barrier * weight / x = K'w.
//
// The barrier rounds the kink at x = 0. The proximal term stands in for a missing slope, and
// vanishes as the centre follows x. It is softer for a large x, which has further to go.
struct Smoothing {
    double barrier = 0, proximal_weight = 0, per_size = 0;
    bool sharp = false;  // whether the barrier has dropped at once, as in `Finish`

    double proximal_weight_at(double centre) const {
        return proximal_weight / (1 + per_size * centre);
    }
};

// A step this long shows that the linear model holds, so the smoothing may move on.
inline constexpr double kLongStep = 0.5;

// A linear model may not predict less than this share of an amount, since it could turn negative.
inline constexpr double kLeastKept = 0.1;

// Pair flows are one such set and slacks are another. A variable of weight 0 stays at 0.
struct Variables {
    Vector weight;
    Vector net_price;  // K'w less the cost when nobody is there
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

// What the interior point route adds to a set of variables. It has x and z as separate unknowns,
// and steps toward  f(x) - z = K'w  and  x z = product.
struct Complementarity {
    Vector reduced_cost;  // z, which is 1 for a variable of weight 0
    Vector product;
    Vector response;  // x after a step in which no price moves
    Vector amount_step, reduced_step;

    template <class Visit>
    void each(Visit visit) {
        for (Vector* array : {&reduced_cost, &product, &response, &amount_step, &reduced_step}) {
            visit(*array);
        }
    }
};

// Each product aims at barrier * weight. A corrector takes the last steps' dx dz from that.
struct Centring {
    double barrier = 0;
    bool corrects = false;
    double relaxation = 0;       // the constraints see x - relaxation * weight
    double proximal_weight = 0;  // is added to each slope in D
    bool has_centre = false;     // whether it pulls toward `centre`, and not toward x
};

struct StepLengths {
    double primal, dual;

    double shorter() const { return std::min(primal, dual); }
};

// A step, after which no product is left under least_product * weight, unless it was before.
struct Move {
    StepLengths lengths;
    double least_product;
    double least_reduced_cost;  // is added to each z in `Moved::repair`, since a tie has none
};

struct Moved {
    double total;   // of the products
    double repair;  // z times what had to be added to x: the infeasibility that it leaves

    void operator+=(const Moved& other) { total += other.total, repair += other.repair; }
};

struct StepBounds {
    double primal, dual;                 // the largest -dx / x and -dz / z, or 0
    double by_primal, by_dual, by_both;  // the sums of dx z, x dz and dx dz

    void operator+=(const StepBounds& other) {
        primal = std::max(primal, other.primal), dual = std::max(dual, other.dual);
        by_primal += other.by_primal, by_dual += other.by_dual, by_both += other.by_both;
    }
};

}  // namespace mdpcg

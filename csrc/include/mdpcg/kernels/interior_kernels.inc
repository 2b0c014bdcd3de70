// The steps of the interior point route, variable by variable. See `Kernels` for the contracts.

// The second-order term may be this multiple of the product. A larger one comes from a predictor
// that went far past a bound, and would only mislead.
inline constexpr double kMostSecondOrder = 3;

inline void interior_response(const Part& part, const double* slopes, Variables& v,
                              Complementarity& c, Centring centring) {
    for (auto [j, end] = part.of(v.size()); j < end; j += kLanes) {
        const Lanes x = load(&v.amount[j]), z = load(&c.reduced_cost[j]);
        const Lanes slope = load(slopes + j), weight = load(&v.weight[j]);
        Lanes product = centring.barrier * weight, pull = load(&v.net_price[j]) - slope * x;
        if (centring.corrects) {
            const Lanes most = kMostSecondOrder * (x * z);
            const Lanes second_order = load(&c.amount_step[j]) * load(&c.reduced_step[j]);
            product = product - max(min(second_order, most), all(0) - most);
        }
        if (centring.has_centre) pull = pull - centring.proximal_weight * (x - load(&v.centre[j]));
        const Lanes inverse = all(1) / ((slope + all(centring.proximal_weight)) * x + z);
        store(&c.product[j], product);
        store(&v.inverse_hessian[j], x * inverse);
        store(&c.response[j], x + (x * pull + product) * inverse - centring.relaxation * weight);
    }
}

inline StepBounds interior_steps(const Part& part, const Variables& v, Complementarity& c,
                                 double relaxation) {
    Lanes primal = all(0), dual = all(0), by_primal = all(0), by_dual = all(0), by_both = all(0);
    for (auto [j, end] = part.of(v.size()); j < end; j += kLanes) {
        const Lanes x = load(&v.amount[j]), z = load(&c.reduced_cost[j]);
        const Lanes dx = load(&c.response[j]) + relaxation * load(&v.weight[j]) - x +
                         load(&v.inverse_hessian[j]) * load(&v.price_step[j]);
        const Lanes per_product = inverse_or_zero(x * z), growth = dx * z * per_product;
        const Lanes dual_growth =
            if_positive(x, load(&c.product[j]) * per_product - all(1) - growth, all(0));
        const Lanes dz = z * dual_growth;
        store(&c.amount_step[j], dx);
        store(&c.reduced_step[j], dz);
        primal = min(primal, growth);
        dual = min(dual, dual_growth);
        by_primal += dx * z;
        by_dual += x * dz;
        by_both += dx * dz;
    }
    return {-least(primal), -least(dual), sum(by_primal), sum(by_dual), sum(by_both)};
}

struct MovedLanes {
    Lanes amount, reduced_cost, repair;
};

// A pair (x, z) whose product would fall too low is put back on the curve of the least product.
// Both rise by the same share of their old values, which is the shortest way in the barrier's norm.
MDPCG_INLINE MovedLanes moved(const Variables& v, const Complementarity& c, Index j,
                              const Move& move) {
    const Lanes x = load(&v.amount[j]), z = load(&c.reduced_cost[j]);
    const Lanes new_x = x + move.lengths.primal * load(&c.amount_step[j]);
    const Lanes new_z = z + move.lengths.dual * load(&c.reduced_step[j]);
    const Lanes wanted = min(move.least_product * load(&v.weight[j]), x * z);
    const Lanes lack = if_less(min(new_x, new_z), all(0), x, wanted - new_x * new_z);
    if (!any_positive(lack)) return {new_x, new_z, all(0)};
    // In units of the old product: a - b stays, and a b becomes wanted / (x z).
    const Lanes inverse = inverse_or_zero(x * z), a = new_x * z * inverse;
    const Lanes apart = a - new_z * x * inverse, area = wanted * inverse;
    const Lanes large = 0.5 * (abs(apart) + sqrt(apart * apart + 4 * area)), small = area / large;
    const Lanes amount = if_positive(lack, x * if_positive(apart, large, small), new_x);
    return {amount, if_positive(lack, z * if_positive(apart, small, large), new_z),
            (amount - new_x) * (z + all(move.least_reduced_cost))};
}

inline Moved interior_trial(const Part& part, const Variables& v, const Complementarity& c,
                            const Move& move) {
    Lanes total = all(0), repair = all(0);
    for (auto [j, end] = part.of(v.size()); j < end; j += kLanes) {
        const MovedLanes found = moved(v, c, j, move);
        total += found.amount * found.reduced_cost;
        repair += found.repair;
    }
    return {sum(total), sum(repair)};
}

inline double interior_move(const Part& part, Variables& v, Complementarity& c, const Move& move) {
    Lanes total = all(0);
    for (auto [j, end] = part.of(v.size()); j < end; j += kLanes) {
        const MovedLanes found = moved(v, c, j, move);
        store(&v.amount[j], found.amount);
        store(&c.reduced_cost[j], found.reduced_cost);
        add_to(&v.net_price[j], move.lengths.dual * load(&v.price_step[j]));
        total += found.amount * found.reduced_cost;
    }
    return sum(total);
}

// How variables answer to prices on the Newton route. See `Kernels` for the contracts.

// The positive root x of slope x - barrier / x = net_price, and barrier / x. Neither cancels.
struct Root {
    Lanes amount, reduced_cost;
};

MDPCG_INLINE Root root(const Lanes& slope, const Lanes& barrier, const Lanes& net_price) {
    const Lanes large = 0.5 * (abs(net_price) + sqrt(net_price * net_price + 4 * slope * barrier));
    const Lanes shared = all(1) / (large * slope), small = barrier * (slope * shared);
    return {if_positive(net_price, large * (large * shared), small),
            if_positive(net_price, slope * small, large)};
}

MDPCG_INLINE Lanes curvature_of(const double* slopes, const Variables& v, Smoothing smoothing,
                                Index j) {
    return max(load(slopes + j),
               all(smoothing.proximal_weight) / (all(1) + smoothing.per_size * load(&v.centre[j])));
}

MDPCG_INLINE Root answer(const double* slopes, const Variables& v, Smoothing smoothing, Index j,
                         const Lanes& net_price) {
    const Lanes slope = load(slopes + j), curvature = curvature_of(slopes, v, smoothing, j);
    return root(curvature, smoothing.barrier * load(&v.weight[j]),
                net_price + (curvature - slope) * load(&v.centre[j]));
}

inline Trial slope_loss(const Part& part, const double* slopes, const Variables& v,
                        Smoothing smoothing, double step) {
    Lanes loss = all(0), surprise = all(0);
    for (auto [j, end] = part.of(v.size()); j < end; j += kLanes) {
        const Lanes change = load(&v.price_step[j]);
        const Root there = answer(slopes, v, smoothing, j, load(&v.net_price[j]) + step * change);
        const Lanes moved = there.amount - load(&v.amount[j]);
        const Lanes missed = moved - step * change * load(&v.inverse_hessian[j]);
        loss += moved * change;
        surprise += missed * missed;
    }
    return {sum(loss), sum(surprise)};
}

// An action may take this multiple of its state's predicted mass: enough that no sound step is cut.
inline constexpr double kMostOvershoot = 1.1;

inline double trim_direction(const Part& part, const double* slopes, const Variables& v,
                             Smoothing smoothing, double* cuts, double* extra) {
    Lanes loss = all(0);
    for (Sweep b(part, Sweep::backward); b.advance();) {
        Lanes before = all(0), after = all(0), cut = all(0);
        for (Index j = b.first; j < b.end; j += kLanes) {
            before += load(&v.amount[j]);
            after += load(&v.amount[j]) + load(&v.inverse_hessian[j]) * load(&v.price_step[j]);
            store(extra + j, all(0));
        }
        b.pull(cuts, extra + b.first);
        const Lanes most = kMostOvershoot * max(before, after),
                    spread = smoothing.barrier * inverse_or_zero(most);
        for (Index j = b.first; j < b.end; j += kLanes) {
            const Lanes curvature = curvature_of(slopes, v, smoothing, j),
                        weight = load(&v.weight[j]);
            const Lanes limit = curvature * most -
                                (curvature - load(slopes + j)) * load(&v.centre[j]) -
                                spread * weight;
            const Lanes over =
                load(&v.net_price[j]) + load(&v.price_step[j]) + load(extra + j) - limit;
            cut = if_positive(weight, max(cut, over), cut);
        }
        store(cuts + b.row, cut);
        loss += b.entering() * cut;
        for (Index j = b.first; j < b.end; j += kLanes) {
            const Lanes more = if_positive(load(&v.weight[j]), load(extra + j) - cut, all(0));
            store(extra + j, more);
            loss += load(&v.amount[j]) * more;
        }
    }
    return sum(loss);
}

// The share of D that a step keeps at least. A short step has met kinks, and so keeps more.
inline constexpr double kMemoryOfFullStep = 0.1, kMemoryOfShortStep = 0.5;
// The predicted amount stays within these multiples of the true one. Too low a D overshoots, and
// too high a one is only slow.
inline constexpr double kLeastPrediction = 0.3, kMostPrediction = 1e6;
// Under a sharp smoothing most variables stay on their side of the kink, so D may fall faster. This
// is the share that it keeps, and that the predicted amount keeps of the old one.
inline constexpr double kKeptIfSharp = 0.015;

// `inverse_hessian` is not the exact derivative of x, but the primal-dual one: it uses the x that
// the full linear step predicted. Any positive D gives ascent, and this one halves the steps, since
// it foresees which variables are about to come into use.
inline double move(const Part& part, const double* slopes, Variables& v, Smoothing smoothing,
                   double step) {
    const bool recentre = step >= kLongStep;
    const bool sharp = smoothing.sharp;
    const double of_full_step = sharp ? kKeptIfSharp : kMemoryOfFullStep;
    const double memory = step == 0 ? 0 : step == 1 ? of_full_step : kMemoryOfShortStep;
    const double least_of_old = sharp ? kKeptIfSharp : kLeastKept,
                 most = sharp ? kLargestValue : kMostPrediction;
    Lanes drift = all(0);
    for (auto [j, end] = part.of(v.size()); j < end; j += kLanes) {
        const Lanes change = load(&v.price_step[j]),
                    net_price = load(&v.net_price[j]) + step * change;
        const Lanes old = load(&v.amount[j]), inverse_hessian = load(&v.inverse_hessian[j]),
                    least = kLeastKept * old;
        if (recentre) store(&v.centre[j], max(old + step * inverse_hessian * change, least));
        const Root now = answer(slopes, v, smoothing, j, net_price);
        const Lanes predicted = min(max(max(old + inverse_hessian * change, least_of_old * old),
                                        kLeastPrediction * now.amount),
                                    most * now.amount);
        const Lanes curvature = curvature_of(slopes, v, smoothing, j);
        const Lanes fresh = predicted / (curvature * predicted + now.reduced_cost);
        // A D that falls only gradually keeps a variable from crossing its kink back and forth.
        const Lanes kept = memory * inverse_hessian;
        store(&v.net_price[j], net_price);
        store(&v.amount[j], now.amount);
        store(&v.inverse_hessian[j], if_less(kept * curvature, all(1), max(fresh, kept), fresh));
        const Lanes away = now.amount - load(&v.centre[j]);
        drift += (curvature - load(slopes + j)) * away * away;
    }
    return sum(drift);
}

// `net_price` holds the `empty_q_values`.
MDPCG_INLINE void set_net_prices(const Sweep& b, const Lanes& value, Variables& v) {
    for (Index j = b.first; j < b.end; j += kLanes) {
        store(&v.net_price[j],
              if_positive(load(&v.weight[j]), value - load(&v.net_price[j]), all(-1)));
    }
}

inline void start_values(const Part& part, const double* slopes, const double* charges,
                         Smoothing smoothing, int rounds, Variables& v, double* values) {
    double* q = v.net_price.data();
    for (Sweep b(part, Sweep::backward); b.advance();) {
        Lanes mass = all(0), value = all(kInfinity);
        for (Index j = b.first; j < b.end; j += kLanes) mass += load(&v.amount[j]);
        empty_q_values(b, charges, values, q);
        // At this value one action alone takes the whole mass. The total is convex in the value,
        // so Newton steps from here approach the right one from above.
        const Lanes spread = smoothing.barrier * inverse_or_zero(mass);
        for (Index j = b.first; j < b.end; j += kLanes) {
            const Lanes slope = load(slopes + j), weight = load(&v.weight[j]);
            const Lanes extra = curvature_of(slopes, v, smoothing, j) - slope;
            const Lanes alone =
                load(q + j) + slope * mass + extra * (mass - load(&v.centre[j])) - spread * weight;
            value = if_positive(weight, min(value, alone), value);
        }
        value = if_less(value, all(kInfinity), value, all(0));
        for (int round = 0; round < rounds; ++round) {
            Lanes taken = all(0), inverse_hessian = all(0);
            for (Index j = b.first; j < b.end; j += kLanes) {
                const Lanes net_price =
                    if_positive(load(&v.weight[j]), value - load(q + j), all(-1));
                const Root r = answer(slopes, v, smoothing, j, net_price);
                const Lanes curvature = curvature_of(slopes, v, smoothing, j);
                taken += r.amount;
                inverse_hessian += r.amount / (curvature * r.amount + r.reduced_cost);
            }
            value = value - (taken - mass) * inverse_or_zero(inverse_hessian);
        }
        store(values + b.row, value);
        set_net_prices(b, value, v);
    }
}

inline void predict_values(const Part& part, const double* charges, Variables& v, double* values) {
    for (Sweep b(part, Sweep::backward); b.advance();) {
        Lanes spread = all(0), total = all(0);
        for (Index j = b.first; j < b.end; j += kLanes) {
            spread += load(&v.inverse_hessian[j]);
            total += load(&v.inverse_hessian[j]) * load(&v.net_price[j]);
        }
        empty_q_values(b, charges, values, v.net_price.data());
        for (Index j = b.first; j < b.end; j += kLanes)
            total += load(&v.inverse_hessian[j]) * load(&v.net_price[j]);
        const Lanes value = if_positive(spread, total / spread, load(values + b.row));
        store(values + b.row, value);
        set_net_prices(b, value, v);
    }
}

inline void recompute_net_prices(const Part& part, const double* charges, const double* values,
                                 Variables& v) {
    double* q = v.net_price.data();
    for (Sweep b(part, Sweep::backward); b.advance();) {
        empty_q_values(b, charges, values, q);
        set_net_prices(b, load(values + b.row), v);
    }
}

// How variables with affine costs answer to prices. See `Kernels` for the contracts.

inline CostTotals marginal(const Part& part, const Costs& costs, const double* surcharge,
                           const double* flow, double* unit_cost) {
    Lanes rising = all(0), fixed = all(0), absolute = all(0);
    for (auto [j, end] = part.of(costs.size()); j < end; j += kLanes) {
        const Lanes y = load(flow + j), crowding = load(&costs.slope[j]) * y;
        const Lanes intercept = load(&costs.intercept[j]), base = intercept + load(surcharge + j);
        store(unit_cost + j, base + crowding);
        rising += crowding * y;
        fixed += intercept * y;
        absolute += abs(base) * y;
    }
    return {sum(fixed) + sum(rising) / 2, sum(fixed) + sum(rising), sum(absolute) + sum(rising)};
}

inline Segment segment(const Part& part, const Costs& costs, const double* surcharge,
                       const double* from, const double* to) {
    Lanes descent = all(0), curvature = all(0);
    for (auto [j, end] = part.of(costs.size()); j < end; j += kLanes) {
        const Lanes y = load(from + j), back = y - load(to + j), slope = load(&costs.slope[j]);
        descent += back * (slope * y + load(&costs.intercept[j]) + load(surcharge + j));
        curvature += slope * back * back;
    }
    return {sum(descent), sum(curvature)};
}

// The positive root x of slope x - barrier / x = drive, and barrier / x. Neither cancels.
struct Root {
    Lanes amount, reduced_cost;
};

MDPCG_INLINE Root root(const Lanes& slope, const Lanes& barrier, const Lanes& net_price) {
    const Lanes large = 0.5 * (abs(net_price) + sqrt(net_price * net_price + 4 * slope * barrier));
    const Lanes shared = all(1) / (large * slope), small = barrier * (slope * shared);
    return {if_positive(net_price, large * (large * shared), small),
            if_positive(net_price, slope * small, large)};
}

MDPCG_INLINE Lanes curvature_of(const Costs& costs, const Variables& v, Smoothing smoothing,
                                Index j) {
    return max(load(&costs.slope[j]),
               all(smoothing.proximal_weight) / (all(1) + smoothing.per_size * load(&v.centre[j])));
}

MDPCG_INLINE Root answer(const Costs& costs, const Variables& v, Smoothing smoothing, Index j,
                         const Lanes& net_price) {
    const Lanes slope = load(&costs.slope[j]), curvature = curvature_of(costs, v, smoothing, j);
    return root(curvature, smoothing.barrier * load(&v.weight[j]),
                net_price + (curvature - slope) * load(&v.centre[j]));
}

inline double slope_loss(const Part& part, const Costs& costs, const Variables& v,
                         Smoothing smoothing, double step) {
    Lanes total = all(0);
    for (auto [j, end] = part.of(v.size()); j < end; j += kLanes) {
        const Lanes change = load(&v.price_step[j]);
        const Root there = answer(costs, v, smoothing, j, load(&v.net_price[j]) + step * change);
        total += (there.amount - load(&v.amount[j])) * change;
    }
    return sum(total);
}

inline double trim_direction(const Part& part, const Costs& costs, const Variables& v,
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
        const Lanes most = 1.1 * max(before, after),
                    spread = smoothing.barrier * inverse_or_zero(most);
        for (Index j = b.first; j < b.end; j += kLanes) {
            const Lanes curvature = curvature_of(costs, v, smoothing, j),
                        weight = load(&v.weight[j]);
            const Lanes limit = curvature * most -
                                (curvature - load(&costs.slope[j])) * load(&v.centre[j]) -
                                spread * weight;
            const Lanes over =
                load(&v.net_price[j]) + load(&v.price_step[j]) + load(extra + j) - limit;
            cut = if_positive(weight, max(cut, over), cut);
        }
        store(cuts + b.row, cut);
        if (b.stage == 0) loss += load(&part.network.initial()[b.row]) * cut;
        for (Index j = b.first; j < b.end; j += kLanes) {
            const Lanes more = if_positive(load(&v.weight[j]), load(extra + j) - cut, all(0));
            store(extra + j, more);
            loss += load(&v.amount[j]) * more;
        }
    }
    return sum(loss);
}

// `inverse_hessian` is not the exact derivative of x, but the primal-dual one: it uses the x that
// the full linear step predicted. Any positive D gives ascent, and this one halves the steps, since
// it foresees which variables are about to come into use.
inline double move(const Part& part, const Costs& costs, Variables& v, Smoothing smoothing,
                   double step) {
    const bool recentre = step >= kLongStep;
    const double memory = step == 0 ? 0 : step == 1 ? 0.1 : 0.5;
    Lanes drift = all(0);
    for (auto [j, end] = part.of(v.size()); j < end; j += kLanes) {
        const Lanes change = load(&v.price_step[j]),
                    net_price = load(&v.net_price[j]) + step * change;
        const Lanes old = load(&v.amount[j]), inverse_hessian = load(&v.inverse_hessian[j]),
                    least = 0.1 * old;
        if (recentre) store(&v.centre[j], max(old + step * inverse_hessian * change, least));
        const Root now = answer(costs, v, smoothing, j, net_price);
        const Lanes predicted = min(
            max(max(old + inverse_hessian * change, least), 0.3 * now.amount), 1e6 * now.amount);
        const Lanes curvature = curvature_of(costs, v, smoothing, j);
        const Lanes fresh = predicted / (curvature * predicted + now.reduced_cost);
        // A D that falls only gradually keeps a variable from crossing its kink back and forth.
        const Lanes kept = memory * inverse_hessian;
        store(&v.net_price[j], net_price);
        store(&v.amount[j], now.amount);
        store(&v.inverse_hessian[j], if_less(kept * curvature, all(1), max(fresh, kept), fresh));
        const Lanes away = now.amount - load(&v.centre[j]);
        drift += (curvature - load(&costs.slope[j])) * away * away;
    }
    return sum(drift);
}

// The Q-values that the block's pairs have when nobody takes them.
MDPCG_INLINE void empty_q_values(const Sweep& b, const Costs& costs, const double* surcharge,
                                 const double* values, double* q) {
    for (Index j = b.first; j < b.end; j += kLanes) {
        store(q + j, load(&costs.intercept[j]) + load(surcharge + j));
    }
    b.pull(values, q + b.first);
}

// `net_price` holds those Q-values.
MDPCG_INLINE void set_net_prices(const Sweep& b, const Lanes& value, Variables& v) {
    for (Index j = b.first; j < b.end; j += kLanes) {
        store(&v.net_price[j],
              if_positive(load(&v.weight[j]), value - load(&v.net_price[j]), all(-1)));
    }
}

inline void start_values(const Part& part, const Costs& costs, const double* surcharge,
                         Smoothing smoothing, int rounds, Variables& v, double* values) {
    double* q = v.net_price.data();
    for (Sweep b(part, Sweep::backward); b.advance();) {
        Lanes mass = all(0), value = all(kInfinity);
        for (Index j = b.first; j < b.end; j += kLanes) mass += load(&v.amount[j]);
        empty_q_values(b, costs, surcharge, values, q);
        // At this value one action alone takes the whole mass. The total is convex in the value,
        // so Newton steps from here approach the right one from above.
        const Lanes spread = smoothing.barrier * inverse_or_zero(mass);
        for (Index j = b.first; j < b.end; j += kLanes) {
            const Lanes slope = load(&costs.slope[j]), weight = load(&v.weight[j]);
            const Lanes extra = curvature_of(costs, v, smoothing, j) - slope;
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
                const Root r = answer(costs, v, smoothing, j, net_price);
                const Lanes curvature = curvature_of(costs, v, smoothing, j);
                taken += r.amount;
                inverse_hessian += r.amount / (curvature * r.amount + r.reduced_cost);
            }
            value = value - (taken - mass) * inverse_or_zero(inverse_hessian);
        }
        store(values + b.row, value);
        set_net_prices(b, value, v);
    }
}

inline void recompute_net_prices(const Part& part, const Costs& costs, const double* surcharge,
                                 const double* values, Variables& v) {
    double* q = v.net_price.data();
    for (Sweep b(part, Sweep::backward); b.advance();) {
        empty_q_values(b, costs, surcharge, values, q);
        set_net_prices(b, load(values + b.row), v);
    }
}

inline void read_flow(const Part& part, const Costs& costs, const Variables& v, Smoothing smoothing,
                      double* flow) {
    for (Sweep b(part, Sweep::forward); b.advance();) {
        Lanes largest = all(0);
        for (Index j = b.first; j < b.end; j += kLanes) largest = max(largest, load(&v.amount[j]));
        for (Index j = b.first; j < b.end; j += kLanes) {
            const Lanes x = load(&v.amount[j]);
            const Lanes curvature = max(load(&costs.slope[j]), all(smoothing.proximal_weight));
            const Lanes if_trace = if_less(x, 0.01 * largest, all(0), x);
            store(flow + j,
                  if_less(curvature * x * x, smoothing.barrier * load(&v.weight[j]), if_trace, x));
        }
        split_and_send(b, flow);
    }
}

inline GapTerms duality_gap(const Part& part, const Costs& costs, const double* surcharge,
                            const double* flow, double proximal_weight, double* values, double* q) {
    const double* room = part.network.room().data();
    Lanes gap = all(0), magnitude = all(0);
    for (Sweep b(part, Sweep::backward); b.advance();) {
        empty_q_values(b, costs, surcharge, values, q);
        // A nearly flat cost has a huge conjugate above its own level, so lower the value to that.
        Lanes value = load(values + b.row), mass = all(0);
        for (Index j = b.first; j < b.end; j += kLanes) mass += load(flow + j);
        for (Index j = b.first; j < b.end; j += kLanes) {
            const Lanes slope = load(&costs.slope[j]), level = load(q + j) + slope * load(flow + j);
            const Lanes lowered =
                if_less(slope, all(proximal_weight),
                        if_less(level + slope * mass, value, level, value), value);
            value = if_positive(load(room + j), lowered, value);
        }
        store(values + b.row, value);
        for (Index j = b.first; j < b.end; j += kLanes) {
            const Lanes y = load(flow + j), slope = load(&costs.slope[j]);
            const Lanes net_price = value - load(q + j), excess = slope * y - net_price;
            const Lanes term = if_positive(net_price, 0.5 * excess * excess / slope,
                                           y * (0.5 * slope * y - net_price));
            gap += if_positive(load(room + j), term, all(0));
            magnitude += y * abs(value);
        }
    }
    return {sum(gap), sum(magnitude)};
}

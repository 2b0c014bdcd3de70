// What flows cost, and how far they are from the least. See `Kernels` for the contracts.

MDPCG_INLINE Lanes surcharge_of(FixedCosts fixed, Index j) {
    return fixed.surcharge ? load(fixed.surcharge + j) : all(0);
}

inline CostTotals marginal(const Part& part, const double* slopes, FixedCosts costs,
                           const double* flow, double* unit_cost) {
    Lanes rising = all(0), fixed = all(0), absolute = all(0);
    for (auto [j, end] = part.of(part.network.slots()); j < end; j += kLanes) {
        const Lanes y = load(flow + j), crowding = load(slopes + j) * y;
        const Lanes intercept = load(costs.intercept + j),
                    base = intercept + surcharge_of(costs, j);
        store(unit_cost + j, base + crowding);
        rising += crowding * y;
        fixed += intercept * y;
        absolute += abs(base) * y;
    }
    return {sum(fixed) + sum(rising) / 2, sum(fixed) + sum(rising), sum(absolute), sum(rising)};
}

inline Segment segment(const Part& part, const double* slopes, FixedCosts costs, const double* from,
                       const double* to) {
    Lanes descent = all(0), curvature = all(0);
    for (auto [j, end] = part.of(part.network.slots()); j < end; j += kLanes) {
        const Lanes y = load(from + j), back = y - load(to + j), slope = load(slopes + j);
        descent += back * (slope * y + load(costs.intercept + j) + surcharge_of(costs, j));
        curvature += slope * back * back;
    }
    return {sum(descent), sum(curvature)};
}

inline Range add_fixed_costs(const Network& network, Index stage, FixedCosts costs, double* total) {
    const double* room = network.room().data();
    const Index width = network.layout().slots();
    Lanes low = all(kInfinity), minus_high = low;
    for (Index j = stage * width; j < (stage + 1) * width; j += kLanes) {
        const Lanes cost = load(costs.intercept + j) + surcharge_of(costs, j);
        store(total + j, cost);
        low = if_positive(load(room + j), min(low, cost), low);
        minus_high = if_positive(load(room + j), min(minus_high, all(0) - cost), minus_high);
    }
    return {least(low), -least(minus_high)};
}

// Takes each state's least cost off its live slots, and clears the others.
MDPCG_INLINE Lanes take_least(const Sweep& b, const double* room, double* costs) {
    Lanes found = all(kInfinity);
    for (Index j = b.first; j < b.end; j += kLanes) {
        found = if_positive(load(room + j), min(found, load(costs + j)), found);
    }
    found = if_less(found, all(kInfinity), found, all(0));
    for (Index j = b.first; j < b.end; j += kLanes) {
        store(costs + j, if_positive(load(room + j), load(costs + j) - found, all(0)));
    }
    return found;
}

// An advantage under this share of the numbers that it came from may be a tie.
inline constexpr double kTie = 64 * kRounding;

inline Least remove_unavoidable(const Part& part, const double* slopes, const double* offsets,
                                double* costs, double* values) {
    const double *room = part.network.room().data(), flow = part.network.typical_flow();
    Lanes lowest = all(kInfinity);
    for (Sweep b(part, Sweep::backward); b.advance();) {
        const Lanes now = take_least(b, room, costs);
        b.pull(values, costs + b.first);
        const Lanes later = take_least(b, room, costs), tie = kTie * (abs(now) + abs(later));
        store(values + b.row, (now - all(offsets[b.stage])) + later);
        for (Index j = b.first; j < b.end; j += kLanes) {
            const Lanes advantage = if_less(tie, load(costs + j), load(costs + j), all(0));
            const Lanes level = advantage + flow * load(slopes + j);
            lowest = if_positive(min(level, load(room + j)), min(lowest, level), lowest);
        }
    }
    return {least(lowest)};
}

inline double absolute_fixed_cost(const Part& part, FixedCosts costs, const double* flow) {
    Lanes total = all(0);
    for (auto [j, end] = part.of(part.network.slots()); j < end; j += kLanes) {
        total += abs(load(costs.intercept + j) + surcharge_of(costs, j)) * load(flow + j);
    }
    return sum(total);
}

// The Q-values that the block's pairs have when nobody takes them.
MDPCG_INLINE void empty_q_values(const Sweep& b, const double* charges, const double* values,
                                 double* q) {
    for (Index j = b.first; j < b.end; j += kLanes) store(q + j, load(charges + j));
    b.pull(values, q + b.first);
}

// An action with more than this share of its state's largest is no trace, however few are there.
inline constexpr double kLargestTrace = 0.01;

inline void read_flow(const Part& part, const double* slopes, const Variables& v,
                      Smoothing smoothing, double* flow) {
    for (Sweep b(part, Sweep::forward); b.advance();) {
        Lanes largest = all(0);
        for (Index j = b.first; j < b.end; j += kLanes) largest = max(largest, load(&v.amount[j]));
        for (Index j = b.first; j < b.end; j += kLanes) {
            const Lanes x = load(&v.amount[j]);
            const Lanes curvature = max(load(slopes + j), all(smoothing.proximal_weight));
            const Lanes if_trace = if_less(x, kLargestTrace * largest, all(0), x);
            store(flow + j,
                  if_less(curvature * x * x, smoothing.barrier * load(&v.weight[j]), if_trace, x));
        }
        split_and_send(b, flow);
    }
}

inline GapTerms duality_gap(const Part& part, const double* slopes, const double* charges,
                            const double* flow, double flat_slope, const double* removed,
                            double* values, double* q) {
    const double* room = part.network.room().data();
    Lanes gap = all(0), magnitude = all(0);
    for (Sweep b(part, Sweep::backward); b.advance();) {
        empty_q_values(b, charges, values, q);
        // A nearly flat cost has a huge conjugate above its own level, so lower the value to that.
        Lanes value = load(values + b.row), mass = all(0);
        for (Index j = b.first; j < b.end; j += kLanes) mass += load(flow + j);
        for (Index j = b.first; j < b.end; j += kLanes) {
            const Lanes slope = load(slopes + j), level = load(q + j) + slope * load(flow + j);
            const Lanes lowered = if_less(
                slope, all(flat_slope), if_less(level + slope * mass, value, level, value), value);
            value = if_positive(load(room + j), lowered, value);
        }
        store(values + b.row, value);
        for (Index j = b.first; j < b.end; j += kLanes) {
            const Lanes y = load(flow + j), slope = load(slopes + j);
            const Lanes net_price = value - load(q + j), excess = slope * y - net_price;
            const Lanes term = if_positive(net_price, 0.5 * excess * excess / slope,
                                           y * (0.5 * slope * y - net_price));
            gap += if_positive(load(room + j), term, all(0));
        }
        magnitude += mass * max(abs(value), abs(load(removed + b.row)));
    }
    return {sum(gap), sum(magnitude)};
}

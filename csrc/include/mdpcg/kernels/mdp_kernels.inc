// Backward dynamic programming and flow propagation. See `Kernels` for the contracts.

inline double bellman(const Part& part, double* q, double* values) {
    const double* room = part.network.room().data();
    for (Sweep b(part, Sweep::backward); b.advance();) {
        b.pull(values, q + b.first);
        Lanes best = all(kInfinity);
        for (Index j = b.first; j < b.end; j += kLanes) {
            const Lanes value = if_less(load(room + j), all(0), all(kInfinity), load(q + j));
            store(q + j, value);
            best = min(best, value);
        }
        // Zero, not infinity, at a dead end: padded links would multiply it by zero.
        store(values + b.row, if_less(best, all(kInfinity), best, all(0)));
    }
    const Vector& entering = part.network.entering();
    Lanes total = all(0);
    for (auto [i, end] = part.of(length(entering)); i < end; i += kLanes) {
        total += load(&entering[i]) * load(values + i);
    }
    return sum(total);
}

// An action this many temperatures above the best is lost in the rounding of their sum.
inline constexpr double kNegligibleLogit = 40;

inline void soft_backup(const Part& part, const double* temperatures, const double* costs,
                        const double* values, double* q, double* least_values) {
    const double* room = part.network.room().data();
    for (Sweep b(part, Sweep::backward); b.advance();) {
        Lanes most_room = all(0), best = all(kInfinity);
        for (Index j = b.first; j < b.end; j += kLanes) {
            store(q + j, load(costs + j));
            most_room = max(most_room, load(room + j));
        }
        b.pull(values, q + b.first);
        for (Index j = b.first; j < b.end; j += kLanes) {
            const Lanes open = if_less(load(room + j), all(0), all(kInfinity), load(q + j));
            const Lanes live = if_positive(load(room + j), load(q + j), all(kInfinity));
            store(q + j, if_positive(most_room, live, open));
            best = min(best, load(q + j));
        }
        store(least_values + b.row, if_less(best, all(kInfinity), best, all(0)));
        for (Index lane = 0; temperatures && lane < kLanes; ++lane) {
            const double t = temperatures[b.row + lane];
            double &value = least_values[b.row + lane], total = 0;
            for (Index j = b.first + lane; t > 0 && j < b.end; j += kLanes) {
                const double logit = (q[j] - value) / t;
                total += logit < kNegligibleLogit ? std::exp(-logit) : 0;
            }
            if (total > 0) value -= t * std::log(total);
        }
    }
}

inline void advantages(const Part& part, const double* policy, double* q, double* values) {
    for (Sweep b(part, Sweep::backward); b.advance();) {
        b.pull(values, q + b.first);
        Lanes mean = all(0);
        for (Index j = b.first; j < b.end; j += kLanes) mean += load(policy + j) * load(q + j);
        store(values + b.row, mean);
        for (Index j = b.first; j < b.end; j += kLanes) store(q + j, load(q + j) - mean);
    }
}

MDPCG_INLINE void split_and_send(const Sweep& b, double* flow) {
    Lanes total = all(0);
    for (Index j = b.first; j < b.end; j += kLanes) total += load(flow + j);
    const Lanes factor = if_positive(total, b.arrived_mass() / total, all(0));
    for (Index j = b.first; j < b.end; j += kLanes) store(flow + j, factor * load(flow + j));
    b.push(flow + b.first);
}

inline void propagate(const Part& part, double* flow) {
    for (Sweep b(part, Sweep::forward); b.advance();) split_and_send(b, flow);
}

inline void propagate_best(const Part& part, const double* values, double* flow) {
    for (Sweep b(part, Sweep::forward); b.advance();) {
        const Lanes best = load(values + b.row);
        Lanes left = b.arrived_mass();
        for (Index j = b.first; j < b.end; j += kLanes) {
            const Lanes taken = if_less(best, load(flow + j), all(0), left);
            store(flow + j, taken);
            left = left - taken;
        }
        b.push<PushFew>(flow + b.first);
    }
}

inline void combine(const Part& part, Index count, double a, const double* x, double b, double* y) {
    for (auto [i, end] = part.of(count); i < end; i += kLanes) {
        store(y + i, a * load(x + i) + b * load(y + i));
    }
}

// Backward dynamic programming and flow propagation. See `Kernels` for the contracts.

inline double bellman(const Graph& graph, double* q, double* values) {
    const double* room = graph.network.room().data();
    for (Sweep b(graph, Sweep::backward); b.advance();) {
        b.pull(values, q);
        Lanes best = all(kInfinity);
        for (Index j = b.first; j < b.end; j += kLanes) {
            const Lanes value = if_less(load(room + j), all(0), all(kInfinity), load(q + j));
            store(q + j, value);
            best = min(best, value);
        }
        // Zero, not infinity, at a dead end: padded links would multiply it by zero.
        store(values + b.row, if_less(best, all(kInfinity), best, all(0)));
    }
    const Vector& initial = graph.network.initial();
    Lanes total = all(0);
    for (Index i = 0; i < length(initial); i += kLanes) {
        total += load(&initial[i]) * load(values + i);
    }
    return sum(total);
}

inline void advantages(const Graph& graph, const double* policy, double* q, double* values) {
    for (Sweep b(graph, Sweep::backward); b.advance();) {
        b.pull(values, q);
        Lanes mean = all(0);
        for (Index j = b.first; j < b.end; j += kLanes) mean += load(policy + j) * load(q + j);
        store(values + b.row, mean);
        for (Index j = b.first; j < b.end; j += kLanes) store(q + j, load(q + j) - mean);
    }
}

MDPCG_INLINE void split_and_send(const Block& b, double* flow, double* mass) {
    Lanes total = all(0);
    for (Index j = b.first; j < b.end; j += kLanes) total += load(flow + j);
    const Lanes factor = if_positive(total, load(mass + b.row) / total, all(0));
    for (Index j = b.first; j < b.end; j += kLanes) store(flow + j, factor * load(flow + j));
    b.push(flow, mass);
}

inline void propagate(const Graph& graph, double* flow, double* mass) {
    seed(graph, 1, mass);
    for (Sweep b(graph, Sweep::forward); b.advance();) split_and_send(b, flow, mass);
}

inline void propagate_best(const Graph& graph, const double* values, double* flow, double* mass) {
    seed(graph, 1, mass);
    for (Sweep b(graph, Sweep::forward); b.advance();) {
        const Lanes best = load(values + b.row);
        Lanes left = load(mass + b.row);
        for (Index j = b.first; j < b.end; j += kLanes) {
            const Lanes taken = if_less(best, load(flow + j), all(0), left);
            store(flow + j, taken);
            left = left - taken;
        }
        b.push(flow, mass);
    }
}

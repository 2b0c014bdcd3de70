// The sweeps of the preconditioned Newton system. `NewtonSystem` explains the algebra.

inline void factor(const Graph& graph, const double* flow, const double* give, double* pivot,
                   double* residual, double* work) {
    seed(graph, 0, pivot);
    seed(graph, 1, residual);
    for (Sweep b(graph, Sweep::forward); b.advance();) {
        Lanes diagonal = load(pivot + b.row), unspent = load(residual + b.row);
        for (Index j = b.first; j < b.end; j += kLanes) {
            diagonal += load(give + j);
            unspent = unspent - load(flow + j);
        }
        const Lanes inverse = inverse_or_zero(diagonal), solved = unspent * inverse;
        store(pivot + b.row, diagonal);
        store(residual + b.row, solved);
        for (Index j = b.first; j < b.end; j += kLanes) {
            store(work + j, load(flow + j) + load(give + j) * solved);
        }
        b.push_fill(give, inverse, pivot);
        b.push(work, residual);
    }
}

inline double sweep_back(const Graph& graph, const double* give, const double* pivot,
                         const double* search, double* rows, double* slots) {
    Lanes energy = all(0);
    for (Sweep b(graph, Sweep::backward); b.advance();) {
        const Lanes inverse = inverse_or_zero(load(pivot + b.row));
        b.clear(slots);
        b.pull(rows, slots);
        Lanes ahead = all(0);
        for (Index j = b.first; j < b.end; j += kLanes) ahead += load(give + j) * load(slots + j);
        const Lanes value = load(search + b.row) + ahead * inverse;
        store(rows + b.row, value);
        for (Index j = b.first; j < b.end; j += kLanes) {
            const Lanes change = if_positive(load(give + j), value - load(slots + j), all(0));
            store(slots + j, change);
            energy += load(give + j) * change * change;
        }
    }
    return sum(energy);
}

inline double sweep_forth(const Graph& graph, const double* give, const double* pivot, double step,
                          double* slots, double* total, double* inflow, double* residual) {
    seed(graph, 0, inflow);
    Lanes norm = all(0);
    for (Sweep b(graph, Sweep::forward); b.advance();) {
        Lanes image = load(inflow + b.row);
        for (Index j = b.first; j < b.end; j += kLanes) image += load(give + j) * load(slots + j);
        image = image * inverse_or_zero(load(pivot + b.row));
        for (Index j = b.first; j < b.end; j += kLanes) {
            store(total + j, load(total + j) + step * load(slots + j));
            store(slots + j, load(give + j) * (image - load(slots + j)));
        }
        b.push(slots, inflow);
        const Lanes left = load(residual + b.row) - step * image;
        store(residual + b.row, left);
        norm += load(pivot + b.row) * left * left;
    }
    return sum(norm);
}

inline void combine(Index count, double a, const double* x, double b, double* y) {
    for (Index i = 0; i < count; i += kLanes) store(y + i, a * load(x + i) + b * load(y + i));
}

inline double weighted_squares(Index count, const double* weight, const double* x) {
    Lanes total = all(0);
    for (Index i = 0; i < count; i += kLanes) total += load(weight + i) * load(x + i) * load(x + i);
    return sum(total);
}

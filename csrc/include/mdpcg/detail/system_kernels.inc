// The sweeps of the preconditioned Newton system. `NewtonSystem` explains the algebra.

inline double factor(const Graph& graph, Variables& flows, StateTerms& states, double* pivot,
                     double* residual, double* work) {
    const double *flow = flows.amount.data(), *give = flows.give.data();
    seed(graph, 0, pivot);
    seed(graph, 1, residual);
    Lanes ascent = all(0);
    for (Sweep b(graph, Sweep::forward); b.advance();) {
        Lanes spread = all(0), mass = all(0), passed = all(1), absorbed = all(0), price = all(0);
        for (Index j = b.first; j < b.end; j += kLanes) {
            spread += load(give + j);
            mass += load(flow + j);
        }
        if (!states.empty()) {
            const Lanes steepness = load(&states.steepness[b.row]);
            const Lanes supply = load(&states.supply[b.row]);
            passed = all(1) / (all(1) + steepness * spread);
            absorbed = steepness * passed;
            price = absorbed * (mass - supply);
            ascent += price * (mass - supply);
            mass = passed * mass + absorbed * spread * supply;
            store(&states.passed[b.row], passed);
            store(&states.change[b.row], price);
        }
        const Lanes diagonal = load(pivot + b.row) + passed * spread;
        const Lanes inverse = inverse_or_zero(diagonal);
        const Lanes solved = (load(residual + b.row) - mass) * inverse;
        store(pivot + b.row, diagonal);
        store(residual + b.row, solved);
        for (Index j = b.first; j < b.end; j += kLanes) {
            store(work + j, load(flow + j) + load(give + j) * (passed * solved - price));
            store(&flows.change[j], if_positive(load(give + j), all(0) - price, all(0)));
        }
        b.push_fill(give, absorbed + passed * inverse * passed, pivot);
        b.push(work, residual);
    }
    return sum(ascent);
}

inline double sweep_back(const Graph& graph, const double* give, StateTerms& states,
                         const double* pivot, const double* search, double* rows, double* slots) {
    const bool priced = !states.empty();
    Lanes energy = all(0);
    for (Sweep b(graph, Sweep::backward); b.advance();) {
        const Lanes passed = priced ? load(&states.passed[b.row]) : all(1);
        const Lanes inverse = passed * inverse_or_zero(load(pivot + b.row));
        b.clear(slots);
        b.pull(rows, slots);
        Lanes ahead = all(0);
        for (Index j = b.first; j < b.end; j += kLanes) ahead += load(give + j) * load(slots + j);
        Lanes value = load(search + b.row) + ahead * inverse;
        store(rows + b.row, value);
        if (priced) {
            Lanes spread = all(0);
            for (Index j = b.first; j < b.end; j += kLanes) spread += load(give + j);
            const Lanes steepness = load(&states.steepness[b.row]);
            const Lanes moved = passed * (spread * value - ahead);
            store(&states.moved[b.row], moved);
            energy += steepness * moved * moved;
            value = passed * (value + steepness * ahead);
        }
        for (Index j = b.first; j < b.end; j += kLanes) {
            const Lanes change = if_positive(load(give + j), value - load(slots + j), all(0));
            store(slots + j, change);
            energy += load(give + j) * change * change;
        }
    }
    return sum(energy);
}

inline double sweep_forth(const Graph& graph, const double* give, StateTerms& states,
                          const double* pivot, double step, double* slots, double* total,
                          double* inflow, double* residual) {
    const bool priced = !states.empty();
    seed(graph, 0, inflow);
    Lanes norm = all(0);
    for (Sweep b(graph, Sweep::forward); b.advance();) {
        Lanes moved = all(0);
        if (priced) {
            moved = load(&states.moved[b.row]);
            store(&states.change[b.row],
                  load(&states.change[b.row]) + step * load(&states.steepness[b.row]) * moved);
        } else {
            for (Index j = b.first; j < b.end; j += kLanes)
                moved += load(give + j) * load(slots + j);
        }
        const Lanes image = (load(inflow + b.row) + moved) * inverse_or_zero(load(pivot + b.row));
        const Lanes felt = priced ? load(&states.passed[b.row]) * image : image;
        for (Index j = b.first; j < b.end; j += kLanes) {
            store(total + j, load(total + j) + step * load(slots + j));
            store(slots + j, load(give + j) * (felt - load(slots + j)));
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

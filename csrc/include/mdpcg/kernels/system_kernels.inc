// The sweeps of the Newton system. `ConjugateGradients` explains the algebra of the first three.

inline Factored factor(const Part& part, const LinearResponse& flows, NewtonSystem& system,
                       Krylov& k) {
    const double *flow = flows.amount.data(), *inverse_hessian = flows.inverse_hessian.data();
    double* change = flows.price_step.data();
    StageSum stage_mass(part, 0), stage_response(part, 1);
    Lanes ascent = all(0), norm = all(0);
    for (Sweep b(part, Sweep::forward, part.side); b.advance();) {
        Lanes spread = all(0), mass = all(0), passed = all(1), absorbed = all(0), price = all(0);
        for (Index j = b.first; j < b.end; j += kLanes) {
            spread += load(inverse_hessian + j);
            mass += load(flow + j);
        }
        if (system.prices_states()) {
            const Lanes price_slope = load(&system.price_slope[b.row]);
            const Lanes supply = load(&system.supply[b.row]);
            passed = all(1) / (all(1) + price_slope * spread);
            absorbed = price_slope * passed;
            price = absorbed * (mass - supply);
            ascent += price * (mass - supply);
            mass = passed * mass + absorbed * spread * supply;
            store(&k.passed[b.row], passed);
            store(&system.state_step[b.row], price);
        }
        stage_mass.add(b, mass);
        stage_response.add(b, passed * spread);
        Lanes inflow, fill;
        b.arrived_with_fill(inflow, fill);
        const Lanes pivot = fill + passed * spread, inverse = inverse_or_zero(pivot);
        const Lanes solved = (inflow - mass) * inverse;
        store(&k.pivot[b.row], pivot);
        store(&k.inverse_pivot[b.row], inverse);
        store(&k.residual[b.row], solved);
        store(&system.row_step[b.row], all(0));
        double* sent = b.scratch();
        for (Index j = b.first; j < b.end; j += kLanes, sent += kLanes) {
            store(sent, load(flow + j) + load(inverse_hessian + j) * (passed * solved - price));
            store(change + j, if_positive(load(inverse_hessian + j), all(0) - price, all(0)));
        }
        b.push_with_fill(b.scratch(), inverse_hessian + b.first,
                         absorbed + passed * inverse * passed);
        norm += pivot * solved * solved;
    }
    collect_aside(part, k.residual.data(), k.pivot.data());
    return {sum(ascent), sum(norm)};
}

inline double sweep_backward(const Part& part, const LinearResponse& flows,
                             const NewtonSystem& system, Krylov& k) {
    const double* inverse_hessian = flows.inverse_hessian.data();
    double *slots = k.slots.data(), *rows = k.rows.data();
    const double *search = k.search.data(), *lift = search + k.first_stage,
                 *inverse_pivot = k.inverse_pivot.data();
    const bool priced = system.prices_states();
    Lanes energy = all(0);
    for (Sweep b(part, Sweep::backward, part.side); b.advance();) {
        double* const own = b.scratch();
        const Index count = b.end - b.first;
        for (Index j = 0; j < count; j += kLanes) store(own + j, all(0));
        b.pull(rows, own);
        Lanes ahead = all(0), spread = all(0);
        for (Index j = 0; j < count; j += kLanes) {
            ahead += load(inverse_hessian + b.first + j) * load(own + j);
            spread += load(inverse_hessian + b.first + j);
        }
        const Lanes passed = priced ? load(&k.passed[b.row]) : all(1);
        Lanes value = load(search + b.row) + ahead * (passed * load(inverse_pivot + b.row));
        store(rows + b.row, value);
        value += all(lift[b.stage]);
        if (priced) {
            const Lanes price_slope = load(&system.price_slope[b.row]);
            const Lanes moved = passed * (spread * value - ahead);
            store(&k.moved[b.row], moved);
            energy += price_slope * moved * moved;
            value = passed * (value + price_slope * ahead);
        }
        Lanes squares = all(0);
        for (Index j = 0; j < count; j += kLanes) {
            const Lanes own_inverse_hessian = load(inverse_hessian + b.first + j);
            const Lanes change = if_positive(own_inverse_hessian, value - load(own + j), all(0));
            store(slots + b.first + j, change);
            squares += own_inverse_hessian * change * change;
        }
        energy += squares;
    }
    return sum(energy);
}

inline double sweep_forward(const Part& part, const LinearResponse& flows, NewtonSystem& system,
                            Krylov& k, double step) {
    const double *inverse_hessian = flows.inverse_hessian.data(), *slots = k.slots.data(),
                 *rows = k.rows.data();
    const double *pivot = k.pivot.data(), *inverse_pivot = k.inverse_pivot.data();
    double *total = flows.price_step.data(), *residual = k.residual.data();
    double* direction = system.row_step.data();
    const bool priced = system.prices_states();
    StageSum stage_moved(part, 0);
    Lanes norm = all(0);
    for (Sweep b(part, Sweep::forward, part.side); b.advance();) {
        Lanes moved = all(0);
        if (priced) {
            moved = load(&k.moved[b.row]);
            add_to(&system.state_step[b.row], step * load(&system.price_slope[b.row]) * moved);
        } else {
            for (Index j = b.first; j < b.end; j += kLanes)
                moved += load(inverse_hessian + j) * load(slots + j);
        }
        stage_moved.add(b, moved);
        const Lanes image = (b.arrived() + moved) * load(inverse_pivot + b.row);
        const Lanes felt = priced ? load(&k.passed[b.row]) * image : image;
        double* sent = b.scratch();
        for (Index j = b.first; j < b.end; j += kLanes, sent += kLanes) {
            add_to(total + j, step * load(slots + j));
            store(sent, load(inverse_hessian + j) * (felt - load(slots + j)));
        }
        const Lanes left = load(residual + b.row) - step * image;
        store(residual + b.row, left);
        add_to(direction + b.row, step * load(rows + b.row));
        norm += load(pivot + b.row) * left * left;
        b.push(b.scratch());
    }
    collect_aside(part, k.rows.data());
    return sum(norm);
}

// What a block's states hold and how far that moves with their values, before their own prices.
struct StateTotals {
    Lanes mass, spread;
};

MDPCG_INLINE StateTotals totals_of(const Sweep& b, const LinearResponse& flows) {
    StateTotals totals{all(0), all(0)};
    for (Index j = b.first; j < b.end; j += kLanes) {
        totals.mass += load(&flows.amount[j]);
        totals.spread += load(&flows.inverse_hessian[j]);
    }
    return totals;
}

inline void imbalance(const Part& part, const LinearResponse& flows, const NewtonSystem& system,
                      double* rows) {
    const double *flow = flows.amount.data(), *inverse_hessian = flows.inverse_hessian.data();
    for (Sweep b(part, Sweep::forward, part.side); b.advance();) {
        Lanes price = all(0), mass = all(0);
        if (system.prices_states()) {
            const StateTotals totals = totals_of(b, flows);
            const Lanes price_slope = load(&system.price_slope[b.row]);
            price = price_slope * (totals.mass - load(&system.supply[b.row])) /
                    (all(1) + price_slope * totals.spread);
        }
        double* sent = b.scratch();
        for (Index j = b.first; j < b.end; j += kLanes, sent += kLanes) {
            const Lanes taken = load(flow + j) - load(inverse_hessian + j) * price;
            store(sent, taken);
            mass += taken;
        }
        store(rows + b.row, b.arrived_mass() - mass);
        b.push(b.scratch());
    }
    collect_returns(part, rows);
    collect_aside(part, rows);
}

inline void price_steps(const Part& part, const LinearResponse& flows, NewtonSystem& system) {
    const double *inverse_hessian = flows.inverse_hessian.data(), *rows = system.row_step.data();
    double* step = flows.price_step.data();
    for (Sweep b(part, Sweep::backward, part.side); b.advance();) {
        for (Index j = b.first; j < b.end; j += kLanes) store(step + j, all(0));
        b.pull(rows, step + b.first);
        const Lanes value = load(rows + b.row);
        Lanes mass = all(0), spread = all(0);
        for (Index j = b.first; j < b.end; j += kLanes) {
            const Lanes own = load(inverse_hessian + j);
            const Lanes change = if_positive(own, value - load(step + j), all(0));
            store(step + j, change);
            mass += load(&flows.amount[j]) + own * change;
            spread += own;
        }
        if (!system.prices_states()) continue;
        const Lanes price_slope = load(&system.price_slope[b.row]);
        const Lanes price =
            price_slope * (mass - load(&system.supply[b.row])) / (all(1) + price_slope * spread);
        store(&system.state_step[b.row], price);
        for (Index j = b.first; j < b.end; j += kLanes) {
            store(step + j, if_positive(load(inverse_hessian + j), load(step + j) - price, all(0)));
        }
    }
}

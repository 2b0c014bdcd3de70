"""What Clarabel and HiGHS make of a hard game."""

import clarabel
import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

from hard_parts import sums_of

TOLERANCE = 1e-10
MOST_ITERATIONS = 80
SOLVED = (clarabel.SolverStatus.Solved, clarabel.SolverStatus.AlmostSolved)


def least_excess(plain, rows, bounds):
    """The least, over all flows, of the worst row's excess as a share of its bound.

    It is positive if the limits conflict, and NaN if HiGHS fails.
    """
    live, equal, right = _conservation(plain)
    sizes = np.abs(bounds) / plain.mass
    below = sp.hstack([sp.diags(1 / sizes) @ rows[:, live], -np.ones((sizes.size, 1))])
    equal = sp.hstack([equal, sp.csr_array((right.size, 1))])
    cost = np.append(np.zeros(live.size), 1)
    ranges = np.column_stack([-cost, np.full(cost.size, np.inf)])
    result = linprog(cost, below, np.sign(bounds), equal, right, ranges)
    return result.fun if result.success else np.nan


def reference_flow(case):
    """Clarabel's flow, mended so that it conserves mass, and whether Clarabel finished."""
    plain, term = case.plain, case.term
    live, equal, right = _conservation(plain)
    rows, sides = [equal, -sp.eye(live.size)], [right, np.zeros(live.size)]
    if case.limits is not None:
        rows.append(case.limits.A[:, live])
        sides.append(case.limits.b / plain.mass)
    matrix, sides = sp.vstack(rows, format="csc"), np.concatenate(sides)
    cones = [clarabel.ZeroConeT(right.size), clarabel.NonnegativeConeT(sides.size - right.size)]
    slopes, linear = plain.slope.ravel()[live] * plain.mass, plain.intercept.ravel()[live]

    if term is not None:
        # With z an amount in its unit, an extra variable bounds z**(power + 1), or z log z.
        z = term.matrix[:, live] * (plain.mass / term.unit)
        curved = np.flatnonzero((term.weight.ravel() > 0) & (np.diff(z.indptr) > 0))
        z, power, count = z[curved], term.power.ravel()[curved], curved.size
        weight, is_log = term.weight.ravel()[curved] * term.unit / plain.mass, not term.power.all()
        linear = linear + (term.matrix.T @ term.base.ravel())[live] - is_log * (z.T @ weight)
        linear = np.concatenate([linear, weight / (power + 1)])
        slopes = np.concatenate([slopes, np.zeros(count)])
        z, first = z.tocoo(), 3 * np.arange(count)
        conic = sp.csc_array(
            (
                np.concatenate([-z.data, np.full(count, 1.0 if is_log else -1.0)]),
                (
                    np.concatenate([first[z.row] + (1 if is_log else 2), first]),
                    np.concatenate([z.col, live.size + np.arange(count)]),
                ),
            ),
            shape=(3 * count, linear.size),
        )
        matrix.resize(sides.size, linear.size)
        matrix = sp.vstack([matrix, conic], format="csc")
        sides = np.concatenate([sides, np.tile([0, 0, 1] if is_log else [0, 1, 0], count)])
        cones += [
            clarabel.PowerConeT(1 / (p + 1)) if p else clarabel.ExponentialConeT() for p in power
        ]

    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads, settings.max_iter = False, 1, MOST_ITERATIONS
    settings.direct_solve_method = "qdldl"
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = TOLERANCE
    problem = (sp.diags(slopes, format="csc"), linear, sp.csc_matrix(matrix), sides, cones)
    solution = clarabel.DefaultSolver(*problem, settings).solve()
    shares = np.zeros(plain.slope.size)
    shares[live] = np.clip(np.nan_to_num(solution.x[: live.size]), 0, 1)
    return mended(plain, shares), solution.status in SOLVED


def mended(plain, flow):
    """The flow that this one's policy brings about."""
    shares = np.maximum(flow.reshape(plain.slope.shape), 1e-300) * np.isfinite(plain.intercept)
    return plain.follow(shares / shares.sum(axis=2, keepdims=True))


def _conservation(plain):
    """The pairs that somebody can reach, and the rows that conserve a unit mass on them."""
    _, states, actions = plain.slope.shape
    live = np.flatnonzero(mended(plain, np.ones(plain.slope.size)))
    stage, state, action, end = where = np.nonzero(plain.transitions)
    leaving = sums_of(actions, plain.slope.size)
    at = ((stage + 1) * states + end, (stage * states + state) * actions + action)
    matrix = (leaving - sp.csr_array((plain.transitions[where], at), shape=leaving.shape))[:, live]
    right = np.zeros(leaving.shape[0])
    right[:states] = plain.initial / plain.mass
    used = np.flatnonzero(np.diff(matrix.indptr))
    return live, matrix[used], right[used]

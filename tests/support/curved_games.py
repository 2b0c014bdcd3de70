"""Seeded games with nonlinear costs, and their potentials from Clarabel's conic form."""

import contextlib
from dataclasses import dataclass

import clarabel
import numpy as np
import scipy.sparse as sp

import mdpcg
from mdpcg.costs import BPR, Affine, Custom, Log, Power
from random_games import Case, random_case
from reference import UnsolvedError

KINDS = ("affine", "power", "bpr", "log", "custom")
PLACES = ("pairs", "states", "loads")


@dataclass
class Term:
    """`matrix @ flow` costs `base + weight * (amount / unit)**power`; a log if power is 0."""

    matrix: sp.csr_array
    base: np.ndarray
    weight: np.ndarray
    power: np.ndarray
    unit: float

    def rise(self, amount):
        ratio = amount / self.unit
        return self.weight * (ratio**self.power if self.power.all() else np.log(ratio))

    def rise_integral(self, amount):
        rise = self.rise(np.maximum(amount, 1e-300))
        return amount * (rise / (self.power + 1) if self.power.all() else rise - self.weight)

    def cost(self, kind, extra=0.0):
        intercept = self.base + extra
        if kind == "affine":
            return Affine(self.weight / self.unit, intercept)
        if kind == "power":
            return Power(self.weight / self.unit**self.power, self.power, intercept)
        if kind == "bpr":
            return BPR(intercept, self.unit, self.weight / self.base, self.power)
        if kind == "log":
            return Log(self.weight, intercept - self.weight * np.log(self.unit))
        return Custom(self.rise, self.rise_integral, intercept=intercept)


@dataclass
class CurvedCase:
    plain: Case
    term: Term
    game: mdpcg.Game

    def potential(self, flow):
        amount = (self.term.matrix @ flow.ravel()).reshape(self.term.base.shape)
        own = np.sum(amount * self.term.base + self.term.rise_integral(amount))
        return self.plain.potential(flow) + own

    def absolute_cost(self, flow):
        amount = (self.term.matrix @ flow.ravel()).reshape(self.term.base.shape)
        size = np.abs(self.term.base) + np.abs(self.term.rise(np.maximum(amount, 1e-300)))
        return self.plain.absolute_cost(flow) + np.sum(amount * size)


def curved_case(seed, kind, place):
    rng = np.random.default_rng([seed, KINDS.index(kind), PLACES.index(place)])
    plain = random_case(seed, flat=1 if place == "pairs" else rng.choice([0, 1, 1]), most_states=16)
    horizon, states, actions = shape = plain.slope.shape
    plain.slope *= states / plain.mass / max(np.median(plain.slope) * states / plain.mass, 1)
    if place == "pairs":
        matrix = sp.eye(plain.slope.size)
    elif place == "states":
        matrix, shape = sp.kron(sp.eye(horizon * states), np.ones((1, actions))), shape[:2]
    else:
        shape = (int(rng.integers(1, 30)),)
        size = (*shape, plain.slope.size)
        matrix = rng.uniform(0.1, 2, size) * (rng.random(size) < rng.choice([0.02, 0.2]))
    matrix = sp.csr_array(matrix)

    powers = {"affine": [1], "power": [0.5, 1, 1.5, 2, 4], "bpr": [1, 4, 4, 6], "log": [0]}
    power = rng.choice(powers.get(kind) or powers[rng.choice(["power", "log"])], shape)
    typical = matrix.sum() / matrix.shape[0] * plain.mass / (states * actions)
    term = Term(
        matrix,
        base=rng.uniform(0.1, 2, shape) * (kind == "bpr" or rng.choice([0, 1])),
        weight=10 ** rng.uniform(-2, 1, shape) * (rng.random(shape) < rng.choice([0.7, 1, 1])),
        power=power.astype(float),
        unit=max(typical, 1e-3 * plain.mass) * 10 ** rng.uniform(-0.3, 1),
    )
    cost, options = Affine(plain.slope, plain.intercept), {}
    if place == "pairs":
        if kind == "bpr":
            plain.intercept[np.isfinite(plain.intercept)] = 0
        cost = term.cost(kind, plain.intercept)
    elif place == "states":
        options["state_cost"] = term.cost(kind)
    else:
        options["loads"] = mdpcg.Loads(matrix, term.cost(kind))
    return CurvedCase(plain, term, mdpcg.Game(plain.transitions, plain.initial, cost, **options))


def conic_potential(case, limits, rough_flow):
    """The least potential. `rough_flow` only sets the units of the cones' variables."""
    for floor in (0.1, 1, 0.01, 10):
        with contextlib.suppress(UnsolvedError):
            return _conic_potential(case, limits, rough_flow, floor)
    raise UnsolvedError


def _conic_potential(case, limits, rough_flow, floor):
    """On unit mass, and on the pairs that somebody can reach."""
    plain, term = case.plain, case.term
    allowed = np.isfinite(plain.intercept)
    live = np.flatnonzero(plain.follow(allowed / allowed.sum(axis=2, keepdims=True)))
    units = term.matrix @ rough_flow.ravel()
    units = np.maximum(units, floor * units.mean() + 1e-6 * plain.mass)
    if not term.power.all():
        units[:] = term.unit
    amounts = sp.csr_array(sp.diags(plain.mass / units) @ term.matrix[:, live])
    curved = np.flatnonzero((term.weight.ravel() > 0) & (amounts.sum(axis=1) > 0))
    power, units = term.power.ravel()[curved], units[curved]
    weight = term.weight.ravel()[curved] * (units / term.unit) ** power * units / plain.mass
    width = live.size + curved.size

    def padded(matrix):
        return sp.hstack([matrix, sp.csr_array((matrix.shape[0], curved.size))])

    equal, right = plain.conservation()
    rows, sides = [padded(equal[:, live]), padded(-sp.eye(live.size))], [right / plain.mass]
    sides.append(np.zeros(live.size))
    if limits is not None:
        rows.append(padded(limits.A[:, live]))
        sides.append(limits.b / plain.mass)
    cones = [clarabel.ZeroConeT(right.size), clarabel.NonnegativeConeT(sum(map(len, sides[1:])))]

    # With z an amount, each extra variable bounds z**(power + 1), or z log z, from above.
    z, t = padded(amounts[curved]), sp.eye(curved.size, width, live.size)
    none, is_log = sp.csr_array((curved.size, width)), not term.power.all()
    blocks = sp.vstack([t, -z, none] if is_log else [-t, none, -z], format="csr")
    rows.append(blocks[np.arange(3 * curved.size).reshape(3, -1).T.ravel()])
    sides.append(np.tile([0, 0, 1] if is_log else [0, 1, 0], curved.size))
    cones += [clarabel.PowerConeT(1 / (p + 1)) if p else clarabel.ExponentialConeT() for p in power]

    linear = (plain.intercept.ravel() + term.matrix.T @ term.base.ravel())[live]
    linear -= is_log * (amounts[curved].T @ weight)
    linear = np.concatenate([linear, weight / (power + 1)])
    slopes = np.concatenate([plain.slope.ravel()[live] * plain.mass, np.zeros(curved.size)])
    problem = (sp.diags(slopes, format="csc"), linear, sp.csc_matrix(sp.vstack(rows)))
    for tol, fraction in [(1e-11, 0.99), (1e-10, 0.8), (1e-9, 0.5)]:
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.max_threads, settings.max_step_fraction = False, 1, fraction
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tol
        settings.reduced_tol_gap_abs = settings.reduced_tol_gap_rel = 1e-8
        settings.reduced_tol_feas = 1e-8
        solution = clarabel.DefaultSolver(*problem, np.concatenate(sides), cones, settings).solve()
        done = solution.status in (clarabel.SolverStatus.Solved, clarabel.SolverStatus.AlmostSolved)
        # Under large multipliers, a tiny infeasibility buys a visibly lower objective.
        bought = np.dot(solution.z, problem[2] @ solution.x + solution.s - np.concatenate(sides))
        if done and abs(bought) * plain.mass < 5e-7 * case.absolute_cost(rough_flow):
            return solution.obj_val * plain.mass
    raise UnsolvedError(solution.status)

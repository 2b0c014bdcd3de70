"""Seeded small games whose limits are degenerate on purpose, and whose answers are known.

Each is built backwards. A flow, values, regrets and tolls are drawn, mostly as whole numbers, and
the intercepts are set so that those meet the conditions of optimality exactly. All the tolls that
support the flow are then a known polyhedron, whose least point SciPy finds.
"""

import itertools
import warnings
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import linprog, lsq_linear
from scipy.special import logsumexp

import mdpcg
from hard_games import Verdict
from hard_parts import pick
from mdpcg.costs import Affine, Custom, Potential, Power
from reference import UnsolvedError

KINDS = ("stages", "arrivals", "logit", "discounted", "average", "steady logit")
COSTS = ("affine", "flat", "partly flat", "on states", "on loads", "power", "custom", "coupled")
LIMITS = ("today", "states", "pairs", "repeated", "dependent", "equalities", "closures", "convex")
COMBINATIONS = list(itertools.product(KINDS, COSTS, LIMITS))
CLOSE = 1e-3  # of the tolls' norm, which is what `converged` promises
ROUNDING = 2e-5  # in tolls and values, which are of the size of 1
DERIVATIVE = 0.01
FEW, ENDLESS = 1e-4, 1e9  # a mass that the tolerance may leave, and a stand-in for infinity
LIGHT = 1e-4  # the values' weight beside the tolls'


@dataclass
class Case:
    """Arrays by pair are flat. `equal @ flow` is what conservation holds fixed."""

    description: str
    game: mdpcg.Game
    limits: object
    moves: np.ndarray  # (states, actions, states)
    equal: np.ndarray
    costs_at: object  # the function, without the entropy
    flow: np.ndarray
    hessian: np.ndarray  # of the potential there
    rows: np.ndarray  # the limits' Jacobian there
    slack: np.ndarray
    regrets: np.ndarray
    tolls: np.ndarray  # some that support the flow

    def least_tolls(self):
        least, tight = np.zeros(self.tolls.size), np.flatnonzero(self.slack == 0)
        if not self.tolls.any():
            return least
        # A change of the tolls and the values adds  change @ both  to the regrets.
        change, used = np.hstack([self.rows[tight].T, self.equal.T]), self.flow > 0
        least[tight] = nearest_tolls(self.tolls[tight], change, used, self.regrets)
        return least


def nearest_tolls(tolls, change, used, regrets, again=2):
    """The least that keep the regrets of the `used` at zero, and all others at least there.

    A tiny weight on the rest makes it a least-distance problem, which Lawson and Hanson reduce to
    non-negative least squares. Doing so `again` takes that weight's effect out.
    """
    ways = null_space(change[used], 1e-9)
    if not ways.size:
        return tolls
    weights = np.where(np.arange(len(ways)) < tolls.size, 1, LIGHT)
    basis, triangle = np.linalg.qr(weights[:, None] * ways)
    ways, today = ways @ np.linalg.inv(triangle), basis[: tolls.size].T @ tolls
    effects = np.vstack([ways[: tolls.size], change[~used] @ ways])
    room = np.append(tolls, regrets[~used]) - effects @ today + 1e-9
    system = np.vstack([effects.T, -room])
    system /= np.linalg.norm(system, axis=0)
    goal = np.append(0 * today, 1)
    left = system @ lsq_linear(system, goal, (0, np.inf), "bvls", 1e-15, max_iter=2000).x - goal
    point = -left[:-1] / left[-1]
    if (room + effects @ point).min() < -1e-6:
        raise UnsolvedError("the nearest point is outside")
    step = ways @ (point - today)
    tolls, regrets = (
        np.maximum(tolls + step[: tolls.size], 0),
        np.maximum(regrets + change @ step, 0),
    )
    return nearest_tolls(tolls, change, used, regrets, again - 1) if again else tolls


def degenerate_case(seed):
    rng = np.random.default_rng([seed, 3])
    kind, cost, limit = COMBINATIONS[seed % len(COMBINATIONS)]
    steady, temperature = kind in KINDS[3:], pick(rng, 0.25, 1) * ("logit" in kind)
    discount = {"discounted": 0.5, "average": 1, "steady logit": pick(rng, 0.75, 1)}.get(kind)
    shape = (1 if steady else rng.integers(1, 6), rng.integers(1, 6), rng.integers(2, 4))
    moves, entering = _draw_dynamics(rng, kind, shape)
    flow, equal = _draw_flow(rng, moves, entering, discount, is_soft=temperature > 0)
    masses = np.kron(np.eye(shape[0] * shape[1]), np.ones(shape[2]))
    options, rise, hessian = _draw_costs(rng, cost, shape, masses, flow)
    rows, slack, curved = _draw_limits(rng, limit, masses, flow)

    if len(curved) and not _has_room(equal, rows, 2 * curved * flow, flow):
        slack[len(rows) :] = 1

    regrets = rng.choice([0, 1, 2], flow.size) * (flow == 0)
    tolls = rng.choice([0, 0, 1, 2], slack.size) * (slack == 0) * (limit != "today") * 1.0
    jacobian = np.vstack([rows, 2 * curved * flow])
    intercept = equal.T @ rng.integers(4, size=len(equal)) + regrets - jacobian.T @ tolls
    intercept = intercept - rise(flow)
    if temperature:
        used, mass = flow > 0, masses.T @ masses @ flow
        intercept[used] -= temperature * np.log(flow[used] / mass[used])
        inverse, by_mass = (np.where(used, 1 / np.where(used, own, 1), 0) for own in (flow, mass))
        hessian = hessian + temperature * (np.diag(inverse) - masses.T @ masses * by_mass)

    given = moves, entering[0], options.pop("cost")(intercept.reshape(shape))
    if steady:
        game = mdpcg.Game.stationary(*given, discount=discount, temperature=temperature, **options)
    else:
        options["arrivals"] = np.vstack([0 * entering[:1], entering[1:]])
        game = mdpcg.Game(*given, horizon=shape[0], temperature=temperature, **options)
    bounds = np.append(rows @ flow, curved @ flow**2) + slack
    limits = mdpcg.Constraints(rows, bounds[: len(rows)])
    if len(curved):
        functions = (lambda y: curved @ y.ravel() ** 2), (lambda y: 2 * curved * y.ravel())
        squares = mdpcg.ConvexConstraints(*functions, bounds[len(rows) :])
        limits = mdpcg.ConvexConstraints.stack([limits, squares])
    return Case(
        f"{kind} {tuple(map(int, shape))}, {cost} costs, {limit} limits",
        *(game, limits, moves, equal, lambda y: intercept + rise(y), flow, hessian),
        *(jacobian, slack, regrets, tolls),
    )


def _draw_dynamics(rng, kind, shape):
    horizon, states, actions = shape
    first, second = np.eye(states)[rng.integers(states, size=(2, states, actions))]
    moves = first + (second - first) * pick(rng, 0, 0, 0.5) * rng.integers(2, size=(*shape[1:], 1))
    if kind == "steady logit":  # or its players might settle where the flow leaves no trace
        moves[:, 0] = np.roll(np.eye(states), 1, axis=1)
    entering = np.zeros((horizon, states))
    entering[: horizon if kind == "arrivals" else 1] = rng.integers(3, size=states)
    entering[0, rng.integers(states)] += 1
    return moves, entering


def _draw_flow(rng, moves, entering, discount, is_soft):
    """The flow of a policy with simple shares, and the rows of conservation."""
    (horizon, states), actions = entering.shape, moves.shape[1]
    weights = rng.integers(is_soft, 3, size=(horizon, states, actions))
    weights[..., 0] += ~weights.any(axis=2)
    policy = weights / weights.sum(axis=2, keepdims=True)
    chains = np.einsum("tsa,san->tsn", policy, moves)
    leaving, arriving = np.kron(np.eye(states), np.ones(actions)), moves.reshape(-1, states).T
    if discount is None:
        mass = entering.copy()
        for stage in range(1, horizon):
            mass[stage] += mass[stage - 1] @ chains[stage - 1]
        equal = np.kron(np.eye(horizon), leaving) - np.kron(np.eye(horizon, k=-1), arriving)
    elif discount < 1:
        mass = (1 - discount) * entering @ np.linalg.inv(np.eye(states) - discount * chains[0])
        equal = leaving - discount * arriving
    else:
        mass = entering @ np.linalg.matrix_power((np.eye(states) + chains[0]) / 2, 2**12)
        mass *= entering.sum() / mass.sum()
        equal = np.vstack([leaving - arriving, np.ones(states * actions)])
    return (np.where(mass > 1e-12, mass, 0)[..., None] * policy).ravel(), equal


def _draw_costs(rng, kind, shape, masses, flow):
    """A game's options, with its cost as a function of the intercepts; that cost's rise with the
    flow; and the Hessian."""
    size = flow.size
    slope = {"affine": np.ones(size), "partly flat": rng.integers(2, size=size)}.get(kind, 0 * flow)
    options = {"cost": lambda intercept: Affine(slope.reshape(shape), intercept)}
    if kind == "power":
        options["cost"] = lambda intercept: Power(1, 2, intercept)
        return options, np.square, np.diag(2 * flow)
    if kind == "custom":
        pair = np.log1p, lambda y: (1 + y) * np.log1p(y) - y
        options["cost"] = lambda intercept: Custom(*pair, intercept=intercept)
        return options, np.log1p, np.diag(1 / (1 + flow))
    hessian, sums = np.diag(slope), rng.integers(-2, 3, size=(2, size))
    if kind == "on states":
        options["state_cost"], hessian = Affine(1, 0), masses.T @ masses
    elif kind == "on loads":
        options["loads"], hessian = (
            mdpcg.Loads(sums > 0, Affine(1, 0)),
            (sums > 0).T @ (sums > 0.0).astype(float),
        )
    elif kind == "coupled":
        hessian = np.outer(sums[0], sums[0]) + 0.1 * np.eye(size)
        options["cost"] = lambda intercept: Potential(
            lambda y: y.ravel() @ hessian @ y.ravel() / 2,
            lambda y: (hessian @ y.ravel()).reshape(shape),
            intercept=intercept,
        )
    return options, hessian.dot, hessian


def _draw_limits(rng, kind, masses, flow):
    """Linear rows, the slack of all rows, and the weights of those that are sums of squares."""
    pairs, curved = np.eye(flow.size), np.empty((0, flow.size))
    dense = rng.integers(3, size=(3, flow.size)) * 1.0
    rows = {"states": masses, "pairs": pairs}.get(kind, pick(rng, masses, masses, pairs, dense))
    if kind != "today":
        rows = rows[rng.permutation(len(rows))[: rng.integers(1, len(rows) + 1)]]
    if kind == "repeated":
        rows = np.vstack([rows, rng.integers(1, 4, size=(len(rows), 1)) * rows])
    elif kind == "dependent":
        rows = np.vstack([rows, rng.integers(2, size=(3, len(rows))) @ rows])
    elif kind == "equalities":
        rows = np.vstack([rows, -rows])
    elif kind == "closures":
        rows = np.vstack([rows, masses[masses @ flow == 0], pairs[flow == 0][::2]])
    elif kind == "convex":
        rows, curved = (
            rows[:2],
            np.vstack([dense[:1], 2 * dense[:1], dense[1:2]])[: rng.integers(1, 4)],
        )
    count = len(rows) + len(curved)
    return rows, (rng.random(count) < pick(rng, 0, 0, 0.3)) * 1.0, curved


def _has_room(equal, rows, tangents, flow):
    """Slater's condition. A convex limit that no flow meets with room may have no finite toll."""
    below, bounds = np.vstack([rows, tangents]), np.append(rows @ flow, tangents @ flow - 1e-3)
    return linprog(0 * flow, below, bounds, equal, equal @ flow).success


def judge(seed, **options):
    case = degenerate_case(seed)
    verdict = Verdict(seed, case.description)
    try:
        least = case.least_tolls()
    except UnsolvedError:
        return replace(verdict, reference_failed=True)
    solve = partial(mdpcg.minimum_tolls, case.game, case.limits, **options)
    if best := judge_tolls(verdict, solve, least):
        verdict.steps = best.equilibrium.iterations
        verdict.fault = _fault_of_values(case, best) or _fault_of_derivative(case, best, seed)
    return verdict


def judge_tolls(verdict, solve, least):
    """Notes any fault or warning in the verdict. If there is none, it returns the answer."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            best = solve()
        except mdpcg.InfeasibleError as error:
            verdict.fault = f"limits that hold are said to conflict: {error}"
            return None
    norm, right, error = map(np.linalg.norm, (best.tolls, least, best.tolls - least))
    if best.norm_bound > right + ROUNDING:
        verdict.fault = f"norm_bound is {best.norm_bound:.7g}, but the least norm is {right:.7g}"
    elif bool(caught) == (best.status == "converged"):
        verdict.fault = f"the status is {best.status}, with {len(caught)} warnings"
    elif caught:
        verdict.warning = str(caught[0].message)
    elif abs(norm - right) > CLOSE * right + ROUNDING or error > 10 * CLOSE * right + ROUNDING:
        verdict.fault = f"the tolls have the norm {norm:.6g}, and are {error:.3g} from the least"
    elif norm > (1 + CLOSE) * best.norm_bound + ROUNDING:
        verdict.fault = f"converged with the norm {norm:.6g}, and a bound of {best.norm_bound:.6g}"
    return None if verdict.fault or verdict.warning else best


def _fault_of_values(case, best):
    """Bellman's equation must hold, and the policy must follow it."""
    game, found, noise = case.game, best.equilibrium, case.game.temperature
    costs = case.costs_at(found.flow.ravel()).reshape(game.shape) + best.surcharge
    values, mass = np.minimum(found.values, ENDLESS), found.state_mass
    ahead = values * game.discount if game.discount else np.vstack([values[1:], 0 * values[0]])
    q_values = np.minimum(costs + np.einsum("san,tn->tsa", case.moves, ahead), ENDLESS)
    where = np.ones(values.shape, bool)
    if game.discount == 1:  # states that cannot reach the players have a gain of their own
        where = _can_reach(case.moves, mass[0] > FEW)[None]
        q_values[(found.q_values == np.inf) & (case.moves @ ~where[0] > 0)] = np.inf
    least = -noise * logsumexp(-q_values / noise, axis=2) if noise else q_values.min(axis=2)
    gain = (least - values)[mass > FEW].mean() * (game.discount == 1)
    if not np.allclose((least - gain)[where], values[where], 0, 10 * ROUNDING):
        return f"the values are {values}, but a step from them gives {least - gain}"
    if not np.allclose((q_values - gain)[where], found.q_values[where], 0, 10 * ROUNDING):
        return f"the Q-values are {found.q_values}, and not {q_values - gain}"
    regrets = np.minimum(q_values - least[..., None], ENDLESS)
    wrong = np.abs(found.policy - np.exp(-regrets / noise)) if noise else found.policy * regrets
    is_trace = (mass > 1e-7 * bool(game.discount)) & (mass < FEW)
    if wrong[where & ~is_trace].max() > 10 * CLOSE:
        return f"the policy is {found.policy}, under the regrets {regrets}"
    return None


def _can_reach(moves, goal):
    """The states from which some policy is sure to get there."""
    inside = np.ones(goal.size, bool)
    for _ in range(goal.size):
        safe, reached = moves @ ~inside == 0, goal
        for _ in range(goal.size):
            reached = reached | (safe & (moves @ reached > 0)).any(axis=1)
        inside = reached
    return inside


def _fault_of_derivative(case, best, seed):
    """Against the optimality conditions on the pairs in use, unless another is about to be."""
    found, used = best.equilibrium, case.flow > 0
    regrets = (found.q_values - np.where(found.values < np.inf, found.values, 0)[..., None]).ravel()
    ways = null_space(case.equal[:, used])
    curvature = ways.T @ case.hessian[np.ix_(used, used)] @ ways
    if (regrets[~used] < 0.01).any() or np.linalg.eigvalsh(curvature).min(initial=1) < 1e-6:
        return None
    change, right = np.random.default_rng(seed).normal(size=used.size), np.zeros(used.size)
    right[used] = -ways @ np.linalg.solve(curvature, ways.T @ change[used])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        error = np.linalg.norm(mdpcg.sensitivity(case.game, found) @ change - right)
    if error > DERIVATIVE * np.linalg.norm(right) + ROUNDING:
        return f"a derivative of the size {np.linalg.norm(right):.3g} is off by {error:.3g}"
    return None

"""Judge any flow or policy. Plain NumPy and SciPy, sharing no code with the solvers."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from mdpcg._base import checks
from mdpcg._base.checks import Floats
from mdpcg._model.constraints import Constraints, require_fit
from mdpcg._model.game import Game, model_of


@dataclass(frozen=True, eq=False)
class Score:
    """How good a flow is. The fields that `Equilibrium` has too mean the same here.

    Attributes:
        exploitability: Total cost less the cost of the best response. If the flow conserves mass,
            it is zero exactly at an equilibrium, and bounds the potential's excess.
        imbalance: The most mass that appears or vanishes at one stage and state, or that is
            negative or on a forbidden action. Zero for a flow that players can bring about.
        violation: The largest excess ``A @ flow - b`` of the limits, or 0.
    """

    flow: Floats = field(repr=False)
    state_mass: Floats = field(repr=False)
    values: Floats = field(repr=False)
    q_values: Floats = field(repr=False)
    potential: float
    social_cost: float = field(repr=False)
    exploitability: float
    imbalance: float
    violation: float


def score(
    game: Game,
    *,
    flow: ArrayLike | None = None,
    policy: ArrayLike | None = None,
    surcharge: ArrayLike | None = None,
    limits: Constraints | None = None,
) -> Score:
    """Score a flow, or the flow that a policy brings about, wherever it came from.

    Args:
        game: The game.
        flow: Any array of the flow's shape. It need not be feasible.
        policy: In place of `flow`, each action's share of its state's mass.
        surcharge: Added to the costs, as in `solve`.
        limits: Limits to check the flow against.

    >>> from mdpcg.costs import Affine
    >>> game = Game([[[1.0], [1.0]]], [1.0], Affine([1.0, 2.0], 0.0), horizon=1)
    >>> score(game, policy=[0.5, 0.5]).exploitability
    0.25
    """
    checks.require_type("game", game, Game)
    if policy is not None and flow is None:
        mass = follow(game, checks.like_flow("policy", policy, game.shape))
    elif flow is not None and policy is None:
        mass = checks.like_flow("flow", flow, game.shape).copy()
    else:
        raise TypeError("score needs either flow= or policy=, and not both.")
    if limits is not None:
        require_fit(limits, game)

    tolled = cost = model_of(game).terms.unit_costs(mass)
    if surcharge is not None:
        tolled = cost + checks.like_flow("surcharge", surcharge, game.shape)
    q_values, values = backward_induction(game, tolled)
    state_mass = np.array([_by_state(game, stage) for stage in mass])
    return Score(
        flow=mass,
        state_mass=state_mass,
        values=values,
        q_values=q_values,
        potential=model_of(game).terms.potential(mass),
        social_cost=_total(mass, cost),
        exploitability=_total(mass, tolled) - _total(game.initial, values[0]),
        imbalance=_imbalance(game, mass, state_mass),
        violation=0.0 if limits is None else _violation(limits, mass),
    )


def backward_induction(game: Game, cost: Floats) -> tuple[Floats, Floats]:
    """The Q-values and values of one player who faces fixed costs."""
    q_values = cost.reshape(game.horizon, -1).copy()
    values = np.full((game.horizon, game.initial.size), np.inf)
    for stage in reversed(range(game.horizon)):
        if stage + 1 < game.horizon:
            q_values[stage] += game.transitions[stage] @ values[stage + 1]
        np.minimum.at(values[stage], game.pair_states, q_values[stage])
    return q_values.reshape(game.shape), values


def _violation(limits: Constraints, flow: Floats) -> float:
    return float(np.max(limits.A @ flow.ravel() - limits.b, initial=0.0))


def _total(mass: Floats, price: Floats) -> float:
    """The sum of products, where no mass pays nothing even at an infinite price."""
    paying = (mass > 0) | np.isfinite(price)
    return float(np.sum(mass[paying] * price[paying]))


def _by_state(game: Game, stage: Floats) -> Floats:
    totals = np.bincount(game.pair_states, stage.ravel(), minlength=game.initial.size)
    return totals.astype(np.float64, copy=False)


def follow(game: Game, policy: Floats) -> Floats:
    """The flow that a policy brings about."""
    checks.require_non_negative("policy", policy, "a share")
    flow = np.empty((game.horizon, game.pair_states.size))
    mass = game.initial
    for stage, shares in enumerate(policy):
        sums = _by_state(game, shares)
        wrong = (mass > 0) & (np.abs(sums - 1) > checks.SUM_TOLERANCE)
        if wrong.any():
            (state,) = checks.first(wrong)
            raise ValueError(
                f"policy sums to {sums[state]:g} at stage {stage}, "
                f"{model_of(game).labels.state(state)}, but it must sum to 1 over the actions of "
                "every state that players reach."
            )
        flow[stage] = shares.ravel() * (mass / np.where(mass > 0, sums, 1))[game.pair_states]
        if stage + 1 < game.horizon:
            mass = game.transitions[stage].T @ flow[stage]
    return flow.reshape(game.shape)


def _imbalance(game: Game, flow: Floats, state_mass: Floats) -> float:
    arrivals = [
        matrix.T @ stage.ravel() for matrix, stage in zip(game.transitions, flow, strict=False)
    ]
    leak = np.abs(state_mass - [game.initial, *arrivals]).max()
    return float(max(leak, -flow.min(), flow[model_of(game).forbidden].max(initial=0.0)))

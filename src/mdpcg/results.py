"""What a solve returns, and what it reports on the way."""

import math
import warnings
from dataclasses import dataclass, field, fields
from typing import Literal, TypeAlias

import numpy as np

from mdpcg._checks import Floats
from mdpcg.game import Game

Status: TypeAlias = Literal[
    "converged", "step_limit", "time_limit", "interrupted", "stalled", "failed"
]


class ConvergenceWarning(RuntimeWarning):
    """A solve stopped short of its tolerance. Its result says how far."""


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """A flow that conserves mass, and the proof of how near to equilibrium it is.

    Attributes:
        flow: The mass that takes each action at each stage.
        policy: The share of a state's mass that takes each action. Where there is no mass, an even
            split over the best actions.
        state_mass: The mass in each state, of shape ``(horizon, states)``.
        values: The least expected cost from each stage and state on, surcharge included.
        q_values: The same after taking each action. Infinite for an action that is forbidden, or
            that may lead to a state with no allowed action.
        potential: The sum of the costs' integrals, without the surcharge.
        social_cost: The total cost of all players, without the surcharge.
        gap: A certified bound on how far the potential, surcharge included, is above its minimum.
        exploitability: What all players together would save if each switched to a best response
            and the costs stayed as they are.
        status: ``"converged"``; ``"step_limit"`` or ``"time_limit"`` if that ran out;
            ``"interrupted"`` if the callback said so; or ``"stalled"`` if rounding allowed no more
            progress. In a sweep it may also be ``"failed"``, and all numbers are then NaN.
        iterations: The steps taken, on all routes.
        inner_iterations: The conjugate-gradient steps within them.
        reason: Why it failed. Otherwise empty.
    """

    flow: Floats = field(repr=False)
    policy: Floats = field(repr=False)
    state_mass: Floats = field(repr=False)
    values: Floats = field(repr=False)
    q_values: Floats = field(repr=False)
    potential: float
    social_cost: float = field(repr=False)
    gap: float
    exploitability: float = field(repr=False)
    status: Status
    iterations: int
    inner_iterations: int = field(repr=False)
    reason: str = field(default="", repr=False)


@dataclass(frozen=True)
class Progress:
    """What the callback of a solve sees: the answer that it would get by stopping now.

    Attributes:
        iterations: The steps so far.
        gap: As in `Equilibrium`.
        violation: As in `MinimumTolls`; 0 without limits.
    """

    iterations: int
    gap: float
    violation: float


# In the core's order. The dual point proves the gap to a solve that starts from the result. It is
# no field, so it is neither shown nor stored.
_FIELDS = (*(entry.name for entry in fields(Equilibrium)[:-1]), "_dual_point", "reason")


def from_core(values: tuple[object, ...]) -> Equilibrium:
    """A frozen class's own constructor takes longer than a tiny solve does."""
    result = object.__new__(Equilibrium)
    result.__dict__.update(zip(_FIELDS, values))  # noqa: B905
    return result


def failure(game: Game, reason: str) -> Equilibrium:
    """Stands in for a scenario that has no answer. Its arrays take no memory."""
    by_pair = np.broadcast_to(math.nan, game.shape)
    by_state = np.broadcast_to(math.nan, (game.horizon, game.initial.size))
    arrays = (by_pair, by_pair, by_state, by_state, by_pair)
    return from_core((*arrays, *[math.nan] * 4, "failed", 0, 0, None, reason))


_CURES = {
    "step_limit": "Raise max_steps, or loosen the tolerance.",
    "time_limit": "Raise time_limit, or loosen the tolerance.",
    "interrupted": "The callback stopped it.",
    "stalled": "Rounding allows no more progress: loosen the tolerance.",
}


def warn_if_short(result: Equilibrium, method: str, more: str = "") -> None:
    """Warn on behalf of the caller's caller."""
    if result.status == "converged":
        return
    cure = _CURES[result.status]
    if method == "frank_wolfe" and result.status.endswith("limit"):
        cure = "Frank-Wolfe is slow near the end: loosen the tolerance, or use method='newton'."
    warnings.warn(
        f"The solve stopped after {result.iterations} steps with a gap of {result.gap:.3g}{more}, "
        f"short of its tolerance. {cure}",
        ConvergenceWarning,
        stacklevel=3,
    )

"""What a solve returns, and what it reports on the way."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass, field, fields, replace
from typing import Any, Literal, TypeAlias

import numpy as np

from mdpcg._base import checks, notebook
from mdpcg._base.checks import Floats
from mdpcg._model.game import Game, model_of
from mdpcg._model.labels import Labels, Table, over_stages

Status: TypeAlias = Literal[
    "converged", "step_limit", "time_limit", "interrupted", "stalled", "failed"
]


class ConvergenceWarning(RuntimeWarning):
    """A solve stopped short of its tolerance. Its result says how far."""

    __module__ = "mdpcg"  # as a traceback names it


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
        reason: Why it failed, or why its tolls may not be the least. Otherwise empty.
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

    def table(self, by: Literal["pair", "state"] = "pair") -> Table:
        """The result as a dict of columns, which ``pandas.DataFrame`` accepts.

        By pair, the columns are ``stage``, ``state``, ``action``, ``flow``, ``policy`` and
        ``q_value``, and rows are in the order of ``flow.ravel()``. By state, they are ``stage``,
        ``state``, ``mass`` and ``value``. States and actions appear by name if they have names,
        and else by position. A `MultiClassGame` adds the column ``class``.

        >>> from mdpcg import examples, solve
        >>> solve(examples.left_right()).table("state")["mass"].round(2)
        array([1.  , 0.  , 0.  , 0.  , 0.67, 0.33])
        """
        checks.require_choice("by", by, ("pair", "state"))
        labels, horizon = labels_of(self), len(self.flow)
        if by == "state":
            return over_stages(horizon, labels.by_state(), mass=self.state_mass, value=self.values)
        return over_stages(
            horizon, labels.by_pair(), flow=self.flow, policy=self.policy, q_value=self.q_values
        )

    def _repr_html_(self) -> str:
        if self.status == "failed":
            return notebook.view("Equilibrium", {"status": self.status, "reason": self.reason})
        facts: dict[str, object] = {
            "status": self.status,
            "steps": self.iterations,
            "gap": f"{self.gap:.2g}",
        }
        facts |= {"potential": self.potential, "social cost": self.social_cost}
        peaks = self.state_mass.max(axis=0)
        top = notebook.highest(peaks)
        busiest = {key: column[top] for key, column in labels_of(self).by_state().items()}
        busiest |= {"stage": self.state_mass[:, top].argmax(axis=0), "mass": peaks[top]}
        return notebook.view("Equilibrium", facts, "The busiest states, at their peaks", busiest)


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


# In the core's order. A result also carries a dual point, which proves its gap to a solve that
# starts from it, and its labels. Neither is a field, so neither is shown or needed to make one.
_FIELDS = (*(entry.name for entry in fields(Equilibrium)[:-1]), "_dual_point", "reason")


def from_core(values: tuple[object, ...], labels: Labels | None = None) -> Equilibrium:
    """A frozen class's own constructor takes longer than a tiny solve does."""
    result = object.__new__(Equilibrium)
    result.__dict__.update(zip(_FIELDS, values), _labels=labels)  # noqa: B905
    return result


def dual_point_of(result: object) -> Floats | None:
    return getattr(result, "_dual_point", None)


def labels_of(result: Any) -> Labels:
    """A result that has none, as one from an old file, gets what its shapes tell."""
    labels: Labels | None = getattr(result, "_labels", None)
    return labels or Labels(result.flow.shape, result.state_mass.shape[1], None)


def labelled(result: Equilibrium, labels: Labels, **changes: Any) -> Equilibrium:
    """A copy with these labels, and with any other changes."""
    twin = replace(result, **changes)
    if (labels.shape, labels.state_count) != (twin.flow.shape, twin.state_mass.shape[-1]):
        raise ValueError("the labels do not fit the result")
    attach_labels(twin, labels)
    return twin


def attach_labels(result: object, labels: Labels) -> None:
    """To a result that nobody else has seen yet."""
    vars(result)["_labels"] = labels


def failure(game: Game, reason: str) -> Equilibrium:
    """Stands in for a scenario that has no answer. Its arrays take no memory."""
    by_pair = np.broadcast_to(math.nan, game.shape)
    by_state = np.broadcast_to(math.nan, (game.horizon, game.initial.size))
    arrays = (by_pair, by_pair, by_state, by_state, by_pair)
    return from_core(
        (*arrays, *[math.nan] * 4, "failed", 0, 0, None, reason), model_of(game).labels
    )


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
        result.reason
        or f"The solve stopped after {result.iterations} steps with a gap of {result.gap:.3g}"
        f"{more}, short of its tolerance. {cure}",
        ConvergenceWarning,
        stacklevel=3,
    )

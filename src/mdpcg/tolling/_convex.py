"""Tolls on convex limits, by a sequence of solves under their tangents.

Each solve also has a proximal term, which stands in for the limits' curvature. For a sum of
functions of single flows or masses, this is Newton's method. For other limits the term's size
follows the curvature along the last step, as in the method of Barzilai and Borwein.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from mdpcg._base import sparse
from mdpcg._base.checks import Floats
from mdpcg._evaluate.scoring import potential_of, scale_of, score
from mdpcg._model.constraints import describe_row, no_limits, row_sizes
from mdpcg._model.convex import (
    Limits,
    Tangent,
    check_functions,
    outline_of,
    require_convex,
    tangent_of,
)
from mdpcg._model.game import Game, model_of, tilted
from mdpcg._model.results import Equilibrium, Status, labelled
from mdpcg._solve.workspace import Origin, Stop
from mdpcg.tolling._conflicts import explain_conflict
from mdpcg.tolling._proximal import Proximal
from mdpcg.tolling._within import TollWorkspace

_SHORTEST_SECANT = 1e-5  # of the mean flow. Far from the answer, secants are as long as the error.
# A solve's tolerance is this share of the last step's error, between these two. Under flat costs
# the gap is first order in the flow's error, so the last solves need all the digits there are.
_SHARE_OF_ERROR, _ROUGHEST, _FINEST = 1e-3, 1e-5, 1e-13
_REMEMBERED = 6  # a step must improve on the worst of this many points
_STIFFENING = 4  # of the proximal term, after a step that does not
_PENALTY = 2  # times a toll: what breaking its limit costs in that comparison
_MOST_BOOST = 1e8  # of the proximal term, up or down
_SOARING = 3  # tolls that grow by this factor, and charge more than all costs, suggest a conflict
_ERRORS_OF_OBEYING = 1, 1e-2, 1e-5  # expected before each of its Newton steps
_DROWNING = 1e13  # tolls that charge this multiple of the costs leave those no digits
_PATIENCE = 25  # solves in a row that fail to halve the error


class Settled(NamedTuple):
    equilibrium: Equilibrium
    tolls: Floats
    tangent: Tangent


@dataclass(frozen=True)
class _Point:
    result: Equilibrium
    tolls: Floats
    tangent: Tangent
    potential: float


class Settler:
    """Finds the least tolls. Given `tolls`, it finds the flow that their own surcharge leads to."""

    def __init__(
        self,
        game: Game,
        limits: Limits,
        stop: Stop,
        tolls: Floats | None = None,
        poll: Callable[[], None] | None = None,
        surcharge: Floats | None = None,
    ) -> None:
        self._game, self._limits, self._stop, self._fixed = game, limits, stop, tolls
        self._surcharge = surcharge
        self._poll, self._started = poll, time.monotonic()
        self._steps = self._inner_steps = self._rounds = 0
        self._cut_short: Status | None = None

    def run(self, shares: Floats | None, *, checked: bool = False) -> Settled:
        """`shares` are those of an earlier answer. `checked` spares the tests of the functions."""
        first = self._solve(self._game, None, shares, _ROUGHEST)[0]
        if not checked:
            check_functions(self._limits, first.flow)
        recent = [
            self._point(first, np.zeros(len(self._limits)) if self._fixed is None else self._fixed)
        ]
        best, boost, error, least, idle = None, 1.0, np.inf, np.inf, 0
        while True:
            here = recent[-1]
            due = error <= self._stop.tol or self._stop.callback is not None
            if due or self._cut_short or idle >= _PATIENCE:
                found, ratio = self._certify(here)
                best = min(best or (np.inf, found), (ratio, found), key=lambda pair: pair[0])
                if status := self._verdict(best[1], best[0], idle):
                    return self._finished(best[1], status)
            guess = here.tolls if self._fixed is not None else self._guessed_tolls(here)
            curvature = self._curvature(here, guess, error)
            there = self._step(here, curvature.times(boost), error, self._fixed)
            step = there.tangent.flow - here.tangent.flow
            rise, expected = _rise(here, there, there.tolls), curvature.energy(self._game, step)
            idle += 1
            if np.abs(there.tangent.surcharge(there.tolls)).max() > _DROWNING * self._unit(there):
                idle = _PATIENCE
                continue
            if here.tolls.any() and self._suspects_conflict(here, there):
                recent, boost = [self._obey(there)], 1.0
                continue
            if expected > 0 and self._is_worse(there, recent):
                boost = max(_STIFFENING * boost, rise / expected)
                continue
            moved = max(rise, boost * expected) / self._scale(there)
            boost = _rise(here, there, guess) / expected if expected > 0 else 1.0
            boost = float(np.clip(boost, 1 / _MOST_BOOST, _MOST_BOOST))
            recent = [*recent[1 - _REMEMBERED :], there]
            error = max(moved, self._violation(there))
            least, idle = (error, 0) if error < least / 2 else (least, idle)

    def _solve(
        self, game: Game, point: _Point | None, shares: Floats | None, tol: float
    ) -> tuple[Equilibrium, Floats]:
        """Under the tangents at `point`, if there is one."""
        left = max(self._stop.max_steps - self._steps, 0)
        stop = self._stop.since(self._started)._replace(
            tol=tol, epsilon=0, max_steps=left, callback=None
        )
        rows = no_limits(self._game) if point is None else point.tangent.as_linear(self._limits)
        lent = None if point is None else point.tolls
        start = None if shares is None else Origin(shares, lent)
        result, tolls, *_ = TollWorkspace().run(
            game, rows, stop, start, surcharge=self._surcharge, poll=self._poll
        )
        if result is None:
            describe = partial(describe_row, outline_of(self._limits))
            raise explain_conflict(self._game, rows, tolls, describe)
        self._steps += max(result.iterations, 1)
        self._inner_steps += result.inner_iterations
        if result.status == "time_limit" or self._steps >= self._stop.max_steps:
            self._cut_short = "time_limit" if result.status == "time_limit" else "step_limit"
        return result, tolls

    def _point(self, result: Equilibrium, tolls: Floats) -> _Point:
        tangent = tangent_of(self._limits, result.flow)
        return _Point(result, tolls, tangent, self._potential(result.flow))

    def _potential(self, flow: Floats) -> float:
        paid = 0.0 if self._surcharge is None else float(np.vdot(self._surcharge, flow))
        return potential_of(self._game, flow) + paid

    def _guessed_tolls(self, point: _Point) -> Floats:
        """At first, those that would take as large a share of the costs as must be cut."""
        if point.tolls.any():
            return point.tolls
        sizes = sparse.times(abs(point.tangent.jacobian), point.tangent.flow)
        sizes = np.where(sizes > 0, sizes, np.inf)
        excess = np.maximum(point.tangent.usage - self._limits.b, 0)
        cut = np.minimum(excess / sizes, 1)
        return np.asarray(cut * self._scale(point) / sizes / max(int(np.count_nonzero(cut)), 1))

    def _curvature(self, point: _Point, tolls: Floats, error: float) -> Proximal:
        reach = float(np.clip(error, _SHORTEST_SECANT, 1)) * point.tangent.flow.mean()
        return Proximal.like(self._game, self._limits, point.tangent, tolls, reach)

    def _suspects_conflict(self, here: _Point, there: _Point) -> bool:
        excess = np.maximum(there.tangent.usage - self._limits.b, 0)
        soaring = there.tolls @ excess > _SOARING * (here.tolls @ excess)
        return bool(soaring and there.tolls @ excess > self._scale(there))

    def _obey(self, point: _Point) -> _Point:
        """Tangents show a conflict best where the players have fully answered their tolls."""
        for error in _ERRORS_OF_OBEYING:
            curvature = self._curvature(point, point.tolls, error)
            point = self._step(point, curvature, error, point.tolls)
        return point

    def _step(self, here: _Point, proximal: Proximal, error: float, fixed: Floats | None) -> _Point:
        tol = float(np.clip(_SHARE_OF_ERROR * error**2, _FINEST, _ROUGHEST))
        flow, shares = here.tangent.flow, here.result.policy
        if fixed is None:
            result, tolls = self._solve(proximal.added_to(self._game, flow), here, shares, tol)
        else:
            game = proximal.added_to(self._game, flow, here.tangent.surcharge(fixed))
            result, tolls = self._solve(game, None, shares, tol)[0], fixed
        there = self._point(result, tolls)
        require_convex(here.tangent, there.tangent)
        return there

    def _is_worse(self, there: _Point, recent: list[_Point]) -> bool:
        def merit(point: _Point) -> float:
            if self._fixed is not None:
                return point.potential + float(self._fixed @ point.tangent.usage)
            excess = np.maximum(point.tangent.usage - self._limits.b, 0)
            return point.potential + _PENALTY * float(there.tolls @ excess)

        return merit(there) > max(map(merit, recent)) + self._stop.tol * self._scale(there)

    def _scale(self, point: _Point) -> float:
        return scale_of(self._game, point.tangent.flow)

    def _unit(self, point: _Point) -> float:
        return self._scale(point) / float(point.tangent.flow.sum())

    def _violation(self, point: _Point) -> float:
        if self._fixed is not None:
            return 0.0
        sizes = row_sizes(point.tangent.jacobian, self._limits.b, self._game.mass)
        excess = np.where(self._limits.b < np.inf, point.tangent.usage - self._limits.b, 0)
        return float(np.max(excess / sizes, initial=0))

    def _certify(self, point: _Point) -> tuple[Settled, float]:
        """Solves under the point's surcharge alone. Also returns its error over what is allowed."""
        flow, surcharge = point.tangent.flow, point.tangent.surcharge(point.tolls)
        game = tilted(self._game, (0, surcharge))
        rival = self._solve(game, None, point.result.policy, max(self._stop.tol * 0.01, _FINEST))[0]
        saved = point.potential - self._potential(rival.flow)
        gap = max(saved + float(np.vdot(surcharge, flow - rival.flow)), 0) + rival.gap
        tolled = (point.tolls > 0) & (self._fixed is None)
        charged = point.tolls[tolled] * (point.tangent.usage - self._limits.b)[tolled]
        gap += max(-float(charged.sum()), 0) + 1e-15 * self._scale(point)
        target = self._stop.epsilon or self._stop.tol * self._scale(point)
        ratio = max(
            gap / target, np.abs(charged).sum() / target, self._violation(point) / self._stop.tol
        )
        result = labelled(point.result, model_of(self._game).labels, gap=gap)
        return Settled(result, point.tolls, point.tangent), ratio

    def _verdict(self, best: Settled, ratio: float, idle: int) -> Status | None:
        gap = best.equilibrium.gap
        excess = float(np.max(best.tangent.usage - self._limits.b, initial=0))
        step = ("tangents", gap, excess, 1.0, 0)
        self._rounds += 1
        steps = 0 if self._rounds == 1 else self._steps
        stopped = self._stop.callback is not None and self._stop.callback(steps, gap, excess, step)
        if ratio <= 1:
            return "converged"
        return (
            "interrupted"
            if stopped
            else self._cut_short or ("stalled" if idle >= _PATIENCE else None)
        )

    def _finished(self, best: Settled, status: Status) -> Settled:
        """The last solve's own values and costs had the proximal term in them."""
        flow = best.tangent.flow
        charges = best.tangent.surcharge(best.tolls) + (
            0 if self._surcharge is None else self._surcharge
        )
        true = score(self._game, flow=flow, surcharge=charges)
        result = labelled(
            best.equilibrium,
            model_of(self._game).labels,
            values=true.values,
            q_values=true.q_values,
            potential=true.potential,
            social_cost=true.social_cost,
            exploitability=max(true.exploitability, 0.0),
            status=status,
            iterations=min(self._steps, self._stop.max_steps),
            inner_iterations=self._inner_steps,
        )
        return best._replace(equilibrium=result)


def _rise(here: _Point, there: _Point, tolls: Floats) -> float:
    """The tolled limits' curvature along the step, times its square."""
    bend = there.tangent.surcharge(tolls) - here.tangent.surcharge(tolls)
    return float(np.vdot(there.tangent.flow - here.tangent.flow, bend))

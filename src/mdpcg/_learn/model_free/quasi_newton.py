"""Quasi-Newton steps in a trust region, for players who have shown that they can be predicted."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from mdpcg._base.checks import Floats
from mdpcg._learn.model_free.bfgs import model_step, sensitivities
from mdpcg._learn.model_free.feedback import STEADY_STEP, Feedback
from mdpcg._learn.recent import WINDOW, Recent
from mdpcg._learn.rules import RISE, Room, largest, norm, removable

MISFIT = 0.02  # what a pattern may leave unexplained. Real drivers leave far more.
SILENT = 1e-6  # of the excess: a smaller change is a solver's rounding, and no response
_GROWTH, _FIRST_GROWTH = 4, 16  # of a step over the one before, and over the step test
_LAGGING_GROWTH = 2  # of the highest toll, since players who lag may have a top speed too
_MODELS_LEAD = 1.1  # a model's highest toll over this rule's own
_MEMORY = 30  # rounds in the model
_PATIENCE, _LAGGING_PATIENCE = 80, 15  # rounds without progress, after which the model has failed
_HANDED_GAIN = 0.1  # of a Newton step: what feedback starts with, when it takes over


@dataclass(frozen=True)
class QuasiNewton:
    tolls: Floats
    estimate: Floats
    base: Floats  # the best tolls so far
    base_excess: Floats
    rate: float  # the share of the way that the players go in a day
    moves: Floats
    drops: Floats
    radius: float = 0.0
    share: float = 0.0  # of the model's whole step that `tolls` take; 0 if they are not its own
    least_residual: float = np.inf
    idle_rounds: int = 0

    @classmethod
    def start(cls, base: Floats, excess: Floats, rate: float) -> Self:
        return cls(base, base, base, excess, rate, *np.empty((2, 0, base.size)))

    def updated(self, recent: Recent, room: Room) -> QuasiNewton | Feedback:
        base = np.where(_apart(recent, room), recent.tolls[-1], self.base)
        return replace(self, base=base)._stepped(recent, room)

    def _stepped(self, recent: Recent, room: Room) -> QuasiNewton | Feedback:
        posted, settled = recent.tolls[-1], recent.settled(self.rate)[-1]
        excess = np.where(np.isnan(settled), self.base_excess, settled)
        move, drop = posted - self.base, self.base_excess - excess
        slope, curvature = float(move @ self.base_excess), float(move @ drop)
        if not move.any():  # the same tolls must lead to the same place
            before, now = (removable(posted, e, room.ceiling) for e in (self.base_excess, excess))
            fits = norm(now - before) <= MISFIT * norm(before) and (self.tolls == posted).all()
            return self._planned(recent, room, True) if fits else self._given_up(recent, room)
        if curvature < -MISFIT / 2 * abs(slope):  # exact players never answer a toll with more use
            return self._given_up(recent, room)

        rule, responded = self, curvature > SILENT * abs(slope)
        if responded:
            moves, drops = np.vstack([self.moves, move]), np.vstack([self.drops, drop])
            rule = replace(rule, moves=moves[-_MEMORY:], drops=drops[-_MEMORY:])
        # The dual's value is never seen, but the mean of its slopes at both ends tells its gain.
        if gained := curvature <= 2 * slope:
            radius = largest(move) * (_GROWTH if self.radius else _FIRST_GROWTH)
            rule = replace(rule, base=posted, base_excess=excess, radius=radius)
        else:
            rule = replace(rule, radius=largest(move) * (0.5 if curvature < 4 * slope else 0.25))
        residual = norm(removable(rule.base, rule.base_excess, room.ceiling))
        if residual < 0.9 * self.least_residual:
            rule = replace(rule, least_residual=residual, idle_rounds=0)
        elif self.idle_rounds < (_PATIENCE if self.rate == 1 else _LAGGING_PATIENCE):
            rule = replace(rule, idle_rounds=self.idle_rounds + 1)
        else:
            return rule._given_up(recent, room)

        rule = rule._planned(recent, room, responded or not gained)
        # A new high waits a day, to see if the rate still holds, where that is in doubt: for a row
        # that has only now responded, or if a higher toll brought just one more day's change.
        daily = float(move @ (recent.excess[-2] - recent.excess[-1]))
        at_top_speed = abs(curvature - daily) < (1 - self.rate) * daily / 2
        in_doubt = at_top_speed | (_is_deaf(recent, -2) & ~_is_deaf(recent, -1))
        known = max(largest(rule.tolls * ~in_doubt), largest(recent.tolls), room.price)
        if (
            gained
            and self.radius
            and not room.is_settled
            and largest(rule.tolls) > (1 + RISE) * known
        ):
            return replace(rule, tolls=posted)
        return replace(rule, estimate=rule.tolls if gained else rule.base)

    def allows(self, wished: Floats, recent: Recent, room: Room) -> Floats:
        """As much of a model's tolls as this rule's own step bears out, unless it is proven."""
        posted: Floats = recent.tolls[-1]
        if room.is_foreseen:
            return np.minimum(wished, _GROWTH * largest(posted))
        if (self.tolls == posted).all() and largest(wished) > (1 + RISE) * largest(posted):
            return posted
        share = min(_MODELS_LEAD * largest(self.tolls) / (largest(wished) or 1), 1)
        return self._wary(share * wished, recent, room)

    def _wary(self, tolls: Floats, recent: Recent, room: Room) -> Floats:
        """No response proves nothing. A row that gave none passes the others by small steps."""
        if room.is_settled or len(recent.tolls) < 3:
            return tolls
        before, excess = recent.settled(self.rate)[-2:]
        deaf = (np.abs(before - excess) <= SILENT * excess) & (recent.tolls[-1] > recent.tolls[-2])
        deaf |= _is_deaf(recent, -1)
        most = np.maximum(self.base + RISE * room.size, largest(tolls * ~deaf))
        return np.asarray(np.where(deaf, np.minimum(tolls, most), tolls))

    def _planned(self, recent: Recent, room: Room, has_model: bool) -> Self:
        """With the next step from the base. A row whose count is missing keeps its toll."""
        base, excess, apart = self.base, self.base_excess, _apart(recent, room)
        pinned = np.isnan(recent.told[-1]) | apart
        floor, ceiling = pinned * base, np.where(pinned, base, room.ceiling)
        wanted = removable(base, excess, ceiling) * ~pinned
        step, rows = np.zeros_like(base), self._rows(wanted)
        if len(self.moves) and has_model and wanted.any():
            known = self.moves[:, rows], self.drops[:, rows], excess[rows]
            top = np.where(ceiling - base > self.radius, np.inf, ceiling - base)  # if within reach
            step[rows] = model_step(*known, (floor - base)[rows], top[rows])
        if not (has_model := bool(step @ excess > 0)):  # then follow the excess
            step = wanted * (self.radius / (largest(wanted) or 1))
        share = min(1, self.radius / (largest(step) or 1))
        if self.rate < 1:
            left = _LAGGING_GROWTH * max(largest(recent.tolls), room.price / 2) - base
            share = float(np.min(left[step > 0] / step[step > 0], initial=share))
        tolls = self._wary(np.clip(base + share * step, floor, ceiling), recent, room)
        tolls = np.where(apart, np.minimum(base + RISE * room.size, room.ceiling), tolls)
        return replace(self, tolls=tolls, share=float(share * has_model))

    def _rows(self, wanted: Floats | float) -> NDArray[np.intp]:
        return np.flatnonzero(self.moves.any(axis=0) | (wanted != 0) | (self.base > 0))

    def _given_up(self, recent: Recent, room: Room) -> Feedback:
        gain = np.full(self.base.size, RISE * room.size / (largest(self.base_excess) or 1))
        if len(self.moves):
            rows = self._rows(0)
            known = _HANDED_GAIN / sensitivities(self.moves[:, rows], self.drops[:, rows])
            gain[:], gain[rows] = np.median(known), known
        return Feedback.start(self.base, gain / STEADY_STEP).updated(recent, room)


def _is_deaf(recent: Recent, day: int) -> NDArray[np.bool_]:
    """The rows whose excess had not moved by that day."""
    return np.asarray(np.abs(recent.excess[0] - recent.excess[day]) <= SILENT * recent.excess[day])


def _apart(recent: Recent, room: Room) -> NDArray[np.bool_]:
    """The rows that have been deaf for long. They would only mislead the model of the others."""
    is_long = len(recent.tolls) > WINDOW - 2 and not room.is_settled
    return np.asarray(_is_deaf(recent, -1) & (recent.excess[-1] > 0) & is_long)

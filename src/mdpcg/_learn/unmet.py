"""Finds the limits that no toll can meet, and stops their tolls.

A toll that is far above the others is held at two levels, of which one is twice the other. If its
excess is the same at both, a higher toll would not help either.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from mdpcg._base.checks import Floats
from mdpcg._learn.recent import HORIZON, WINDOW, Recent
from mdpcg._learn.rules import RISE, largest

# The higher level, as a multiple of the other tolls or else of the price scale. Without a scale the
# costs may well be in seconds or in cents.
_FAR, _FAR_FROM_SCALE, _FAR_FROM_ONE = 12, 100, 1000
_TELLING = 0.25  # of the price scale: other tolls that are lower say nothing of what is usual
_ODD, _PATIENCE = 25, 40  # tolls of over so many price scales may achieve nothing for so many days
_HOLD = 5  # days at each level, so that players who are three days late can show a response
_CLEAR = 3.0  # standard errors
_SLIGHT = 1e-3  # of the excess: a smaller change in a day is no progress
_ENOUGH = 0.1  # of what is left of an excess, or of its fall so far: less is a response's last gasp


@dataclass(frozen=True)
class Watch:
    stopped: Floats  # the toll at which each row was given up, or else infinity
    cleared: float  # tolls up to this need no test
    weights: Floats  # of the rows that have been held at one level, if any have
    bound: float = np.inf  # on the other tolls, for now
    days: int = 0  # for which the highest has been held there
    stuck_days: int = 0  # on which odd tolls achieved nothing, less the other days
    first_toll: float = 0.0  # that level
    first_excess: float = 0.0

    @classmethod
    def start(cls, tolls: Floats) -> Self:
        return cls(tolls + np.inf, _FAR * largest(tolls), 0 * tolls)

    def after(
        self, recent: Recent, rate: float, ceiling: Floats, fallen: Floats, price_scale: float
    ) -> Watch:
        """`rate` is the players' if they are predictable. It and the scale are 0 if unknown.

        `fallen` is how far each usage is under its record.
        """
        posted = recent.tolls[-1]
        is_relieved = (recent.tolls < self.stopped / 2).all(axis=0)
        stopped = np.where(is_relieved, np.inf, self.stopped)
        free = (stopped == np.inf) & (posted < ceiling) & ~np.isnan(recent.told[-1])
        highest = largest(posted * free)
        high = _climbers(recent, rate, free)
        is_stuck = _are_stuck(recent.along(high), rate).item()
        is_odd = is_stuck and highest > _ODD * (price_scale or 1)
        now = replace(self, stopped=stopped, stuck_days=max(self.stuck_days + 2 * is_odd - 1, 0))
        if not (is_second := self.weights.any() and highest > self.bound / 4):
            others = free & (~high if is_stuck else posted < highest)
            far = _first_level(recent, rate, others, is_stuck, price_scale)
            if is_stuck and (fallen - recent.excess[-1]) @ high > 0:  # all who can have left
                far /= 2
            now = replace(now, bound=max(far, self.cleared, highest), weights=0 * posted)
        now = replace(now, days=(self.days + 1) * (abs(highest / now.bound - 1) <= RISE))
        done = replace(now, days=0, weights=0 * posted, stuck_days=0)
        if now.stuck_days > _PATIENCE:  # limits that conflict may make their tolls creep
            return replace(done, stopped=np.where(high, highest, stopped))
        if now.days < (1 if rate else _HOLD):
            return now

        weights = self.weights if is_second else high * posted / (high @ posted)
        along = recent.along(weights)
        excess = along.settled(rate)[-1, 0] if rate else along.excess[-WINDOW // 2 :].mean()
        response = (self.first_excess - excess) * np.sign(self.bound - self.first_toll)
        least = max(_ENOUGH * min(excess, fallen @ weights), _SLIGHT**2 * excess)
        least += 0 if rate else _CLEAR * along.noise.item() / np.sqrt(2)
        if excess <= 0 or (is_second and response > least):
            is_linear = rate and is_second and response > fallen @ weights / 4
            cleared = max(highest, self.first_toll) * (_FAR if is_linear else 1.5)
            return replace(done, bound=cleared, cleared=cleared)
        if not rate and (along.arrives(HORIZON) or along.excess.min() <= 0):  # too soon to tell
            return now
        if is_second:
            return replace(done, stopped=np.where(weights > 0, highest, stopped))
        done = replace(done, weights=weights, first_toll=highest, first_excess=float(excess))
        return replace(done, bound=highest * (2 if rate else 0.5))


def _climbers(recent: Recent, rate: float, free: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """The row of the highest toll, and those that keep up with it as limits in conflict do."""
    tolls = recent.tolls[-2 if rate else -WINDOW // 2 :] * free
    rise, highest = tolls[-1] - tolls[0], largest(tolls[-1])
    leading = largest(np.maximum(rise, 0) * (tolls[-1] == highest))
    return np.asarray(
        (tolls[-1] > highest / 2) & (rise > leading / 2 - highest * RISE / 4)
        | (tolls[-1] == highest) & free
    )


def _first_level(
    recent: Recent, rate: float, others: NDArray[np.bool_], is_stuck: bool, price_scale: float
) -> float:
    """Predictable players get the lower level first, and others the higher.

    Those may still be leaving, which could otherwise pass for a response.
    """
    tolls, excess = recent.tolls, recent.excess
    usual = tolls[-1] if rate else tolls[-WINDOW // 2 :].mean(axis=0) * tolls.all(axis=0)
    if is_stuck:  # then only tolls that are seen to work can say what is usual
        usual = usual * (~_are_stuck(recent, rate) if rate else excess.mean(0) <= excess.std(0) / 2)
    far = _FAR_FROM_SCALE * price_scale or _FAR_FROM_ONE
    if (level := _FAR * largest(usual * others)) >= _FAR * _TELLING * (price_scale or 1):
        far = level if rate else min(level, far)
    return far / 2 if rate else far


def _are_stuck(recent: Recent, rate: float) -> NDArray[np.bool_]:
    """The rows whose excess is clearly there, and clearly not falling."""
    if rate and len(recent.tolls) > 2:
        before, excess = recent.settled(rate)[-2:]
        hoped = np.maximum(np.abs(before - excess) / _SLIGHT, _SLIGHT * largest(recent.excess))
    else:
        slope, error = recent.line(WINDOW)
        excess, hoped = (
            recent.excess.mean(axis=0),
            np.maximum(HORIZON * (_CLEAR * error - slope), 0),
        )
    return np.asarray(excess > hoped)

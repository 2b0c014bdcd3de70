"""Turns tolls into a surcharge, for those who must post it before they see the flow."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mdpcg._base.checks import Floats
from mdpcg._model.constraints import Constraints, surcharge_of
from mdpcg._model.convex import Limits, check_functions, surcharge_at

_FIRST_SHARE, _LEAST_SHARE = 0.5, 1e-3  # of the way from its own flow to the one that was seen
_NEAR_ENOUGH = 0.1  # of the excess: the drift that a rule for the tolls can bear
# Rounds under the same tolls: in all, and since the drift last fell, after which it is noise.
_MOST_ROUNDS, _IDLE_ROUNDS = 20, 3


class _Round(NamedTuple):
    tolls: Floats
    surcharge: Floats
    flow: Floats  # at which the limits were read
    miss: Floats  # the flow that was seen, less that one
    drifts: tuple[float, ...]  # of each round under these tolls


@dataclass(frozen=True, eq=False)
class Linearization:
    """Convex limits are read at `flow`, which moves part of the way to each flow that is seen.

    With all of the way, players would swing back and forth wherever the tolled limits bend more
    than their own costs do. The share follows their response, as in Barzilai and Borwein's method.
    """

    limits: Limits
    flow: Floats | None = None
    share: float = _FIRST_SHARE
    last: _Round | None = None

    def surcharge(self, tolls: Floats) -> Floats | None:
        """Flat. It is None while convex limits have no flow to be read at."""
        if isinstance(self.limits, Constraints):
            return surcharge_of(self.limits, tolls)
        return None if self.flow is None else surcharge_at(self.limits, self.flow, tolls).ravel()

    def after(self, tolls: Floats, seen: Floats | None) -> Linearization:
        if seen is None or isinstance(self.limits, Constraints):
            return replace(self, last=None) if self.last else self
        if self.flow is None:
            check_functions(self.limits, seen)
            return replace(self, flow=seen)
        posted, due = (surcharge_at(self.limits, flow, tolls) for flow in (self.flow, seen))
        miss, share, last = seen - self.flow, self.share, self.last
        charged = np.vdot(np.abs(posted) + np.abs(due), seen + self.flow) / 4
        bend = float(np.vdot(due - posted, miss))
        drifts: tuple[float, ...] = (math.sqrt(max(bend, 0) / (charged or 1)),)
        if last is not None and np.array_equal(last.tolls, tolls):
            rise, drifts = posted - last.surcharge, last.drifts + drifts
            if (answer := np.vdot(rise, last.miss - miss)) > 0:
                share = float(
                    np.clip(np.vdot(rise, self.flow - last.flow) / answer, _LEAST_SHARE, 1)
                )
        reading = _Round(tolls, posted, self.flow, miss, drifts[-_MOST_ROUNDS:])
        return Linearization(self.limits, self.flow + share * miss, share, reading)

    @property
    def drift(self) -> float:
        """About the relative error in the last flow's usage, from a surcharge read at another."""
        return self.last.drifts[-1] if self.last else 0.0

    def asks_for_patience(self, excess: float) -> bool:
        """Whether the same tolls should stand for another round. The excess is relative."""
        if self.last is None or self.drift <= _NEAR_ENOUGH * excess:
            return False
        drifts = self.last.drifts
        return len(drifts) < _MOST_ROUNDS and len(drifts) - int(np.argmin(drifts)) <= _IDLE_ROUNDS

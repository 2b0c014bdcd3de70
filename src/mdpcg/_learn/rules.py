"""What all update rules share, and the two rules with a fixed step.

A rule is an immutable record of arrays and numbers, so a round is applied whole or not at all, and
a learner's file can hold it as it is. Its `tolls` are those to post next.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from mdpcg._base.checks import Floats

# The most that a toll rises in a day, as a share of the highest, unless larger steps were earned.
# Players who answer a day late then see at most 1.37 times the toll that first moved them.
RISE = 0.17


class Room(NamedTuple):
    """What a rule may do today."""

    ceiling: Floats
    max_rise: Floats
    max_fall: Floats
    price: float  # the rough size of a toll
    size: float  # that, or the highest toll that is still at work if it is higher
    is_settled: bool  # whether the players were proved to be at their equilibrium
    is_foreseen: bool = False  # whether they have answered tolls as a model foretold

    def kept(self, asked: Floats, posted: Floats) -> Floats:
        """The tolls to step from, which keep a little of what was asked and not posted.

        Without that, small steps would never add up under rounding. With all, they would wind up.
        """
        slack = max(self.price, RISE * self.size)
        rise, fall = np.minimum(slack, self.max_rise), np.minimum(slack, self.max_fall)
        return np.clip(asked, posted - fall, posted + rise)


def largest(vector: Floats) -> float:
    return float(np.abs(vector).max(initial=0))


def norm(vector: Floats) -> float:
    return float(np.linalg.norm(vector))


def toward(posted: Floats, wished: Floats, rise: Floats, fall: Floats) -> Floats:
    """The rises shrink together until each is within `rise`, and the falls likewise."""
    step = wished - posted
    over = np.where(step > 0, np.max(step / rise, initial=0), np.max(-step / fall, initial=0))
    return np.where(over <= 1, wished, posted + step / np.maximum(over, 1))


def removable(tolls: Floats, excess: Floats, ceiling: Floats) -> Floats:
    """The excess that a change of tolls could still remove. Zero exactly at the right tolls."""
    return np.where(np.where(excess > 0, tolls < ceiling, tolls > 0), excess, 0.0)


@dataclass(frozen=True)
class DualAscent:
    """Algorithm 1 of Li et al.: projected gradient ascent on the dual."""

    tolls: Floats
    step: float

    @property
    def estimate(self) -> Floats:
        return self.tolls

    def updated(self, posted: Floats, excess: Floats, ceiling: Floats) -> Self:
        return replace(self, tolls=np.clip(posted + self.step * excess, 0, ceiling))


@dataclass(frozen=True)
class Accelerated:
    """The fast gradient method of Devolder, Glineur and Nesterov, with ``M = 1 / step``."""

    tolls: Floats
    step: float
    estimate: Floats  # x_k, the plain gradient step
    anchor: Floats  # z_k before its projection
    rounds: int

    def updated(self, posted: Floats, excess: Floats, ceiling: Floats) -> Self:
        k = self.rounds
        estimate = np.clip(posted + self.step * excess, 0, ceiling)
        anchor = self.anchor + (k + 1) / 2 * self.step * excess
        tolls = (2 * np.clip(anchor, 0, ceiling) + (k + 1) * estimate) / (k + 3)
        return replace(
            self, tolls=np.minimum(tolls, ceiling), estimate=estimate, anchor=anchor, rounds=k + 1
        )


def grows_without_bound(norms: Floats, pressure: Floats) -> bool:
    """Whether the tolls' norm has doubled three times, while the excess along them levelled off.

    Under limits that can be met, the excess falls ever more with each doubling.
    """
    edges = norms[-1] / 2 ** np.arange(3.0, -1, -1)
    spans = [pressure[(norms > edges[i]) & (norms <= edges[i + 1])] for i in range(3)]
    if min(map(len, spans)) < 4 or not np.any((norms > 0) & (norms <= edges[0])):
        return False
    early, middle, late = (span.mean() for span in spans)
    return bool(late > 0.9 * early > 0 and middle - late <= max(early - middle, 0) + 1e-6 * late)

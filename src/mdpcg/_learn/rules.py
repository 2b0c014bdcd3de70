"""How a learner turns one round's excess into the next round's tolls: the fixed-step rules.

A rule is an immutable record of arrays and numbers, so a round is applied whole or not at all, and
a learner's file can hold it as it is.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Protocol, Self, TypeVar, runtime_checkable

import numpy as np

from mdpcg._base.checks import Floats


@runtime_checkable
class Rule(Protocol):
    @property
    def tolls(self) -> Floats:
        """The tolls to post next."""

    @property
    def estimate(self) -> Floats:
        """The best guess at the minimum tolls."""

    def updated(self, excess: Floats, ceiling: Floats) -> Rule:
        """The rule after `tolls` brought about ``excess = A @ flow - b``."""


_Rule = TypeVar("_Rule", bound=Rule)


def as_posted(rule: _Rule, tolls: Floats) -> _Rule:
    """The rule, once these tolls were posted in place of its own."""
    own: Any = rule
    return own.under(tolls) if hasattr(own, "under") else replace(own, tolls=tolls)  # type: ignore[no-any-return]


def largest(vector: Floats) -> float:
    return float(np.abs(vector).max(initial=0))


def toward(posted: Floats, wished: Floats, rise: Floats | float) -> Floats:
    """As far along the way as no toll rises by more than `rise`. Falls are whole."""
    step = wished - posted
    over = float(np.max(step / rise, initial=0))
    return wished if over <= 1 else np.where(step > 0, posted + step / over, wished)


def norm(vector: Floats) -> float:
    return float(np.linalg.norm(vector))


def unmet(tolls: Floats, excess: Floats, ceiling: Floats) -> Floats:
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

    def updated(self, excess: Floats, ceiling: Floats) -> Self:
        return replace(self, tolls=np.clip(self.tolls + self.step * excess, 0, ceiling))


@dataclass(frozen=True)
class Accelerated:
    """The fast gradient method of Devolder, Glineur and Nesterov, with ``M = 1 / step``."""

    tolls: Floats
    step: float
    estimate: Floats  # x_k, the plain gradient step
    anchor: Floats  # z_k before its projection
    rounds: int

    @classmethod
    def start(cls, tolls: Floats, step: float) -> Self:
        return cls(tolls, step, tolls, tolls, 0)

    def updated(self, excess: Floats, ceiling: Floats) -> Self:
        k = self.rounds
        estimate = np.clip(self.tolls + self.step * excess, 0, ceiling)
        anchor = self.anchor + (k + 1) / 2 * self.step * excess
        tolls = (2 * np.clip(anchor, 0, ceiling) + (k + 1) * estimate) / (k + 3)
        return replace(
            self, tolls=np.minimum(tolls, ceiling), estimate=estimate, anchor=anchor, rounds=k + 1
        )


@dataclass(frozen=True)
class Scaled:
    """Another rule, at work on the rows divided by `scale`. Powers of two keep that exact."""

    inner: Rule
    scale: Floats

    @property
    def tolls(self) -> Floats:
        return self.inner.tolls / self.scale

    @property
    def estimate(self) -> Floats:
        return self.inner.estimate / self.scale

    def updated(self, excess: Floats, ceiling: Floats) -> Self:
        return replace(self, inner=self.inner.updated(excess / self.scale, ceiling * self.scale))

    def under(self, tolls: Floats) -> Self:
        return replace(self, inner=as_posted(self.inner, tolls * self.scale))

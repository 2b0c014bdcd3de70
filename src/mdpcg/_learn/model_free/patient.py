"""Shields a rule from players who lag."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mdpcg._base.checks import Floats
from mdpcg._learn.model_free.repeat import read_repeat
from mdpcg._learn.rules import Rule, as_posted, largest

_GROWTH = 1.7  # of the highest toll, so that the first one past the truth is under twice that
_STEADY = 0.02  # of the rate: two measures that differ by less are trusted for some steps
_TRUSTED_STEPS = 6
_SLIGHT = 0.2  # a share of the way that may be left after a day without harm to the rules


@dataclass(frozen=True)
class Patient:
    """Tells the rule where the players are heading. It posts tolls twice to measure their rate."""

    inner: Rule
    rate: float  # 0 until it has been measured
    before: Floats  # the excess before the present tolls were first posted
    last: Floats  # and on their first day, if `days` is 1
    days: int
    trusted_steps: int
    highest: float

    @classmethod
    def start(cls, inner: Rule, before: Floats, last: Floats) -> Self:
        return cls(inner, 0.0, before, last, 1, 0, 0.0)

    @property
    def tolls(self) -> Floats:
        return self.inner.tolls

    @property
    def estimate(self) -> Floats:
        return self.inner.estimate

    def under(self, tolls: Floats) -> Self:
        return replace(self, inner=as_posted(self.inner, tolls))

    def updated(self, excess: Floats, ceiling: Floats) -> Rule:
        if self.days == 0 and self.trusted_steps == 0:
            return replace(self, last=excess, days=1)
        rate, trusted = self.rate, self.trusted_steps - 1
        if self.days == 1:
            first, second = self.last - self.before, excess - self.last
            measured = read_repeat(first, second).rate
            # A clear step that is not repeated shows no lag. One that is taken back shows noise.
            if rate == 0 and measured in (0, 1) and first @ second <= _SLIGHT * (first @ first):
                return self.inner.updated(excess, ceiling)
            trusted = _TRUSTED_STEPS * (abs(measured - rate) <= _STEADY * rate)
            rate = (rate + measured) / 2 if rate and measured else rate or measured
        left = (1 - (rate or 1)) ** (self.days + 1)
        inner = self.inner.updated(excess + (excess - self.before) * left / (1 - left), ceiling)
        highest = max(self.highest, largest(self.tolls))
        if largest(inner.tolls) > _GROWTH * highest > 0:
            rise = np.maximum(inner.tolls - self.tolls, 0)
            room = (_GROWTH * highest - self.tolls)[rise > 0] / rise[rise > 0]
            inner = as_posted(inner, self.tolls + room.min() * (inner.tolls - self.tolls))
        if isinstance(inner, Patient):  # the rule began anew, and took an error of the rate for lag
            inner = inner.inner
        return type(self)(inner, rate, excess, excess, 0, trusted, highest)

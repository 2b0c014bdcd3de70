"""What a learner with a model has found out about the players' noise and lag."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from mdpcg._base.checks import Floats
from mdpcg._learn.model_based.observations import RATES
from mdpcg._learn.model_free.repeat import read_repeat

_MEDIAN_SQUARE = 0.455  # of a standard normal
_ALIKE = 4  # the same players appear in many entries, so about this many share their noise
_FALLEN = 10  # the noise counts as at most this many times that of the last two days
_LEEWAY = 4  # and as at most this many times that of a repeat which showed hardly any


class Noise(NamedTuple):
    """Variances, in the unit of `noise_shape`."""

    raw: float  # of the counts as they were told
    viewed: float  # of what the intercepts are anchored to
    counted: float  # of the counts that follow from that


@dataclass(frozen=True)
class Habits:
    noises: Floats  # a row of `Noise` for each day. Before the second day, a guess.
    noise_bound: float  # from the day that repeated its tolls; infinite if that gave none
    known_rate: float  # likewise, or 0
    proof: Floats  # else the log-likelihood that it gave each of `RATES`
    rate: float  # the latest estimate

    @classmethod
    def guessed(cls, noise: float) -> Self:
        return cls(np.full((1, 3), noise), np.inf, 0.0, 0 * RATES, 1.0)

    def noise(self, least: float) -> Noise:
        later, last = self.noises[len(self.noises) // 2 :], self.noises[-2:]
        usual = np.minimum(later.mean(axis=0), _FALLEN * last.mean(axis=0))
        return Noise(*np.maximum(np.minimum(usual, self.noise_bound), least))

    def with_changes(self, *changes: Floats) -> Self:
        """Of the misfits since the day before. Tolls hardly move most, so the median is noise."""
        today = [np.median(change**2) / _MEDIAN_SQUARE / 2 for change in changes]
        return replace(self, noises=np.vstack([self.noises, today]))

    def with_repeat(self, counted: Floats, viewed: Floats, expected: Floats) -> Self:
        """From the changes on the first and second day of some tolls, and the one `expected`."""
        repeat = read_repeat(counted[0], counted[1])
        if repeat.rate > 0:
            bound = _LEEWAY * float(np.mean(repeat.noise**2))
            return replace(self, known_rate=repeat.rate, noise_bound=bound)
        first, second = viewed @ expected / (np.linalg.norm(expected) or 1)
        kept = 1 - RATES
        variance = _ALIKE * self.noises[-1, 1] * (1 + (1 + kept) ** 2 + kept**2) + 1e-200
        return replace(self, proof=-((second - kept * first) ** 2) / variance / 2)

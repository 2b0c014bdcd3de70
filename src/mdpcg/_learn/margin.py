"""How far under its bound each row must aim, so that it holds on a given share of the days."""

from __future__ import annotations

from dataclasses import dataclass
from statistics import NormalDist
from typing import Self

import numpy as np

from mdpcg._base.checks import Floats
from mdpcg._learn.recent import WINDOW, Recent

_FADING = 1 / (2 * WINDOW)  # each day's weight in the spread
_CORRECTION = 0.3  # of a score, for a day that broke the bound where none was expected to


@dataclass(frozen=True)
class Margin:
    """It is the spread of a row's counts times a score, which starts as that of normal noise.

    The score then tracks the quantile by stochastic approximation, whatever the noise is like.
    """

    spread: Floats
    score: Floats

    @classmethod
    def start(cls, share: float, rows: int) -> Self:
        return cls(np.zeros(rows), np.full(rows, NormalDist().inv_cdf(share)))

    @property
    def size(self) -> Floats:
        return self.score * self.spread

    def after(self, recent: Recent, rounds: int, share: float) -> Margin:
        """A share of 0 asks for no margin."""
        if not share or len(recent.told) < 2:
            return self
        # Two normal draws differ by 2 / sqrt(pi) standard deviations on average.
        change = np.abs(recent.told[-1] - recent.excess[-2]) * np.sqrt(np.pi) / 2
        spread = self.spread + max(1 / rounds, _FADING) * np.nan_to_num(change - self.spread)
        # While a toll is still on its way, a broken bound says nothing of the margin.
        aimed = recent.excess + self.size
        is_held = (aimed.min(axis=0) < 0) & (aimed.max(axis=0) > 0) & ~np.isnan(change)
        surprise = (recent.excess[-1] > 0) - (1 - share)
        return Margin(spread, self.score + _CORRECTION * surprise * is_held)

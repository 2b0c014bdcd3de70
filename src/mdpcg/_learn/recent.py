"""The last few days, and what they say of the noise and the trend in each row."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mdpcg._base.checks import Floats

WINDOW = 8  # days: twice the time that players who are three days late need to show a response
HORIZON = 30  # days: players who will reach a bound within this time need no other toll
_SIGNIFICANT = 1.2  # standard errors. More would miss slow players, and less would stop for noise.
_SURE = 4  # standard errors, for a finding that lets tolls rise faster


@dataclass(frozen=True, eq=False)
class Recent:
    """Each array has a row for each day, the oldest first."""

    tolls: Floats  # as they were posted
    told: Floats  # the excess, or NaN where a count was missing

    def after(self, tolls: Floats, told: Floats) -> Recent:
        return Recent(
            np.vstack([self.tolls, tolls])[-WINDOW:], np.vstack([self.told, told])[-WINDOW:]
        )

    def along(self, weights: NDArray[Any]) -> Recent:
        """With a weighted sum of the rows as its only row."""
        return Recent(self.tolls @ weights[:, None], self.excess @ weights[:, None])

    @cached_property
    def excess(self) -> Floats:
        """A missing count is taken from the day before, or else from the day after."""
        filled = self.told.copy()
        for days in (filled, filled[::-1]):
            for before, day in zip(days, days[1:], strict=False):  # noqa: RUF007 - rows are views
                np.copyto(day, before, where=np.isnan(day))
        return np.nan_to_num(filled)

    @cached_property
    def noise(self) -> Floats:
        """One day's standard deviation. It comes from second differences, so a trend adds none."""
        bends = np.diff(self.excess, 2, axis=0)
        return np.asarray(np.sqrt(np.sum(bends**2, axis=0) / (6 * len(bends) or 1)))

    def line(self, days: int, slope: Floats | float = 0.0) -> tuple[Floats, Floats]:
        """The daily trend of the last days, and its standard error.

        It leaves out what the tolls explain, if a unit of toll lowers the excess by `slope`.
        """
        excess = (self.excess + slope * self.tolls)[-days:]
        times = np.arange(len(excess)) - (len(excess) - 1) / 2
        spread = float(times @ times) or 1
        return times @ excess / spread, self.noise / np.sqrt(spread)

    def response(self, known: Floats) -> Floats:
        """How far a unit of toll at once lowers each excess, beside any smooth trend.

        It is `known` unless these days clearly say otherwise, as they can if the toll has jerked.
        """
        if (days := len(self.tolls)) < WINDOW - 2:
            return known
        basis = np.linalg.qr(np.vander(np.arange(days), 3))[0]
        tolls, excess = (each - basis @ (basis.T @ each) for each in (self.tolls, self.excess))
        power = np.sum(tolls**2, axis=0) + 1e-12 * np.sum(self.tolls**2, axis=0) + 1e-200
        slope = -np.sum(tolls * excess, axis=0) / power
        doubt = _SURE * np.sqrt(np.sum((excess + slope * tolls) ** 2, axis=0) / (days - 4) / power)
        return np.asarray(np.where(slope > doubt, slope, np.clip(slope + doubt, 0, known)))

    def arrives(self, days: Floats | int, slope: Floats | float = 0.0) -> NDArray[np.bool_]:
        """The rows whose trend will clearly take them to their bounds within these days.

        A short line sees quick players at once, and a long one sees slow players under noise.
        The last two days show when they have stopped.
        """
        excess = self.excess[-1]
        trends, errors = np.transpose(
            [self.line(n, slope) for n in (2, WINDOW // 2, WINDOW)], (1, 0, 2)
        )
        least, most = (-np.sign(excess) * trends + sign * _SIGNIFICANT * errors for sign in (-1, 1))
        return np.asarray(
            days * np.minimum(least[1:].max(axis=0), most[:2].min(axis=0)) > np.abs(excess)
        )

    def settled(self, rate: float) -> Floats:
        """Where players were heading who go this share of the way a day. It lacks the first day."""
        return self.told[1:] + (np.diff(self.told, axis=0) * (1 / rate - 1) if rate < 1 else 0)

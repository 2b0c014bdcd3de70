"""Whether a model still earns its place. It foretells that its tolls will remove the excess.

It is judged only once its tolls are posted, or the highest has come to rest. On the way there the
excess may well rise, as players crowd into the places that are not tolled yet.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from mdpcg._base.checks import Floats
from mdpcg._learn.model_based.residuals import Residuals
from mdpcg._learn.recent import HORIZON, WINDOW, Recent
from mdpcg._learn.rules import norm, removable

# A model that misses this many counts by this share, after its first fit, is dropped at once. In
# trial towns rough ones miss by a tenth, and those with scrambled costs by a half or more.
_ENOUGH, _FAR_OFF = 20, 0.45
_STRIKES = 4  # days without progress, after which it is dropped; `HORIZON` for unknown players
_PROGRESS = 0.8  # of the least excess so far
_EARLY = 6  # rounds, in which tolls are small. In mere counts, a later response may be a slow one.
_NEAR = 0.1  # of the model's tolls
_HARMLESS = 0.02  # of the largest excess so far


@dataclass(frozen=True)
class Trust:
    failure: float = 0.0  # the model is dropped at 1
    least_excess: float = np.inf
    most_excess: float = 0.0
    has_explained: bool = True  # the counts, on every day so far
    is_confirmed: bool = False  # whether the players answered a small toll as it foretold
    is_exact: bool = False  # and every toll so far, to rounding and with no mending

    @property
    def may_steer(self) -> bool:
        """Whether only noise parts the players from the model, and its tolls still gain."""
        return self.has_explained and self.failure < _STRIKES / HORIZON

    def with_fit(self, residuals: Residuals, recent: Recent, is_right: bool) -> Self:
        """A model may still be learning while the tolls are too low, but not once they bite."""
        explains, confirms = residuals.explains(), residuals.confirms()
        is_excused = explains or bool(recent.tolls[-1] @ recent.excess[-1] >= 0)
        is_early = residuals.observed.rounds <= _EARLY or residuals.observed.has_flows
        return replace(
            self,
            has_explained=self.has_explained and is_excused,
            is_confirmed=explains and (self.is_confirmed or (is_early and confirms)),
            is_exact=is_right and confirms,
        )

    @classmethod
    def first(cls, counts: Floats, predicted: Floats) -> Self:
        """From the first day, on which a missing count is NaN. Counting players adds noise."""
        told = np.isfinite(counts)
        misfit = np.sum((counts - predicted)[told] ** 2) - np.abs(counts[told]).sum()
        is_off = told.sum() >= _ENOUGH and misfit > _FAR_OFF**2 * np.sum(counts[told] ** 2)
        return cls(float(is_off))

    def struck(self) -> Self:
        """After a day on which the model could not meet the limits at all."""
        return replace(self, failure=self.failure + 1 / _STRIKES)

    def after(
        self, recent: Recent, rate: float, may_rise: NDArray[np.bool_], is_there: bool
    ) -> Self:
        if rate:
            level = np.nan_to_num(recent.settled(rate)[-1])
        else:  # what swings around a bound is the players' doing
            mean, swing = recent.excess.mean(axis=0), recent.excess.std(axis=0)
            level = np.sign(mean) * np.maximum(np.abs(mean) - swing, 0)
        excess = norm(removable(recent.tolls[-1], level, np.where(may_rise, np.inf, 0)))
        now = replace(self, most_excess=max(self.most_excess, excess))
        *before, today = recent.tolls.max(axis=1)
        is_at_rest = len(before) > WINDOW // 2 and min(before) <= today <= max(before)
        if self.failure >= 1 or not (is_at_rest or is_there):
            return now
        if excess <= max(_PROGRESS * self.least_excess, _HARMLESS * now.most_excess):
            return replace(now, failure=0.0, least_excess=excess or np.inf)
        return replace(now, failure=self.failure + 1 / (_STRIKES if rate else HORIZON))


def is_near(tolls: Floats, estimate: Floats) -> bool:
    return norm(tolls - estimate) <= _NEAR * norm(estimate)

"""Whether a model still earns its place. It foretells that its tolls will remove the excess."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mdpcg._base.checks import Floats

# A model that misses this many counts by this share, after its first fit, is dropped at once. In
# trial towns rough ones miss by a tenth, and those with scrambled costs by a half or more.
_ENOUGH, _FAR_OFF = 20, 0.45
_STRIKES = 4  # days without progress, less those with it, after which the model is dropped
_PROGRESS = 0.2  # of the least excess so far: what a whole step must remove
_LEVEL = 1.02  # a rise by less than this factor is none, since the rows' weights move too
_LUCK = 0.5  # of the noise's norm: what chance may add to a norm over some twenty rows
_CLEAR, _HARMLESS = 2.5, 0.02  # an excess counts from this many times the noise, and of the worst


@dataclass(frozen=True)
class Standing:
    """An excess is the squared norm of what the tolls left to remove."""

    strikes: int = 0
    least_excess: float = np.inf
    most_excess: float = 0.0

    @classmethod
    def first(cls, counts: Floats, predicted: Floats) -> Self:
        """From the first day, on which a missing count is NaN. Counting players adds noise."""
        told = np.isfinite(counts)
        misfit = np.sum((counts - predicted)[told] ** 2) - np.abs(counts[told]).sum()
        is_off = told.sum() >= _ENOUGH and misfit > _FAR_OFF**2 * np.sum(counts[told] ** 2)
        return cls(_STRIKES if is_off else 0)

    @property
    def has_failed(self) -> bool:
        return self.strikes >= _STRIKES

    def after(self, excess: float, noise: float, step: float) -> Self:
        """`step` is the share of a whole one that the players took."""
        if self.has_failed:
            return self
        most = max(self.most_excess, excess)
        now = replace(self, least_excess=min(self.least_excess, excess), most_excess=most)
        if excess <= max(_CLEAR**2 * noise, _HARMLESS**2 * most):
            return replace(now, strikes=0)
        wanted = np.sqrt(self.least_excess) * (_LEVEL - _PROGRESS * step) + _LUCK * np.sqrt(noise)
        gained = np.sqrt(excess) <= wanted
        return replace(now, strikes=max(self.strikes + (-1 if gained else 1), 0))

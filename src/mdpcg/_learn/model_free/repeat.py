"""What a second day under the same tolls tells of the players."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mdpcg._base.checks import Floats

_STILL = 0.02  # of the first day's change: a second that is smaller counts as none
_ALIGNED = 0.25  # of the second day's change: what may lie across the first one's, if it is lag
_LEAST_RATE = 0.03  # undoing more lag than this would magnify every other error thirtyfold


class Repeat(NamedTuple):
    rate: float  # the share of the way that players move in a day; 0 if noise hides it
    noise: Floats  # what lag does not explain of each count's change, as one day's share


def read_repeat(first: Floats, second: Floats) -> Repeat:
    """`first` is the change of the counts as new tolls were posted, and `second` the next day's.

    Players who go a fixed share of the way repeat the first change, smaller. Noise reverses it.
    """
    size, later = float(np.linalg.norm(first)), float(np.linalg.norm(second))
    if later <= _STILL * size:
        return Repeat(1.0, second / np.sqrt(2))
    kept = float(first @ second) / (size**2 or 1)
    rest = second - kept * first
    if 0 < kept <= 1 - _LEAST_RATE and np.linalg.norm(rest) <= _ALIGNED * later:
        return Repeat(1 - kept, rest / np.sqrt(2))
    return Repeat(0.0, second / np.sqrt(2))

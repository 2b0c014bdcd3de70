"""What a player pays for an action, as a function of the mass that takes it."""

import numpy as np
from numpy.typing import ArrayLike

from mdpcg import _checks
from mdpcg._checks import Floats

__all__ = ["Affine"]


class Affine:
    """The cost ``slope * flow + intercept``.

    Args:
        slope: How fast the cost rises with crowding. It may be zero, but not negative.
        intercept: The cost when nobody else is there. ``np.inf`` forbids the action.

    Both are copied, and a game broadcasts them to its flow's shape by NumPy's rules.

    >>> Affine([1.0, 2.0], 0.5)
    Affine(slope=<shape (2,)>, intercept=0.5)
    """

    def __init__(self, slope: ArrayLike, intercept: ArrayLike) -> None:
        self._slope = _checks.floats("slope", slope)
        self._intercept = _checks.floats("intercept", intercept)
        _checks.require_finite("slope", self._slope)
        _checks.require(
            "slope",
            self._slope,
            self._slope >= 0,
            "costs must not fall with crowding. If these are rewards, negate them",
        )
        _checks.require(
            "intercept",
            self._intercept,
            (np.abs(self._intercept) <= _checks.LARGEST_VALUE) | (self._intercept == np.inf),
            f"it {_checks.FINITE}, or +inf to forbid the action",
        )

    @property
    def slope(self) -> Floats:
        """The slopes as given, read-only."""
        return self._slope

    @property
    def intercept(self) -> Floats:
        """The intercepts as given, read-only."""
        return self._intercept

    def __repr__(self) -> str:
        slope, intercept = (
            f"<shape {array.shape}>" if array.ndim else f"{array:g}"
            for array in (self._slope, self._intercept)
        )
        return f"Affine(slope={slope}, intercept={intercept})"

"""Search for a line along which a function bends down, given only its gradient.

Conjugate gradients on a Hessian, from a random start, meet a direction of negative curvature at
the step at which Lanczos' method would first show a negative eigenvalue, and keep no basis in
memory. Their products are finite differences, so that direction is only a suspect. It counts once
secants confirm it, which those of a convex function cannot do.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from mdpcg._base.checks import LEAST_AMOUNT, Floats

Gradient: TypeAlias = Callable[[Floats], Floats]

_SHARES = (1, 0.03, 1e-3)  # of the room, which is generous: most flows lie far below it
_SPREAD = (0.1, 0.9)  # of a point's entries within their share, so the longest secant stays inside
_STEP = 1e-4  # of a difference, relative to the amount; long, to survive large constant costs
_PROBES = 4  # enough to tell the size of a Hessian's row within a small factor
_BALANCINGS = 3  # each halves the decades between the sizes of rows, as in Ruiz's equilibration
_LEAST_ROW = 1e-6  # of the largest; scaling a smaller row up would leave the others no step
_MOST_STEPS = 32  # usually finds one eigenvalue in hundreds that is -1% of the largest
_SOLVED = 1e-12  # the share of the squared residual below which only noise is left to search
_FLAT = 1e-6  # scaled curvature that counts as none; float32 data bend a singular Hessian less
_REACHES = (0.1, 1e-3, 1e-5)  # relative; a long secant beats noise, a short one stays in a dent
_PIECES = 8  # of a secant; noise is most unlikely to make so many fall alike
_ROUNDING = 1e-13  # of a gradient's entry: a few hundred units in its last place


class Bend(NamedTuple):
    """A line along which the slope falls: by how much, and the entry that adds most to that."""

    fall: float
    entry: tuple[int, ...]


def find_bend(gradient: Gradient, room: Floats, noise: Floats) -> Bend | None:
    """Look between 0 and `room`. `noise` is what rounding may do to the gradient anywhere."""
    rng = np.random.default_rng(0)
    for share in _SHARES:
        amount = np.maximum(share * room * rng.uniform(*_SPREAD, room.shape), LEAST_AMOUNT)
        if (bend := _Point(gradient, amount, noise, rng).search()) is not None:
            return bend
    return None


class _Point:
    """The Hessian at one amount. Directions are in units that give its rows a size near 1."""

    def __init__(
        self, gradient: Gradient, amount: Floats, noise: Floats, rng: np.random.Generator
    ) -> None:
        self._gradient, self._amount, self._rng = gradient, amount, rng
        self._cost = gradient(amount)
        self._noise = noise + _ROUNDING * np.abs(self._cost)
        self._units = np.where(amount > 2 * LEAST_AMOUNT, amount, 0)  # without room, none moves

    def search(self) -> Bend | None:
        for _ in range(_BALANCINGS):
            self._balance()
        suspect = self._suspect()
        if suspect is None:
            return None
        return next(filter(None, (self._confirm(suspect, reach) for reach in _REACHES)), None)

    def _balance(self) -> None:
        """Rescale, which keeps the signs of the eigenvalues. Linear entries stop moving."""
        rows = np.zeros(self._amount.shape)
        for _ in range(_PROBES):
            rows += np.abs(self._times(self._rng.choice((-1.0, 1.0), rows.shape))) / _PROBES
        noise = self._units * self._noise * (self._largest_share(np.ones(rows.shape)) / _STEP)
        least = np.maximum(_LEAST_ROW * rows.max(), noise)
        roots = np.sqrt(np.maximum(rows, least))
        self._units = np.divide(self._units, roots, out=np.zeros(rows.shape), where=rows > 0)

    def _largest_share(self, direction: Floats) -> float:
        return float(np.abs(self._units * direction / self._amount).max())

    def _times(self, direction: Floats) -> Floats:
        share = self._largest_share(direction)
        if share == 0:
            return np.zeros(direction.shape)
        moved = self._amount + self._units * direction * (_STEP / share)
        return self._units * (self._gradient(moved) - self._cost) * (share / _STEP)

    def _suspect(self) -> Floats | None:
        residual = self._rng.standard_normal(self._amount.shape) * (self._units > 0)
        direction, size = residual, np.vdot(residual, residual)
        enough = _SOLVED * size
        for _ in range(_MOST_STEPS):
            if size <= enough:
                break
            # Twice the margin that `_confirm` asks for, so that a true suspect clears it.
            product = self._times(direction) + 2 * _FLAT * direction
            curvature = np.vdot(direction, product)
            if curvature <= 0:
                return direction
            residual = residual - size / curvature * product
            before, size = size, np.vdot(residual, residual)
            direction = residual + size / before * direction
        return None

    def _confirm(self, direction: Floats, reach: float) -> Bend | None:
        """Cut a secant into uneven pieces, and credit each entry with its highest curvature on any.

        Rounding inside the user's function, of which the gradient's size tells nothing, thus works
        in the function's favour. An entry whose cost never changes may hide its rise in such
        rounding, so the test is repeated without moving it.
        """
        direction = direction * (reach / self._largest_share(direction))
        for _ in range(2):
            highest, stuck = self._curvatures(self._units * direction)
            # The secant is 2 long, so this bounds what noise adds on a piece of average length.
            slack = _PIECES * np.vdot(self._noise, np.abs(self._units * direction))
            if highest.sum() >= -slack - _FLAT * np.vdot(direction, direction):
                break
            if not direction[stuck].any():
                entry = np.unravel_index(highest.argmin(), highest.shape)
                return Bend(-4 * float(highest.sum()), tuple(map(int, entry)))
            direction = np.where(stuck, 0, direction)
        return None

    def _curvatures(self, step: Floats) -> tuple[Floats, NDArray[np.bool_]]:
        """From ``amount - step`` to ``amount + step``, and the entries whose cost is constant."""
        lengths = self._rng.uniform(1, 2, _PIECES)
        lengths *= 2 / lengths.sum()
        highest, stuck = np.full(step.shape, -np.inf), np.ones(step.shape, bool)
        low = self._amount - step
        at_low = self._gradient(low)
        for length in lengths:
            high = low + length * step
            at_high = self._gradient(high)
            highest = np.maximum(highest, (at_high - at_low) * (high - low) / length**2)
            stuck &= at_high == at_low
            low, at_low = high, at_high
        return highest, stuck

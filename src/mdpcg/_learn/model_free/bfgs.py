"""A quadratic model of the dual from recent rounds: limited-memory BFGS, with bounds.

Each row of `moves` is a change of tolls, and the same row of `drops` is how far the excess fell.
The work is linear in the number of limits.
"""

from __future__ import annotations

import numpy as np

from mdpcg._base.checks import Floats

_FADING = 0.7  # of a round's weight in the diagonal, for each newer round
_ACTIVE_SET_PASSES = 10


def sensitivities(moves: Floats, drops: Floats) -> Floats:
    """How far each row's excess falls for a unit of its own toll.

    These differ a hundredfold within one city, and starting BFGS from them saves more than half the
    rounds. Rows whose tolls have hardly moved lean toward the mean.
    """
    curvature = np.einsum("ij,ij->i", moves, drops)
    weights = _FADING ** np.arange(len(moves))[::-1] / curvature
    fell, moved = weights @ drops**2, weights @ moves**2
    prior = 0.1 * moved.mean()
    shape = np.sqrt((fell + prior * fell.sum() / moved.sum()) / (moved + prior))
    scaled: Floats = shape * np.sqrt((drops[-1] ** 2 @ (1 / shape)) / (moves[-1] ** 2 @ shape))
    return scaled


def model_step(moves: Floats, drops: Floats, excess: Floats, low: Floats, high: Floats) -> Floats:
    """The change of tolls within [low, high] at which the model has no excess left to remove."""
    diagonal = sensitivities(moves, drops)
    # The model's Hessian is diag(diagonal) + factors.T @ diag(signs) @ factors.
    factors = np.zeros((2 * len(moves), excess.size))
    signs = np.tile([1.0, -1.0], len(moves))

    def times(vector: Floats, used: int | None = None) -> Floats:
        correction: Floats = (signs[:used] * (factors[:used] @ vector)) @ factors[:used]
        return diagonal * vector + correction

    for i, (move, drop) in enumerate(zip(moves, drops, strict=True)):
        expected = times(move, 2 * i)
        factors[2 * i] = drop / np.sqrt(move @ drop)
        factors[2 * i + 1] = expected / np.sqrt(max(move @ expected, 1e-12 * move**2 @ diagonal))

    wish, free = excess / diagonal, None
    for _ in range(_ACTIVE_SET_PASSES):
        was_free, free = free, (wish > low) & (wish < high)
        if was_free is not None and np.array_equal(free, was_free):
            break
        step = np.where(free, 0, np.clip(wish, low, high))
        # Woodbury's identity on the free rows.
        plain, part = ((excess - times(step)) / diagonal)[free], factors[:, free]
        inner = np.diag(signs) + (part / diagonal[free]) @ part.T
        step[free] = (
            plain - np.linalg.lstsq(inner, part @ plain, rcond=1e-14)[0] @ part / diagonal[free]
        )
        wish = step + (excess - times(step)) / diagonal
    return np.clip(step, low, high)

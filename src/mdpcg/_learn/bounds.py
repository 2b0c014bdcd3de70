"""What the theory guarantees for Algorithm 1. docs/theory.md states and explains the bounds."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from mdpcg._base import checks, sparse
from mdpcg._base.checks import Floats
from mdpcg._learn.rules import norm
from mdpcg._learn.run import Run, details_of
from mdpcg._model.constraints import Constraints, by_row

_LARGEST_DENSE_GRAM = 400
_REFUTED = "the run breaks a bound, so optimal_tolls, strong_convexity or an epsilon is wrong"


@dataclass(frozen=True, eq=False)
class ConvergenceBounds:
    """Upper bounds with one entry a round. Where nothing is guaranteed, the entry is infinite.

    Attributes:
        dual_gap: On the dual's value at the minimum tolls less that at the average tolls.
        violation: On the norm of the average flow's excess over the limits.
        flow_distance_squared: On the average flow's squared distance from the optimal flow.
        violation_from_tolls: On the same violation, from the tolls so far. It needs neither the
            true tolls nor any hypothesis on the step or the oracle.
        measured_dual_gap: The true figure, or NaN if the run was not given the solution.
        measured_violation: The true figure.
        measured_flow_distance_squared: The true figure, or NaN likewise.
        complementarity: ``tolls @ abs(A @ flow - b)`` in each round; zero at the minimum tolls.
        failures: Each hypothesis of the first three bounds that fails, in words.
    """

    dual_gap: Floats = field(repr=False)
    violation: Floats = field(repr=False)
    flow_distance_squared: Floats = field(repr=False)
    violation_from_tolls: Floats = field(repr=False)
    measured_dual_gap: Floats = field(repr=False)
    measured_violation: Floats = field(repr=False)
    measured_flow_distance_squared: Floats = field(repr=False)
    complementarity: Floats = field(repr=False)
    failures: tuple[str, ...]


def safe_step(limits: Constraints, *, strong_convexity: float) -> float:
    """The largest step that the bounds cover: ``strong_convexity / (2 * norm(A, 2)**2)``.

    >>> safe_step(Constraints([[3, 4]], [1]), strong_convexity=1.0)
    0.02
    """
    checks.require_type("limits", limits, Constraints)
    alpha = checks.non_negative("strong_convexity", strong_convexity)
    if alpha == 0:
        raise ValueError(
            "strong_convexity is 0: it is zero or unknown for this game, so no step is known to be "
            "safe. Use method='adaptive', which needs no step."
        )
    squared = _squared_norm(limits)
    return alpha / (2 * squared) if squared > 0 else alpha


def _squared_norm(limits: Constraints) -> float:
    matrix = limits.A
    if np.unique(matrix.indices).size == matrix.nnz:  # rows on separate flows are orthogonal
        return float(sparse.row_sums(matrix * matrix).max(initial=0))
    if min(matrix.shape) <= _LARGEST_DENSE_GRAM:
        gram = matrix @ matrix.T if matrix.shape[0] <= matrix.shape[1] else matrix.T @ matrix
        return float(np.linalg.eigvalsh(gram.toarray())[-1])
    from scipy.sparse.linalg import svds  # noqa: PLC0415 - slow to import, and rarely needed

    start = np.random.default_rng(0).uniform(0.5, 1, min(matrix.shape))
    return float(svds(matrix, k=1, v0=start, return_singular_vectors=False)[0]) ** 2


def convergence_bounds(
    run: Run, *, strong_convexity: float | None = None, optimal_tolls: ArrayLike | None = None
) -> ConvergenceBounds:
    """The bounds of Li et al. for each round of a run, with their Theorem 2 corrected.

    Args:
        run: A run of ``method="dual_ascent"``.
        strong_convexity: Of the potential, or a lower bound on it: see `Game.strong_convexity`.
        optimal_tolls: The minimum tolls. Without them only `violation_from_tolls` is finite.

    Warns:
        RuntimeWarning: If `optimal_tolls` are given but a hypothesis fails.
    """
    checks.require_type("run", run, Run)
    limits, initial_tolls, columns = details_of(run)
    rounds = np.arange(1, run.rounds + 1)
    alpha = checks.non_negative("strong_convexity", strong_convexity or 0)
    failures = _failures(run, alpha)
    dual_gap, violation, distance, from_tolls = np.full((4, run.rounds), np.inf)

    if run.method == "dual_ascent" and run.step is not None:
        free = np.cumsum(columns["ceiling_binds"]) == 0
        from_tolls[free] = (columns["rise"] / (run.step * rounds))[free]
    if optimal_tolls is None:
        failures["optimal_tolls were not given"] = 0
    else:
        optimal = by_row(limits, "optimal_tolls", optimal_tolls, scalar=False)
        checks.require_non_negative("optimal_tolls", optimal, "a toll")
        valid = min(failures.values(), default=run.rounds)
        if valid and run.step is not None:
            k, errors = rounds[:valid], np.cumsum(columns["epsilon"][:valid])
            radius = norm(initial_tolls - optimal)
            dual_gap[:valid] = (radius**2 / (2 * run.step) + 2 * errors) / k
            reach = norm(optimal) + radius + 2 * np.sqrt(run.step * errors)
            violation[:valid] = reach / (run.step * k)
            distance[:valid] = 2 / alpha * dual_gap[:valid]
            rounding = 1e-9 * np.abs(limits.b[limits.b < np.inf]).max(initial=0)
            if np.any(run.history.average_violation > violation * (1 + 1e-6) + rounding):
                failures[_REFUTED] = valid = 0
                dual_gap[:] = violation[:] = distance[:] = np.inf
        if failures:
            message = f"The bounds do not hold from round {valid + 1} on: {'; '.join(failures)}."
            warnings.warn(message, RuntimeWarning, stacklevel=2)

    return ConvergenceBounds(
        dual_gap=dual_gap,
        violation=violation,
        flow_distance_squared=distance,
        violation_from_tolls=from_tolls,
        measured_dual_gap=run.history.dual_gap,
        measured_violation=run.history.average_violation,
        measured_flow_distance_squared=run.history.flow_distance_squared,
        complementarity=run.history.complementarity,
        failures=tuple(failures),
    )


def _failures(run: Run, alpha: float) -> dict[str, int]:
    """Each hypothesis that fails, and the number of rounds before it does."""
    (limits, _, columns), failures = details_of(run), {}
    if run.method != "dual_ascent":
        failures[f"the method is {run.method!r}, but the bounds are for 'dual_ascent'"] = 0
    if alpha == 0:
        failures["the strong convexity is zero or unknown"] = 0
    elif run.step is not None:
        largest = safe_step(limits, strong_convexity=alpha)
        if run.step > largest * (1 + 1e-9):
            failures[f"the step {run.step:.3g} is too large: at most {largest:.3g} is covered"] = 0
    for what, marks in (
        ("epsilon is unknown", np.isnan(columns["epsilon"])),
        ("the flow is sampled", columns["sampled"] > 0),
        ("the ceiling binds", columns["ceiling_binds"] > 0),
    ):
        if marks.any():
            (first,) = checks.first(marks)
            failures[f"{what} in round {first + 1}"] = first
    return failures


def rounds_needed(
    violation: float,
    *,
    step: float,
    toll_bound: float,
    epsilon: float = 0.0,
    initial_tolls: ArrayLike = 0.0,
) -> int:
    """The rounds of Algorithm 1 after which the average flow's violation is sure to be this small.

    Args:
        violation: The wanted norm of the excess over the limits.
        step: The step, which must be at most `safe_step`.
        toll_bound: An upper bound on the norm of the minimum tolls.
        epsilon: An upper bound on every response's gap.
        initial_tolls: The first tolls, one for each limit, if they are not zero.

    >>> rounds_needed(0.5, step=0.25, toll_bound=10)
    160
    """
    rate = checks.positive("violation", violation) * checks.positive("step", step)
    bound = checks.non_negative("toll_bound", toll_bound)
    first = checks.floats("initial_tolls", initial_tolls)
    checks.require_non_negative("initial_tolls", first, "a toll")
    if first.ndim == 0 and first > 0:
        raise ValueError("initial_tolls is one number, but its norm needs one for each limit.")
    # Two non-negative vectors are never further apart than if they were at right angles.
    fixed = bound + math.hypot(bound, norm(first))
    noise = math.sqrt(step * checks.non_negative("epsilon", epsilon))
    # The least k with rate * k >= fixed + 2 * noise * sqrt(k).
    if not (fixed + noise) / 1e100 < rate:
        raise ValueError(
            "That would take over 1e100 rounds. Allow more violation or a larger step."
        )
    plain, extra = fixed / rate, noise / rate
    least = plain + 2 * extra * (extra + math.sqrt(extra**2 + plain))
    return max(math.ceil(least), 1)

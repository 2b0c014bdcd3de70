"""Read transition probabilities in each of the forms that `Game` takes."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from mdpcg import _checks, _core, _sparse
from mdpcg._checks import SUM_TOLERANCE, Shape
from mdpcg._sparse import Csr


@dataclass(frozen=True)
class Stages:
    """Transitions as given: nothing is copied yet, and only the shapes are checked."""

    matrices: list[Any]
    constant: bool
    horizon: int
    pair_shape: Shape | None  # (states, actions) or (pairs,); None if no matrix tells

    def name(self, stage: int) -> str:
        return "transitions" if self.constant else f"transitions[{stage}]"


def split_stages(
    transitions: object, horizon: int | None, states: int, pairs: int | None
) -> Stages:
    """Find the stages. `pairs` is None for a game with the same actions in every state."""
    matrices, constant, shape = _list_matrices(transitions, 3 if pairs is None else 2)
    if horizon is not None:
        horizon = _checks.whole_number("horizon", horizon, 1)
    if constant:
        if horizon is None:
            raise ValueError(
                "horizon is missing. With one transition matrix for all stages, pass horizon=, "
                "the number of decision stages."
            )
    elif horizon in (None, len(matrices) + 1):
        horizon = len(matrices) + 1
    else:
        raise ValueError(
            f"transitions has {len(matrices)} stages, but horizon={horizon} needs {horizon - 1}: "
            "no move follows the last decision."
        )
    _require_few_stages(horizon)
    pair_shape = None if shape is None else _pair_shape(shape, states, pairs)
    stages = Stages(matrices, constant, horizon, pair_shape)
    for stage, matrix in enumerate(matrices):
        if matrix.shape != shape and _pair_shape(matrix.shape, states, pairs) != pair_shape:
            raise ValueError(
                f"{stages.name(stage)} has shape {matrix.shape}, but transitions[0] has {shape}. "
                "Every stage needs the same pairs; forbid an action with an infinite intercept."
            )
    return stages


def _require_few_stages(horizon: int) -> None:
    _checks.require_at_most("The horizon", horizon, _checks.MOST_STAGES, "Use fewer stages.")


def _list_matrices(transitions: Any, rank: int) -> tuple[list[Any], bool, Shape | None]:
    """The matrices, whether one serves all stages, and the first one's shape."""
    if (
        isinstance(transitions, np.ndarray)
        and transitions.dtype == object
        and transitions.ndim == 1
    ):
        transitions = list(transitions)
    if isinstance(transitions, list | tuple) and (
        not transitions
        or any(sp.issparse(item) or getattr(item, "ndim", 0) == rank for item in transitions)
    ):
        _require_few_stages(len(transitions) + 1)
        seen: dict[int, Any] = {}
        for stage, item in enumerate(transitions):
            if id(item) not in seen:
                seen[id(item)] = _sparse.as_matrix(f"transitions[{stage}]", item)
        matrices = [seen[id(item)] for item in transitions]
        return matrices, False, matrices[0].shape if matrices else None
    whole = _sparse.as_matrix("transitions", transitions)
    if whole.ndim != rank + 1:
        return [whole], True, whole.shape
    _require_few_stages(whole.shape[0] + 1)
    return [whole[stage] for stage in range(whole.shape[0])], False, whole.shape[1:]


def _pair_shape(shape: Shape, states: int, pairs: int | None) -> Shape:
    if pairs is not None:
        if shape == (pairs, states):
            return (pairs,)
        layout = f"(pairs, states) = ({pairs}, {states})"
    else:
        if len(shape) == 3 and shape[0] == shape[2] == states and shape[1] > 0:
            return shape[:2]
        if len(shape) == 2 and shape[1] == states and shape[0] > 0 and shape[0] % states == 0:
            return (states, shape[0] // states)
        layout = (
            f"P[state, action, next_state] of shape ({states}, actions, {states}), "
            f"or a matrix of shape ({states} * actions, {states})"
        )
    hint = " Its axes seem to be in another order." if states in shape[:-1] else ""
    raise ValueError(
        f"A stage of transitions has shape {shape}, but with the {states} states of initial it "
        f"must be {layout}.{hint}"
    )


def normalise(stages: Stages, forbidden: NDArray[np.bool_]) -> list[Csr]:
    """Copy and check each distinct matrix, and rescale its rows to sum to 1 in float64.

    `forbidden` has the flow's shape. The row of an action that is forbidden wherever its matrix
    applies may have any sum, and is emptied unless that sum is 1.
    """
    uses: dict[int, list[int]] = {}
    for stage, matrix in enumerate(stages.matrices):
        uses.setdefault(id(matrix), []).append(stage)
    _checks.require_at_most(
        "The number of entries in transitions",
        sum(getattr(stages.matrices[used[0]], "nnz", 0) for used in uses.values()),
        _checks.MOST_NONZEROS,
        "Use a smaller model.",
    )
    done = {}
    for key, used in uses.items():
        unused = forbidden[: max(stages.horizon - 1, 1)] if stages.constant else forbidden[used]
        done[key] = _normalise(
            stages.name(used[0]), stages.matrices[used[0]], np.asarray(unused.all(0))
        )
    return [done[id(matrix)] for matrix in stages.matrices]


def _normalise(name: str, given: Any, unused: NDArray[np.bool_]) -> Csr:
    def row_index(row: int) -> tuple[Any, ...]:
        return np.unravel_index(row, given.shape[:-1])

    if (clean := _copy_if_clean(given)) is not None:
        return clean
    matrix = _sparse.canonical(
        name, given.reshape(-1, given.shape[-1]) if given.ndim > 2 else given
    )
    valid = (matrix.data >= 0) & (matrix.data < np.inf)
    if not valid.all():
        row, column, value = _sparse.locate(matrix, ~valid)
        raise ValueError(
            f"{_checks.entry(name, (*row_index(row), column))} is {value:g}, but a probability "
            "must lie between 0 and 1."
        )
    sums = _sparse.row_sums(matrix)
    wrong = np.abs(sums - 1) > SUM_TOLERANCE
    if wrong.any():
        if (needed := wrong & ~unused.ravel()).any():
            (row,) = _checks.first(needed)
            raise ValueError(
                f"{_checks.entry(name, row_index(row))} sums to {sums[row]:.9g}, but each row "
                f"must sum to 1. {_cure(matrix, given.shape, sums[row])}"
            )
        matrix.data[np.repeat(wrong, np.diff(matrix.indptr))] = 0
        matrix.eliminate_zeros()
    if (inexact := np.abs(sums - 1) > 1e-15).any():
        matrix.data /= np.repeat(np.where(inexact, sums, 1), np.diff(matrix.indptr))
    return _sparse.freeze(matrix)


def _copy_if_clean(given: Any) -> "Csr | None":
    """The usual case, in one pass."""
    if getattr(given, "format", None) != "csr" or given.dtype != np.float64:
        return None
    starts, columns = given.indptr, given.indices
    if (
        starts.shape != (given.shape[0] + 1,)
        or starts.dtype != columns.dtype
        or starts.dtype.kind != "i"
    ):
        return None
    parts = _core.copy_if_stochastic(starts, columns, given.data, given.shape[1], SUM_TOLERANCE)
    return None if parts is None else _sparse.freeze(sp.csr_array(parts[::-1], shape=given.shape))


def _cure(matrix: Csr, shape: Shape, total: float) -> str:
    """Guess at the mistake from the axis over which the input does sum to 1."""
    entries = matrix.tocoo()
    index: tuple[Any, ...] = (*np.unravel_index(entries.row, shape[:-1]), entries.col)
    for axis in range(len(shape) - 1):
        others = [i for i in range(len(shape)) if i != axis]
        if np.prod([shape[i] for i in others], dtype=float) > entries.nnz:
            continue
        groups = np.ravel_multi_index([index[i] for i in others], [shape[i] for i in others])
        if np.allclose(np.bincount(groups, entries.data), 1, rtol=0, atol=SUM_TOLERANCE):
            return (
                f"The last axis must be the next state; yours sums to 1 over axis {axis} instead, "
                "so swap the two."
            )
    if total == 0:
        return "To forbid this action, give it an infinite intercept."
    return "Divide each row by its sum."

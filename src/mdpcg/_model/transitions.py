"""Read transition probabilities in each of the forms that `Game` takes."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from mdpcg import _core
from mdpcg._base import checks, sparse
from mdpcg._base.checks import SUM_TOLERANCE, Shape
from mdpcg._base.sparse import Csr

_NEARLY_SURE = 2e-15  # about nine roundings


@dataclass(frozen=True)
class Stages:
    """Transitions as given: nothing is copied yet, and only the shapes are checked."""

    matrices: list[Any]
    constant: bool
    horizon: int
    pair_shape: Shape | None  # (states, actions) or (pairs,); None if no matrix tells
    by_action: bool = False  # the matrices are those of the actions, and serve all stages

    def name(self, stage: int) -> str:
        return "transitions" if self.constant else f"transitions[{stage}]"


def split_stages(
    transitions: object, horizon: int | None, states: int, pairs: int | None
) -> Stages:
    """Find the stages. `pairs` is None for a game with the same actions in every state."""
    matrices, constant, shape = _list_matrices(transitions, 3 if pairs is None else 2)
    if horizon is not None:
        horizon = checks.whole_number("horizon", horizon, 1)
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


def one_stage(transitions: object, states: int, pairs: int | None) -> Stages:
    """Those of a stationary game."""
    matrices, constant, shape = _list_matrices(transitions, 3 if pairs is None else 2)
    if not constant or shape is None:
        raise ValueError(
            f"transitions has {len(matrices)} stages, but a stationary game has one set for all "
            "time. If they are the actions' matrices, use Game.from_actions with discount=."
        )
    return Stages(matrices, True, 1, _pair_shape(shape, states, pairs))


def split_actions(given: Any, horizon: int | None, states: int) -> Stages:
    """Find each action's matrix in ``given[action][state, next_state]``."""
    if not _is_list(given):
        given = sparse.as_matrix("matrices", given)
        if given.ndim != 3:
            raise ValueError(
                f"matrices has shape {given.shape}, but must be a list with a square matrix for "
                "each action, or an array of shape (actions, states, states)."
            )
    actions = len(given) if _is_list(given) else given.shape[0]
    if actions == 0:
        raise ValueError("matrices is empty, but needs a matrix for at least one action.")
    if horizon is None:
        raise ValueError(
            "horizon is missing. The matrices serve all stages, so pass horizon=, the number of "
            "decision stages. For a steady state, pass discount= instead."
        )
    horizon = checks.whole_number("horizon", horizon, 1)
    _require_few_stages(horizon)
    require_size((horizon, states, actions), states)
    if not _is_list(given):
        _require_square("Each of matrices", given.shape[1:], actions, states)
        if not isinstance(given, np.ndarray):  # not every SciPy can index three sparse axes
            rows = sparse.canonical("matrices", given.reshape(-1, states))
            given = [rows[first : first + states] for first in range(0, actions * states, states)]

    matrices, entries = [], 0
    for action, item in enumerate(given):
        matrix = sparse.as_matrix(f"matrices[{action}]", item)
        _require_square(f"matrices[{action}]", matrix.shape, actions, states)
        entries += int(np.count_nonzero(matrix)) if isinstance(matrix, np.ndarray) else matrix.nnz
        checks.require_at_most(
            f"The number of entries up to matrices[{action}]",
            entries,
            checks.MOST_NONZEROS,
            "Use a smaller model.",
        )
        matrices.append(matrix)
    return Stages(matrices, True, horizon, (states, actions), by_action=True)


def _require_square(name: str, shape: Shape, actions: int, states: int) -> None:
    if shape != (states, states):
        by_state = actions == states and shape[1:] == (states,)
        hint = " For P[state, action, next_state], use Game itself." if by_state else ""
        raise ValueError(
            f"{name} has shape {shape}, but with the {states} states of initial it must be "
            f"({states}, {states}).{hint}"
        )


def may_be_by_action(transitions: Any) -> bool:
    """Whether the input starts as one square matrix for each action would. Nothing is copied."""
    shape: Shape = ()
    while _is_list(transitions) and len(transitions) and len(shape) <= 3:
        shape, transitions = (*shape, len(transitions)), transitions[0]
    shape += tuple(getattr(transitions, "shape", ()))
    return len(shape) == 3 and shape[1] == shape[2]


def lists_square_matrices(transitions: Any) -> bool:
    """Whether the input is a list of several square arrays. One would be one action either way."""
    if not _is_list(transitions) or len(transitions) < 2:
        return False
    return all(
        getattr(item, "ndim", 0) == 2 and item.shape[0] == item.shape[1] for item in transitions
    )


def _is_list(value: object) -> bool:
    if isinstance(value, np.ndarray):
        return value.dtype == object and value.ndim == 1
    return isinstance(value, list | tuple)


def require_size(shape: Shape, states: int) -> None:
    """Check the shape of a flow against the limits."""
    if 0 in shape:
        raise ValueError("The game has no actions, but needs at least one (state, action) pair.")
    for what, count in (("pairs", math.prod(shape)), ("states", shape[0] * states)):
        checks.require_at_most(
            f"horizon x {what}", count, checks.MOST_ENTRIES, f"Use fewer stages or {what}."
        )


def _require_few_stages(horizon: int) -> None:
    checks.require_at_most("The horizon", horizon, checks.MOST_STAGES, "Use fewer stages.")


def _list_matrices(transitions: Any, rank: int) -> tuple[list[Any], bool, Shape | None]:
    """The matrices, whether one serves all stages, and the first one's shape."""
    if isinstance(transitions, np.ndarray) and _is_list(transitions):
        transitions = list(transitions)
    if isinstance(transitions, list | tuple) and (
        not transitions
        or any(sp.issparse(item) or getattr(item, "ndim", 0) == rank for item in transitions)
    ):
        _require_few_stages(len(transitions) + 1)
        seen: dict[int, Any] = {}
        for stage, item in enumerate(transitions):
            if id(item) not in seen:
                seen[id(item)] = sparse.as_matrix(f"transitions[{stage}]", item)
        matrices = [seen[id(item)] for item in transitions]
        return matrices, False, matrices[0].shape if matrices else None
    whole = sparse.as_matrix("transitions", transitions)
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


def normalise(
    stages: Stages, forbidden: NDArray[np.bool_], aside: Callable[[int], str]
) -> list[Csr]:
    """Copy and check each distinct matrix, and rescale its rows to sum to 1 in float64.

    `forbidden` has the flow's shape. The row of an action that is forbidden wherever its matrix
    applies may have any sum, and is emptied unless that sum is 1. `aside` names a pair.
    """
    if stages.by_action:
        return [_interleave(stages.matrices, forbidden[: max(stages.horizon - 1, 1)], aside)]
    uses: dict[int, list[int]] = {}
    for stage, matrix in enumerate(stages.matrices):
        uses.setdefault(id(matrix), []).append(stage)
    checks.require_at_most(
        "The number of entries in transitions",
        sum(getattr(stages.matrices[used[0]], "nnz", 0) for used in uses.values()),
        checks.MOST_NONZEROS,
        "Use a smaller model.",
    )
    done = {}
    for key, used in uses.items():
        unused = forbidden[: max(stages.horizon - 1, 1)] if stages.constant else forbidden[used]
        done[key] = _normalise(
            stages.name(used[0]), stages.matrices[used[0]], np.asarray(unused.all(0)), aside
        )
    return [done[id(matrix)] for matrix in stages.matrices]


def with_sure_moves(matrix: Csr) -> Csr:
    """A chance within a few roundings of 1 becomes 1, and the rest of its row 0.

    Over all time, a leak of any size would empty a state.
    """
    is_sure = np.abs(matrix.data - 1) < _NEARLY_SURE
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    chances = np.where(np.bincount(rows, is_sure)[rows] > 0, is_sure, matrix.data)
    if np.array_equal(chances, matrix.data):
        return matrix
    mended = sp.csr_array((chances, matrix.indices, matrix.indptr), shape=matrix.shape)
    return sparse.freeze(sparse.canonical("transitions", mended))


def _interleave(
    matrices: list[Any], forbidden: NDArray[np.bool_], aside: Callable[[int], str]
) -> Csr:
    """One ``(states * actions, states)`` matrix from those of the actions."""
    unused = np.asarray(forbidden.all(0))

    def of_action(a: int) -> Csr:
        name, actions = f"matrices[{a}]", len(matrices)
        return _normalise(name, matrices[a], unused[:, a], lambda state: aside(state * actions + a))

    checked = [of_action(action) for action in range(len(matrices))]
    order = np.arange(unused.size).reshape(len(matrices), -1).T.ravel()
    return sparse.freeze(sparse.canonical("matrices", sp.vstack(checked, format="csr")[order]))


def _normalise(
    name: str, given: Any, unused: NDArray[np.bool_], aside: Callable[[int], str]
) -> Csr:
    def row_index(row: int) -> tuple[Any, ...]:
        return np.unravel_index(row, given.shape[:-1])

    if (clean := _copy_if_clean(given)) is not None:
        return clean
    matrix = sparse.canonical(name, given.reshape(-1, given.shape[-1]) if given.ndim > 2 else given)
    valid = (matrix.data >= 0) & (matrix.data < np.inf)
    if not valid.all():
        row, column, value = sparse.locate(matrix, ~valid)
        raise ValueError(
            f"{checks.entry(name, (*row_index(row), column))}{aside(row)} is {value:g}, but a "
            "probability must lie between 0 and 1."
        )
    sums = sparse.row_sums(matrix)
    wrong = np.abs(sums - 1) > SUM_TOLERANCE
    if wrong.any():
        if (needed := wrong & ~unused.ravel()).any():
            (row,) = checks.first(needed)
            raise ValueError(
                f"{checks.entry(name, row_index(row))}{aside(row)} sums to {sums[row]:.9g}, but "
                f"each row must sum to 1. {_cure(matrix, given.shape, sums[row])}"
            )
        matrix.data[np.repeat(wrong, np.diff(matrix.indptr))] = 0
        matrix.eliminate_zeros()
    if (inexact := np.abs(sums - 1) > 1e-15).any():
        matrix.data /= np.repeat(np.where(inexact, sums, 1), np.diff(matrix.indptr))
    return sparse.freeze(matrix)


def _copy_if_clean(given: Any) -> Csr | None:
    """The usual case, in one pass."""
    shape = math.prod(given.shape[:-1]), given.shape[-1]
    if isinstance(given, np.ndarray):
        table = given.reshape(shape)
        rows, columns = np.nonzero(table)
        starts = np.searchsorted(rows, np.arange(shape[0] + 1))
        chances = table[rows, columns].astype(np.float64)
    elif given.format == "csr" and given.dtype == np.float64:
        starts, columns, chances = given.indptr, given.indices, given.data
    else:
        return None
    if starts.shape != (shape[0] + 1,) or starts.dtype != columns.dtype or starts.dtype.kind != "i":
        return None
    parts = _core.copy_if_stochastic(starts, columns, chances, shape[1], SUM_TOLERANCE)
    return None if parts is None else sparse.trusting(parts, shape)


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

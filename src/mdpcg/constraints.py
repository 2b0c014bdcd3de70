"""Linear limits on a flow."""

import math
import operator
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike, NDArray

from mdpcg import _checks, _sparse
from mdpcg._checks import Floats, Shape
from mdpcg._sparse import Csr
from mdpcg.game import Game


class InfeasibleError(ValueError):
    """No flow meets the limits.

    Attributes:
        rows: Rows of the constraints that cannot hold together.
    """

    def __init__(self, message: str, rows: Iterable[int] = ()) -> None:
        super().__init__(message)
        self.rows = tuple(rows)


@dataclass(frozen=True)
class _StateRows:
    """What a run of rows means, for messages."""

    first: int
    kind: str
    stages: NDArray[np.int32]
    states: NDArray[np.int32]


class Constraints:
    """The limits ``A @ flow.ravel() <= b``. Write a floor with both sides negated.

    Args:
        A: A dense or sparse matrix, with a row for each limit and a column for each entry of
            ``flow.ravel()``. It may have no rows.
        b: The bound of each row, or one for all. A row with ``np.inf`` never binds.

    >>> len(Constraints([[1, 0], [0, -1]], [0.8, -0.1]))
    2
    """

    def __init__(self, A: object, b: ArrayLike) -> None:  # noqa: N803
        self._matrix = _sparse.on_flows("A", A, "limits")
        rows = self._matrix.shape[0]
        bounds = _checks.floats("b", b)
        if bounds.shape not in ((), (rows,)):
            raise ValueError(f"b has shape {bounds.shape}, but A has {rows} rows: give one each.")
        _require_bounds("b", bounds, 1)
        self._bounds = _checks.frozen(np.broadcast_to(bounds, rows).copy())
        self._meanings: list[_StateRows] = []
        self._flow_shape: Shape | None = None  # if known, to catch a transposed flow

    @classmethod
    def state_caps(
        cls,
        game: Game,
        cap: ArrayLike,
        *,
        states: ArrayLike | None = None,
        stages: ArrayLike | None = None,
    ) -> Self:
        """Allow at most `cap` players in each of `states` at each of `stages`.

        Both default to all. `cap` broadcasts to ``(stages, states)``, and rows run in that order,
        so ``tolls.reshape(len(stages), len(states))`` is the toll schedule.
        """
        return cls._on_states(game, "cap", cap, states, stages)

    @classmethod
    def state_floors(
        cls,
        game: Game,
        floor: ArrayLike,
        *,
        states: ArrayLike | None = None,
        stages: ArrayLike | None = None,
    ) -> Self:
        """Like `state_caps`, but ask for at least `floor` players. Its tolls are subsidies."""
        return cls._on_states(game, "floor", floor, states, stages)

    @classmethod
    def _on_states(
        cls, game: Game, kind: str, level: ArrayLike, states: object, stages: object
    ) -> Self:
        _checks.require_type("game", game, Game)
        count = game.initial.size
        which = _checks.indices("states", np.arange(count) if states is None else states, count)
        when = _checks.indices(
            "stages", np.arange(game.horizon) if stages is None else stages, game.horizon
        )
        _sparse.require_few_rows(when.size * which.size, "limits")
        sign = 1 if kind == "cap" else -1
        levels = _checks.floats(kind, level)
        _require_bounds(kind, levels, sign)
        levels = _checks.broadcast(kind, levels, (when.size, which.size), "(stages, states)")

        matrix = game._terms.state_matrix(when, which)
        matrix.data *= sign
        limits = cls(matrix, sign * levels.ravel())
        limits._meanings = [_StateRows(0, kind, when, which)]
        limits._flow_shape = game.shape
        return limits

    @classmethod
    def _none(cls, game: Game) -> Self:
        return cls.state_caps(game, 0, stages=[])

    @classmethod
    def stack(cls, parts: Iterable["Constraints"]) -> Self:
        """Join several sets of limits, in order."""
        parts = list(parts)
        for i, part in enumerate(parts):
            _checks.require_type(f"parts[{i}]", part, Constraints)
        widths = sorted({part.A.shape[1] for part in parts})
        if len(widths) != 1:
            raise ValueError(
                f"stack needs one or more sets of limits on the same flow, but got widths {widths}."
            )
        limits = cls(
            sp.vstack([part.A for part in parts], format="csr"),
            np.concatenate([part.b for part in parts]),
        )
        offset = 0
        for part in parts:
            limits._meanings += [
                _StateRows(offset + run.first, run.kind, run.stages, run.states)
                for run in part._meanings
            ]
            offset += len(part)
            limits._flow_shape = limits._flow_shape or part._flow_shape
        return limits

    @property
    def A(self) -> Csr:  # noqa: N802
        """The matrix: sparse and read-only."""
        return self._matrix

    @property
    def b(self) -> Floats:
        """The bounds, read-only."""
        return self._bounds

    def __len__(self) -> int:
        return self._bounds.size

    def __repr__(self) -> str:
        return f"Constraints(rows={len(self)}, columns={self._matrix.shape[1]})"

    def _expect_shape(self, stored: Iterable[int] | None) -> None:
        self._flow_shape = shape = None if stored is None else tuple(map(operator.index, stored))
        if shape and (min(shape) < 0 or math.prod(shape) != self._matrix.shape[1]):
            raise ValueError(f"the limits do not fit a flow of shape {shape}")

    def _by_row(
        self, name: str, value: object, *, scalar: bool = True, infinite: bool = False
    ) -> Floats:
        """One number for each row, from that many or, if `scalar`, from one."""
        array = _checks.floats(name, value)
        if array.shape != (len(self),) and not (array.ndim == 0 and (scalar or len(self) == 1)):
            raise ValueError(
                f"{name} has shape {array.shape}, but must be flat, with one entry for each of the "
                f"{len(self)} limits."
            )
        _checks.require_finite(name, np.where(infinite & (array == np.inf), 0, array))
        return np.broadcast_to(array, len(self)).copy()

    def _surcharge(self, tolls: Floats) -> Floats:
        return np.asarray(self._matrix.T @ tolls)

    def _violation(self, flow: Floats) -> float:
        return float(np.max(self._matrix @ flow.ravel() - self._bounds, initial=0.0))

    def _describe(self, row: int) -> str:
        for run in self._meanings:
            if 0 <= row - run.first < run.stages.size * run.states.size:
                stage, state = divmod(row - run.first, run.states.size)
                level = self._bounds[row] if run.kind == "cap" else -self._bounds[row]
                return (
                    f"row {row} ({run.kind} of {level:g} on state {run.states[state]} "
                    f"at stage {run.stages[stage]})"
                )
        return f"row {row} (bound {self._bounds[row]:g})"


def require_fit(limits: Constraints, game: Game) -> None:
    _checks.require_type("game", game, Game)
    _checks.require_type("limits", limits, Constraints)
    _sparse.require_width("A", limits.A, game.shape)


def _require_bounds(name: str, bounds: Floats, sign: int) -> None:
    valid = (np.abs(bounds) <= _checks.LARGEST_VALUE) | (bounds == sign * np.inf)
    _checks.require(name, bounds, valid, f"it {_checks.FINITE}, or {sign * np.inf:+} for no limit")

"""The game: dynamics, initial mass and costs, checked once."""

import math
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mdpcg import _checks, _core, _sparse, _transitions
from mdpcg._checks import Floats, Shape
from mdpcg._sparse import Csr
from mdpcg.costs import Affine


class Game:
    """An MDP congestion game in which every state has the same number of actions.

    A mass of players passes through ``horizon`` decision stages. Each minimises its expected total
    cost, and the cost of an action rises with the mass that takes it there and then. Flows have the
    shape ``(horizon, states, actions)``.

    Args:
        transitions: ``P[state, action, next_state]``, or a dense or SciPy sparse matrix of shape
            ``(states * actions, states)``. If they vary in time, ``P[stage, state, action,
            next_state]`` or a list of matrices, for ``horizon - 1`` stages. Rows must sum to 1
            within 1e-5, and are rescaled. The row of a forbidden action may be empty.
        initial: The mass in each state at stage 0. It need not sum to 1.
        cost: The cost of each action.
        horizon: The number of decision stages. Needed when the transitions are constant.

    A game copies its input and never changes, so solvers and threads may share one.

    >>> Game([[[1.0], [1.0]]], [10.0], Affine([1.0, 2.0], 0.0), horizon=3)
    Game(horizon=3, states=1, pairs=2, mass=10)
    """

    def __init__(
        self, transitions: object, initial: ArrayLike, cost: Affine, *, horizon: int | None = None
    ) -> None:
        self._build(None, transitions, initial, cost, horizon)

    @classmethod
    def from_pairs(
        cls,
        states: ArrayLike,
        transitions: object,
        initial: ArrayLike,
        cost: Affine,
        *,
        horizon: int | None = None,
    ) -> Self:
        """Make a game whose states have their own numbers of actions.

        Flows have the shape ``(horizon, pairs)``.

        Args:
            states: The state of each (state, action) pair, in any order.
            transitions: A dense or sparse matrix of shape ``(pairs, states)``, or one for each of
                ``horizon - 1`` stages.
            initial: As for `Game`.
            cost: As for `Game`.
            horizon: As for `Game`.

        >>> Game.from_pairs([0, 0, 1], [[1, 0], [0, 1], [0, 1]], [1, 0], Affine(1, 0), horizon=2)
        Game(horizon=2, states=2, pairs=3, mass=1)
        """
        game = cls.__new__(cls)
        game._build(_checks.numeric("states", states), transitions, initial, cost, horizon)
        return game

    def _build(
        self,
        states: ArrayLike | None,
        transitions: object,
        initial: ArrayLike,
        cost: Affine,
        horizon: int | None,
    ) -> None:
        _checks.require_type("cost", cost, Affine)
        self._cost = cost
        self._initial = _initial_mass(initial)
        count = self._initial.size
        owners = None if states is None else _checks.indices("states", states, count)
        stages = _transitions.split_stages(
            transitions, horizon, count, None if owners is None else owners.size
        )
        if owners is None:
            self._shape = (stages.horizon, *(stages.pair_shape or (count, _actions_of(cost))))
        else:
            self._shape = (stages.horizon, owners.size)
        _require_size(self._shape, count)
        if owners is None:
            owners = np.repeat(np.arange(count, dtype=np.int32), self._shape[2])
        self._pair_states = _checks.frozen(owners)

        axes = _checks.flow_axes(self._shape)
        self._slope = _checks.broadcast("slope", cost.slope, self._shape, axes)
        self._intercept = _checks.broadcast("intercept", cost.intercept, self._shape, axes)
        forbidden = np.ascontiguousarray(self._intercept == np.inf)
        matrices = _transitions.normalise(stages, forbidden)
        self._transitions = tuple(matrices * (stages.horizon - 1) if stages.constant else matrices)
        self._core = _core.Game(
            stages.horizon,
            self._pair_states,
            [_sparse.parts(matrix) for matrix in matrices],
            self._initial,
            forbidden.view(np.uint8) if forbidden.any() else np.empty(0, np.uint8),
            self._slope,
            self._intercept,
        )

    @property
    def shape(self) -> Shape:
        """The shape of a flow."""
        return self._shape

    @property
    def horizon(self) -> int:
        """The number of decision stages."""
        return self._shape[0]

    @property
    def initial(self) -> Floats:
        """The mass in each state at stage 0."""
        return self._initial

    @property
    def mass(self) -> float:
        """The total mass of players."""
        return float(self._initial.sum())

    @property
    def pair_states(self) -> NDArray[np.int32]:
        """The state of each pair of a stage, in the order of ``flow[stage].ravel()``."""
        return self._pair_states

    @property
    def transitions(self) -> tuple[Csr, ...]:
        """A read-only sparse ``(pairs, states)`` matrix for each stage but the last."""
        return self._transitions

    @property
    def cost(self) -> Affine:
        """The cost, as given."""
        return self._cost

    @property
    def strong_convexity(self) -> float:
        """The least slope of any allowed action: the ``alpha`` of the convergence bounds."""
        return float(self._slope.min(where=self._intercept < np.inf, initial=np.inf))

    def __reduce__(self) -> tuple[object, ...]:
        states = self._pair_states if len(self._shape) == 2 else None
        slope = self._cost.slope if self._transitions else self._slope
        cost = Affine(slope, self._cost.intercept)
        return _rebuild, (states, list(self._transitions), self._initial, cost, self.horizon)

    def __repr__(self) -> str:
        return (
            f"Game(horizon={self.horizon}, states={self._initial.size}, "
            f"pairs={self._pair_states.size}, mass={self.mass:g})"
        )


def _rebuild(*arguments: Any) -> Game:
    game = Game.__new__(Game)
    game._build(*arguments)
    return game


def _initial_mass(initial: ArrayLike) -> Floats:
    mass = _checks.floats("initial", initial)
    if mass.ndim != 1:
        raise ValueError(f"initial has shape {mass.shape}, but must hold one mass for each state.")
    _checks.require_non_negative("initial", mass, "mass")
    if mass.sum() < 1 / _checks.LARGEST_VALUE:
        raise ValueError(
            f"initial sums to {mass.sum():g}, but a game needs players: the total mass must be "
            f"at least {1 / _checks.LARGEST_VALUE:g}."
        )
    return mass


def _actions_of(cost: Affine) -> int:
    """The number of actions of a one-stage game that was given no transitions at all."""
    lengths = [array.shape[-1] for array in (cost.slope, cost.intercept) if array.ndim]
    if not lengths:
        raise ValueError(
            "Neither transitions nor cost shows the number of actions. Give the cost the shape "
            "(states, actions)."
        )
    return int(max(lengths))


def _require_size(shape: Shape, states: int) -> None:
    if 0 in shape:
        raise ValueError("The game has no actions, but needs at least one (state, action) pair.")
    for what, count in (("pairs", math.prod(shape)), ("states", shape[0] * states)):
        _checks.require_at_most(
            f"horizon x {what}", count, _checks.MOST_ENTRIES, f"Use fewer stages or {what}."
        )

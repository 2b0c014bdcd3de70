"""The game: dynamics, initial mass and costs, checked once."""

import warnings
from types import EllipsisType
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike, NDArray

from mdpcg import _checks, _core, _sparse, _transitions
from mdpcg._checks import Floats, Shape
from mdpcg._cost_terms import CostTerms
from mdpcg._sparse import Csr
from mdpcg.costs import Cost
from mdpcg.loads import AnyLoads, Loads, listed

_BY_ACTION = (
    "If transitions holds one square matrix for each action, use "
    "Game.from_actions(matrices, initial, cost, horizon=...)."
)


class Game:
    """An MDP congestion game in which every state has the same number of actions.

    A mass of players passes through ``horizon`` decision stages. Each minimises its expected total
    cost, and the cost of an action rises with the mass that takes it there and then. Flows have the
    shape ``(horizon, states, actions)``.

    Args:
        transitions: ``P[state, action, next_state]``, or a dense or SciPy sparse matrix of shape
            ``(states * actions, states)``. If they vary in time, ``P[stage, state, action,
            next_state]`` or a list of matrices, for ``horizon - 1`` stages. Rows must sum to 1
            within 1e-5, and are rescaled. The row of a forbidden action may be empty. For one
            square matrix for each action, use `from_actions`.
        initial: The mass in each state at stage 0. It need not sum to 1.
        cost: The cost of each action, as a function of its own flow.
        horizon: The number of decision stages. Needed when the transitions are constant.
        state_cost: A further cost for everybody in a state, as a function of its mass. Its
            parameters broadcast to ``(horizon, states)``.
        loads: Further costs on sums of flows: a `Loads`, or a list of them.

    A game copies its input and never changes, so solvers and threads may share one.

    >>> from mdpcg.costs import Affine
    >>> Game([[[1.0], [1.0]]], [10.0], Affine([1.0, 2.0], 0.0), horizon=3)
    Game(horizon=3, states=1, pairs=2, mass=10)
    """

    def __init__(
        self,
        transitions: object,
        initial: ArrayLike,
        cost: Cost,
        *,
        horizon: int | None = None,
        state_cost: Cost | None = None,
        loads: AnyLoads = None,
    ) -> None:
        self._take(initial, cost, state_cost, loads)
        try:
            stages = _transitions.split_stages(transitions, horizon, self._initial.size, None)
            network = self._connect(stages, None)
        except ValueError as error:
            if _transitions.may_be_by_action(transitions):
                raise ValueError(f"{error} {_BY_ACTION}") from None
            raise
        # Either reading may be the one that is meant, so this cannot be an error.
        if (reading := self._doubtful_reading(transitions, stages)) is not None:
            warnings.warn(
                f"transitions is a list of square matrices, which Game reads as {reading} "
                f"{_BY_ACTION}",
                stacklevel=2,
            )
        self._price(network)

    def _doubtful_reading(self, transitions: object, stages: _transitions.Stages) -> str | None:
        """How matrices that could be those of the actions were read, and how to confirm that."""
        if not _transitions.lists_square_matrices(transitions):
            return None
        if stages.constant:
            return "P[state][action, next_state]. To confirm that, pass one array."
        # The B of any loads has a column for each entry of the flow, so it shows the shape too.
        if self.loads or any(array.shape == self._shape for array in self.cost._given.values()):
            return None
        return (
            "the stages of a game with one action. To confirm that, give a parameter of the cost "
            f"the full shape (horizon, states, 1) = {self._shape}."
        )

    @classmethod
    def from_actions(
        cls,
        matrices: object,
        initial: ArrayLike,
        cost: Cost,
        *,
        horizon: int | None = None,
        state_cost: Cost | None = None,
        loads: AnyLoads = None,
    ) -> Self:
        """Make a game from one square matrix for each action, as pymdptoolbox holds them.

        Flows have the shape ``(horizon, states, actions)``.

        Args:
            matrices: ``matrices[action][state, next_state]``: a list, tuple or object array of
                dense or sparse matrices, or one array of shape ``(actions, states, states)``. They
                serve all stages, so `horizon` is needed.
            initial: As for `Game`, and so are the rest.

        >>> from mdpcg.costs import Affine
        >>> stay, advance = np.eye(3), np.roll(np.eye(3), 1, axis=1)
        >>> Game.from_actions([stay, advance], [1, 0, 0], Affine(1, 0), horizon=4).shape
        (4, 3, 2)
        """
        game = cls.__new__(cls)
        game._take(initial, cost, state_cost, loads)
        stages = _transitions.split_actions(matrices, horizon, game._initial.size)
        game._price(game._connect(stages, None))
        return game

    @classmethod
    def from_pairs(
        cls,
        states: ArrayLike,
        transitions: object,
        initial: ArrayLike,
        cost: Cost,
        *,
        horizon: int | None = None,
        state_cost: Cost | None = None,
        loads: AnyLoads = None,
    ) -> Self:
        """Make a game whose states have their own numbers of actions.

        Flows have the shape ``(horizon, pairs)``.

        Args:
            states: The state of each (state, action) pair, in any order.
            transitions: A dense or sparse matrix of shape ``(pairs, states)``, or one for each of
                ``horizon - 1`` stages.
            initial: As for `Game`, and so are the rest.

        >>> from mdpcg.costs import Affine
        >>> Game.from_pairs([0, 0, 1], [[1, 0], [0, 1], [0, 1]], [1, 0], Affine(1, 0), horizon=2)
        Game(horizon=2, states=2, pairs=3, mass=1)
        """
        game = cls.__new__(cls)
        owners = _checks.numeric("states", states)
        game._build(owners, transitions, initial, cost, horizon, state_cost, loads)
        return game

    def _build(
        self,
        states: ArrayLike | None,
        transitions: object,
        initial: ArrayLike,
        cost: Cost,
        horizon: int | None,
        state_cost: Cost | None = None,
        loads: AnyLoads = None,
    ) -> None:
        self._take(initial, cost, state_cost, loads)
        count = self._initial.size
        owners = None if states is None else _checks.indices("states", states, count)
        stages = _transitions.split_stages(
            transitions, horizon, count, None if owners is None else owners.size
        )
        self._price(self._connect(stages, owners))

    def _take(self, initial: ArrayLike, *costs: Any) -> None:
        self._costs = _checked_costs(*costs)
        self._initial = _initial_mass(initial)

    def _connect(
        self, stages: _transitions.Stages, owners: NDArray[np.int32] | None
    ) -> _core.Network:
        """All of the building that calls none of the user's functions."""
        count = self._initial.size
        if owners is None:
            self._shape = (stages.horizon, *(stages.pair_shape or (count, _actions_of(self.cost))))
        else:
            self._shape = (stages.horizon, owners.size)
        _transitions.require_size(self._shape, count)
        if owners is None:
            owners = np.repeat(np.arange(count, dtype=np.int32), self._shape[2])
        self._pair_states = _checks.frozen(owners)

        self._terms = CostTerms.bind(self._shape, owners, count, self._costs)
        forbidden = self._forbidden
        matrices = _transitions.normalise(stages, forbidden)
        self._transitions = tuple(matrices * (stages.horizon - 1) if stages.constant else matrices)
        parts = [_sparse.parts(matrix) for matrix in matrices]
        return _core.Network(stages.horizon, owners, parts, self._initial, _mask(forbidden))

    def _price(self, network: _core.Network) -> None:
        self._network, self._core = network, _core.Game(network, *self._terms.for_core())
        self._terms.check(self._core)

    def replace(
        self,
        *,
        initial: ArrayLike | EllipsisType = ...,
        cost: Cost | EllipsisType = ...,
        state_cost: Cost | EllipsisType | None = ...,
        loads: AnyLoads | EllipsisType = ...,
    ) -> "Game":
        """A new game with these parts in place of its own. None removes a `state_cost` or `loads`.

        The two share their network, which is the costly part to build. Only a cost that allows an
        action which was forbidden at every stage builds another.

        >>> from mdpcg.costs import Affine
        >>> Game([[[1.0], [1.0]]], [10.0], Affine(1.0, 0.0), horizon=3).replace(initial=[12.0])
        Game(horizon=3, states=1, pairs=2, mass=12)
        """
        game = Game.__new__(Game)
        changes = zip(self._costs, (cost, state_cost, loads), strict=True)
        game._derive(
            self,
            self._initial if initial is ... else initial,
            *(old if new is ... else new for old, new in changes),
        )
        return game

    def _derive(self, base: "Game", initial: ArrayLike, *costs: Any) -> None:
        self._take(initial, *costs)
        count = base._initial.size
        if self._initial.size != count:
            raise ValueError(
                f"initial has {self._initial.size} entries, but the game has {count} states. For "
                "other states, make a new game."
            )
        self._shape, self._pair_states = base._shape, base._pair_states
        self._transitions = base._transitions
        self._terms = CostTerms.bind(self._shape, self._pair_states, count, self._costs)
        forbidden = self._forbidden
        if np.array_equal(self._initial, base._initial) and np.array_equal(
            forbidden, base._forbidden
        ):
            self._price(base._network)
        elif (network := base._network.derive(self._initial, _mask(forbidden))) is not None:
            self._price(network)
        else:
            states, moves, *_ = base._arguments()
            self._build(states, moves, initial, costs[0], base.horizon, *costs[1:])

    @property
    def _forbidden(self) -> NDArray[np.bool_]:
        return np.ascontiguousarray(self._terms.pairs.full("intercept") == np.inf)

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
    def cost(self) -> Cost:
        """The cost on pairs, as given."""
        return self._costs[0]

    @property
    def state_cost(self) -> Cost | None:
        """The cost on states, as given."""
        return self._costs[1]

    @property
    def loads(self) -> tuple[Loads, ...]:
        """The loads, as given."""
        return self._costs[2]

    @property
    def strong_convexity(self) -> float:
        """The least slope of any allowed action's own cost: the ``alpha`` of the bounds.

        It is 0 where a cost is flat anywhere, as a power above 1 is at zero, and where the slope is
        unknown, as that of a `costs.Custom` is. Costs on states and loads are not counted.
        """
        slopes = self._terms.pairs.least_slopes(self.mass)
        return float(slopes.min(where=~self._forbidden, initial=np.inf))

    def __reduce__(self) -> tuple[object, ...]:
        return _rebuild, self._arguments()

    def _arguments(self) -> tuple[Any, ...]:
        states = self._pair_states if len(self._shape) == 2 else None
        # With one stage no matrix shows the number of actions, so any matrix stands in.
        count, pairs = self._initial.size, self._pair_states.size
        unused = (np.ones(pairs), np.zeros(pairs, int), np.arange(pairs + 1))
        moves = list(self._transitions) or sp.csr_array(unused, shape=(pairs, count))
        cost, *shared = self._costs
        return states, moves, self._initial, cost, self.horizon, *shared

    def __repr__(self) -> str:
        return (
            f"Game(horizon={self.horizon}, states={self._initial.size}, "
            f"pairs={self._pair_states.size}, mass={self.mass:g})"
        )


def _rebuild(*arguments: Any, **named: Any) -> Game:
    game = Game.__new__(Game)
    game._build(*arguments, **named)
    return game


def _checked_costs(
    cost: Cost, state_cost: Cost | None, loads: AnyLoads
) -> tuple[Cost, Cost | None, tuple[Loads, ...]]:
    cure = "Wrap numbers in costs.Affine, or a function in costs.Custom."
    _checks.require_type("cost", cost, Cost, cure)
    if state_cost is not None:
        _checks.require_type("state_cost", state_cost, Cost, cure)
    return cost, state_cost, listed(loads)


def _mask(forbidden: NDArray[np.bool_]) -> NDArray[np.uint8]:
    return forbidden.view(np.uint8) if forbidden.any() else np.empty(0, np.uint8)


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


def _actions_of(cost: Cost) -> int:
    """The number of actions of a one-stage game that was given no transitions at all."""
    lengths = [array.shape[-1] for array in cost._given.values() if array.ndim]
    if not lengths:
        raise ValueError(
            "Neither transitions nor cost shows the number of actions. Give the cost the shape "
            "(states, actions)."
        )
    return int(max(lengths))

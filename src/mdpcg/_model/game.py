"""The game: dynamics, initial mass and costs, checked once."""

from __future__ import annotations

import warnings
from types import EllipsisType
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mdpcg._base import checks, notebook
from mdpcg._base.checks import Floats, Shape
from mdpcg._base.sparse import Csr
from mdpcg._model.assembly import Costs, Draft, Model, build, connect, derive, players
from mdpcg._model.labels import Names
from mdpcg._model.loads import AnyLoads, Loads
from mdpcg._model.transitions import (
    Stages,
    lists_square_matrices,
    may_be_by_action,
    split_actions,
    split_stages,
)
from mdpcg.costs._kinds import Cost, parameters_of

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
        state_names: A distinct string for each state. Messages, tables and plots then use it, and
            `Constraints.state_caps` accepts it.
        action_names: A distinct string for each action.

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
        state_names: Names = None,
        action_names: Names = None,
    ) -> None:
        costs = Costs.checked(cost, state_cost, loads)
        mass, state_names = players(initial, state_names)
        try:
            stages = split_stages(transitions, horizon, mass.size, None)
            draft = connect(stages, None, mass, costs, state_names, action_names)
        except ValueError as error:
            if may_be_by_action(transitions):
                raise ValueError(f"{error} {_BY_ACTION}") from None
            raise
        # Either reading may be the one that is meant, so this cannot be an error.
        if (reading := _doubtful_reading(transitions, stages, draft)) is not None:
            warnings.warn(
                f"transitions is a list of square matrices, which Game reads as {reading} "
                f"{_BY_ACTION}",
                stacklevel=2,
            )
        self._model = draft.priced()

    @classmethod
    def _of(cls, model: Model) -> Self:
        game = cls.__new__(cls)
        game._model = model
        return game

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
        state_names: Names = None,
        action_names: Names = None,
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
        costs = Costs.checked(cost, state_cost, loads)
        mass, state_names = players(initial, state_names)
        stages = split_actions(matrices, horizon, mass.size)
        return cls._of(connect(stages, None, mass, costs, state_names, action_names).priced())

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
        state_names: Names = None,
        action_names: Names = None,
    ) -> Self:
        """Make a game whose states have their own numbers of actions.

        Flows have the shape ``(horizon, pairs)``.

        Args:
            states: The state of each (state, action) pair, in any order.
            transitions: A dense or sparse matrix of shape ``(pairs, states)``, or one for each of
                ``horizon - 1`` stages.
            action_names: A string for each pair. Those of one state must differ.
            initial: As for `Game`, and so are the rest.

        >>> from mdpcg.costs import Affine
        >>> Game.from_pairs([0, 0, 1], [[1, 0], [0, 1], [0, 1]], [1, 0], Affine(1, 0), horizon=2)
        Game(horizon=2, states=2, pairs=3, mass=1)
        """
        owners, names = checks.numeric("states", states), (state_names, action_names)
        return cls._of(
            build(owners, transitions, initial, cost, horizon, state_cost, loads, *names)
        )

    def replace(
        self,
        *,
        initial: ArrayLike | EllipsisType = ...,
        cost: Cost | EllipsisType = ...,
        state_cost: Cost | EllipsisType | None = ...,
        loads: AnyLoads | EllipsisType = ...,
    ) -> Game:
        """A new game with these parts in place of its own. None removes a `state_cost` or `loads`.

        The two share their network, which is the costly part to build. Only a cost that allows an
        action which was forbidden at every stage builds another.

        >>> from mdpcg.costs import Affine
        >>> Game([[[1.0], [1.0]]], [10.0], Affine(1.0, 0.0), horizon=3).replace(initial=[12.0])
        Game(horizon=3, states=1, pairs=2, mass=12)
        """
        changes = zip(self._model.costs, (cost, state_cost, loads), strict=True)
        costs: list[Any] = [old if new is ... else new for old, new in changes]
        mass = self.initial if initial is ... else initial
        return Game._of(derive(self._model, mass, Costs.checked(*costs)))

    @property
    def shape(self) -> Shape:
        """The shape of a flow."""
        return self._model.shape

    @property
    def horizon(self) -> int:
        """The number of decision stages."""
        return self._model.shape[0]

    @property
    def initial(self) -> Floats:
        """The mass in each state at stage 0."""
        return self._model.initial

    @property
    def mass(self) -> float:
        """The total mass of players."""
        return float(self._model.initial.sum())

    @property
    def pair_states(self) -> NDArray[np.int32]:
        """The state of each pair of a stage, in the order of ``flow[stage].ravel()``."""
        return self._model.pair_states

    @property
    def transitions(self) -> tuple[Csr, ...]:
        """A read-only sparse ``(pairs, states)`` matrix for each stage but the last."""
        return self._model.transitions

    @property
    def cost(self) -> Cost:
        """The cost on pairs, as given."""
        return self._model.costs.cost

    @property
    def state_cost(self) -> Cost | None:
        """The cost on states, as given."""
        return self._model.costs.state_cost

    @property
    def loads(self) -> tuple[Loads, ...]:
        """The loads, as given."""
        return self._model.costs.loads

    @property
    def state_names(self) -> tuple[str, ...] | None:
        """The names of the states, if it has any."""
        return self._model.labels.state_names

    @property
    def action_names(self) -> tuple[str, ...] | None:
        """The names along the last axis of a flow, if it has any."""
        return self._model.labels.action_names

    @property
    def strong_convexity(self) -> float:
        """The least slope of any allowed action's own cost, which is the bounds' ``alpha``.

        It is 0 where a cost is flat anywhere, as a power above 1 is at zero, and where the slope is
        unknown, as that of a `costs.Custom` is. Costs on states and loads are not counted.
        """
        slopes = self._model.terms.pairs.least_slopes(self.mass)
        return float(slopes.min(where=~self._model.forbidden, initial=np.inf))

    def __reduce__(self) -> tuple[object, ...]:
        return _rebuild, tuple(self._model.arguments().values())

    def __repr__(self) -> str:
        return (
            f"Game(horizon={self.horizon}, states={self.initial.size}, "
            f"pairs={self.pair_states.size}, mass={self.mass:g})"
        )

    def _repr_html_(self) -> str:
        facts: dict[str, object] = {"stages": self.horizon, "states": self.initial.size}
        facts |= {"pairs in a stage": self.pair_states.size, "shape of a flow": self.shape}
        top = notebook.highest(self.initial)
        where = {key: column[top] for key, column in self._model.labels.by_state().items()}
        return notebook.view(
            type(self).__name__,
            {**facts, "mass": self.mass, **self._costs_shown()},
            "Where most players start",
            where | {"mass": self.initial[top]},
        )

    def _costs_shown(self) -> dict[str, object]:
        return {name: part for name, part in self._model.costs._asdict().items() if part}


def model_of(game: Game) -> Model:
    """What the rest of the package works with."""
    return game._model


def game_of(model: Model) -> Game:
    return Game._of(model)


def _rebuild(*arguments: Any) -> Game:
    return Game._of(build(*arguments))


def _doubtful_reading(transitions: object, stages: Stages, draft: Draft) -> str | None:
    """How matrices that could be those of the actions were read, and how to confirm that."""
    if not lists_square_matrices(transitions):
        return None
    if stages.constant:
        return "P[state][action, next_state]. To confirm that, pass one array."
    # The B of any loads has a column for each entry of the flow, so it shows the shape too.
    shapes = [array.shape for array in parameters_of(draft.costs.cost).values()]
    if draft.costs.loads or draft.shape in shapes:
        return None
    return (
        "the stages of a game with one action. To confirm that, give a parameter of the cost "
        f"the full shape (horizon, states, 1) = {draft.shape}."
    )

"""A game as the rest of the package sees it, and how one is put together."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike, NDArray

from mdpcg import _core
from mdpcg._base import checks, sparse
from mdpcg._base.checks import Floats, Shape
from mdpcg._base.sparse import Csr
from mdpcg._model.cost_terms import CostTerms
from mdpcg._model.labels import Labels, Names, checked_names, in_order
from mdpcg._model.loads import AnyLoads, Loads, listed
from mdpcg._model.transitions import Stages, normalise, require_size, split_stages
from mdpcg.costs._kinds import Cost, parameters_of

_Built = TypeVar("_Built")


class Costs(NamedTuple):
    """As the user gave them."""

    cost: Cost
    state_cost: Cost | None
    loads: tuple[Loads, ...]

    @classmethod
    def checked(cls, cost: Cost, state_cost: Cost | None, loads: AnyLoads) -> Self:
        cure = "Wrap numbers in costs.Affine, or a function in costs.Custom."
        checks.require_type("cost", cost, Cost, cure)
        if state_cost is not None:
            checks.require_type("state_cost", state_cost, Cost, cure)
        return cls(cost, state_cost, listed(loads))


@dataclass(frozen=True, eq=False)
class Draft:
    """All of a game that can be made without calling any of the user's functions."""

    initial: Floats
    pair_states: NDArray[np.int32]
    transitions: tuple[Csr, ...]
    costs: Costs
    terms: CostTerms
    labels: Labels
    network: _core.Network

    @property
    def shape(self) -> Shape:
        return self.labels.shape

    @property
    def forbidden(self) -> NDArray[np.bool_]:
        return _forbidden(self.terms)

    def priced(self) -> Model:
        core = _core.Game(self.network, *self.terms.for_core())
        self.terms.check(core)
        return Model(**vars(self), core=core)


@dataclass(frozen=True, eq=False)
class Model(Draft):
    """The checked parts of a `Game`. `core` needs this object alive to call the user's costs."""

    core: _core.Game

    def arguments(self) -> dict[str, Any]:
        """Those that `build` would make it again from."""
        # With one stage no matrix shows the number of actions, so any matrix stands in.
        count, pairs = self.initial.size, self.pair_states.size
        unused = (np.ones(pairs), np.zeros(pairs, int), np.arange(pairs + 1))
        return {
            "states": self.labels.pair_states,
            "transitions": list(self.transitions) or sp.csr_array(unused, shape=(pairs, count)),
            "initial": self.initial,
            "cost": self.costs.cost,
            "horizon": self.shape[0],
            "state_cost": self.costs.state_cost,
            "loads": self.costs.loads,
            "state_names": self.labels.state_names,
            "action_names": self.labels.action_names,
        }


def build(
    states: ArrayLike | None,
    transitions: object,
    initial: ArrayLike,
    cost: Cost,
    horizon: int | None,
    state_cost: Cost | None = None,
    loads: AnyLoads = None,
    state_names: Names = None,
    action_names: Names = None,
) -> Model:
    """`states` is None for a game with the same actions in every state."""
    costs = Costs.checked(cost, state_cost, loads)
    mass, state_names = players(initial, state_names)
    owners = None if states is None else checks.indices("states", states, mass.size)
    stages = split_stages(transitions, horizon, mass.size, None if owners is None else owners.size)
    return connect(stages, owners, mass, costs, state_names, action_names).priced()


def connect(
    stages: Stages,
    owners: NDArray[np.int32] | None,
    initial: Floats,
    costs: Costs,
    state_names: Names,
    action_names: Names,
) -> Draft:
    count = initial.size
    if owners is None:
        shape = (stages.horizon, *(stages.pair_shape or (count, _actions_of(costs.cost))))
    else:
        shape = (stages.horizon, checks.frozen(owners).size)
    require_size(shape, count)
    labels = Labels.checked(shape, count, owners, state_names, action_names)
    if owners is None:
        owners = checks.frozen(np.repeat(np.arange(count, dtype=np.int32), shape[2]))

    terms = CostTerms.bind(shape, owners, count, costs)
    forbidden = _forbidden(terms)
    matrices = normalise(stages, forbidden, labels.aside)
    moves = tuple(matrices * (stages.horizon - 1) if stages.constant else matrices)
    parts = [sparse.parts(matrix) for matrix in matrices]
    network = _naming_states(
        labels, _core.Network, stages.horizon, owners, parts, initial, _mask(forbidden)
    )
    return Draft(initial, owners, moves, costs, terms, labels, network)


def derive(base: Model, initial: ArrayLike, costs: Costs) -> Model:
    """Other players or costs, on the network of `base` if that has all the pairs they need."""
    mass, count = players(initial, base.labels.state_names)[0], base.initial.size
    if mass.size != count:
        raise ValueError(
            f"initial has {mass.size} entries, but the game has {count} states. For other states, "
            "make a new game."
        )
    terms = CostTerms.bind(base.shape, base.pair_states, count, costs)
    forbidden = _forbidden(terms)
    network: _core.Network | None = base.network
    if not (np.array_equal(mass, base.initial) and np.array_equal(forbidden, base.forbidden)):
        network = _naming_states(base.labels, base.network.derive, mass, _mask(forbidden))
    if network is None:
        states, stages, *_ = base.arguments().values()
        rebuilt = build(states, stages, mass, costs.cost, base.shape[0], *costs[1:])
        return replace(rebuilt, labels=base.labels)
    moves, labels = base.transitions, base.labels
    return Draft(mass, base.pair_states, moves, costs, terms, labels, network).priced()


def players(initial: ArrayLike, state_names: Names) -> tuple[Floats, Names]:
    """The initial mass, and the names in a form that can be read again."""
    if isinstance(state_names, Iterator):
        state_names = tuple(state_names)
    if hasattr(initial, "loc"):
        names = checked_names("state_names", state_names, np.size(initial), "states")
        initial = in_order("initial", initial, names)
    mass = checks.floats("initial", initial)
    if mass.ndim != 1:
        raise ValueError(f"initial has shape {mass.shape}, but must hold one mass for each state.")
    checks.require_non_negative("initial", mass, "mass")
    if mass.sum() < 1 / checks.LARGEST_VALUE:
        raise ValueError(
            f"initial sums to {mass.sum():g}, but a game needs players: the total mass must be "
            f"at least {1 / checks.LARGEST_VALUE:g}."
        )
    return mass, state_names


def _naming_states(labels: Labels, make: Callable[..., _Built], *arguments: object) -> _Built:
    """The core knows states by position alone."""
    try:
        return make(*arguments)
    except ValueError as error:
        named = re.sub(r"\bstate (\d+)", lambda found: labels.state(int(found[1])), str(error))
        raise ValueError(named) from None


def _forbidden(terms: CostTerms) -> NDArray[np.bool_]:
    return np.ascontiguousarray(terms.pairs.full("intercept") == np.inf)


def _mask(forbidden: NDArray[np.bool_]) -> NDArray[np.uint8]:
    return forbidden.view(np.uint8) if forbidden.any() else np.empty(0, np.uint8)


def _actions_of(cost: Cost) -> int:
    """The number of actions of a one-stage game that was given no transitions at all."""
    lengths = [array.shape[-1] for array in parameters_of(cost).values() if array.ndim]
    if not lengths:
        raise ValueError(
            "Neither transitions nor cost shows the number of actions. Give the cost the shape "
            "(states, actions)."
        )
    return int(max(lengths))

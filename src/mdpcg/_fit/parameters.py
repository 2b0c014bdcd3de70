"""A first guess at a game's costs, and the parameters by which the truth may differ from it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple, Self, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike, NDArray

from mdpcg._base import checks, sparse
from mdpcg._base.checks import Floats
from mdpcg._base.sparse import Csr
from mdpcg._model.assembly import Costs, derive
from mdpcg._model.game import Game, game_of, model_of
from mdpcg._model.loads import Loads
from mdpcg.costs._curves import Curves
from mdpcg.costs._kinds import rescaled

Groups: TypeAlias = NDArray[np.integer]
Sharing: TypeAlias = Literal["none", "all", "state", "pair", "entry"] | ArrayLike

# Of a slope's logarithm: what all share, what a state's share, and each one's own. A rough model is
# taken to be off by a factor of two overall, and by less and less in its details.
SPREADS = (0.7, 0.4, 0.1)


class Level(NamedTuple):
    """Entries with the same number share a parameter, whose prior has this standard deviation."""

    groups: Groups
    spread: float


@dataclass(frozen=True, eq=False)
class Parameters:
    """Each has a standard normal prior. The curves are on pairs, states and loads, in turn."""

    to_slopes: Csr  # the logarithm of the factor on each curve's rise
    to_intercepts: Csr  # what is added to each pair's cost

    @classmethod
    def of(cls, game: Game, slopes: list[Level], intercepts: Level | None = None) -> Self:
        curves, pairs = _states_of_curves(game).size, int(np.prod(game.shape))
        on_slopes = sp.hstack([sp.csr_array((curves, 0)), *map(_members, slopes)])
        on_intercepts = sp.csr_array((pairs, 0)) if intercepts is None else _members(intercepts)
        both = sp.csr_array(sp.block_diag([on_slopes, on_intercepts], format="csr"))
        return cls(both[:curves], both[curves:])

    @property
    def size(self) -> int:
        return self.to_slopes.shape[1]

    def factors(self, values: Floats) -> Floats:
        return np.exp(sparse.times(self.to_slopes, values))

    def applied(self, guess: Game, values: Floats, shift: Floats | float) -> Game:
        """The guess under these values, with `shift` added to the cost of each pair."""
        model, factors = model_of(guess), self.factors(values)
        shift = (shift + sparse.times(self.to_intercepts, values)).reshape(guess.shape)
        cost, state_cost, loads = model.costs
        states = guess.horizon * guess.initial.size * (state_cost is not None)
        parts = np.split(factors, np.cumsum([shift.size, states, *map(len, loads)]))
        costs = Costs(
            rescaled(cost, parts[0].reshape(guess.shape), shift),
            state_cost and rescaled(state_cost, parts[1].reshape(guess.horizon, -1), 0),
            tuple(
                Loads(own.B, rescaled(own.cost, part, 0))
                for own, part in zip(loads, parts[2:-1], strict=True)
            ),
        )
        return game_of(derive(model, model.players, costs))

    def added(self, guess: Game, values: Floats, flow: Floats) -> Floats:
        """What the factors add to the guess's costs at this flow."""
        return sparse.times(_crowding(guess, flow), self.factors(values) - 1)

    def cost_change(self, game: Game, flow: Floats) -> Csr:
        """The derivative of the costs at this flow through the factors, in an `applied` game."""
        return sp.csr_array(_crowding(game, flow) @ self.to_slopes)

    def mean_factor(self, game: Game, flow: Floats) -> Floats:
        """The gradient of the factors' mean logarithm, each weighed by what is paid for it."""
        paid = sparse.times(abs(_crowding(game, flow)).T, flow)
        paid = (paid if paid.any() else paid + 1) * (sparse.row_sums(self.to_slopes) > 0)
        return sparse.times(self.to_slopes.T, paid / (paid.sum() or 1))


def _crowding(game: Game, flow: Floats) -> Csr:
    """What each curve's rise adds to the cost of each pair."""
    blocks = [
        matrix.T @ _diagonal(curves.scalable(sparse.times(matrix, flow)).ravel())
        for matrix, curves in _terms(game)
    ]
    return sp.csr_array(sp.hstack(blocks, format="csr"))


def shifted(game: Game, shift: Floats) -> Game:
    """With this much added to the cost of each pair."""
    return Parameters.of(game, []).applied(game, np.empty(0), shift.ravel())


def slope_levels(game: Game, sharing: Sharing = "entry", spread: float = SPREADS[0]) -> list[Level]:
    states, own = _states_of_curves(game), _groups(game, "slopes", sharing)
    common, by_group, by_entry = (each * spread / SPREADS[0] for each in SPREADS)
    if (own < 0).all():
        return []
    if not isinstance(sharing, str):
        own = np.append(own, np.full(states.size - own.size, -1))
        return [Level(np.minimum(own, 0), common), Level(own, by_group)]
    # Curves on states and loads have no actions, so there a pair is a state.
    pairs = np.append(own, own.size + states[own.size :])
    finer = {
        "state": [Level(states, by_group)],
        "pair": [Level(pairs, by_group)],
        "entry": [Level(states, by_group), Level(np.arange(states.size), by_entry)],
    }
    return [Level(0 * states, common), *finer.get(sharing, [])]


def intercept_level(game: Game, sharing: Sharing, spread: float) -> Level:
    return Level(_groups(game, "intercepts", sharing), spread)


def _groups(game: Game, name: str, sharing: Sharing) -> Groups:
    """For each entry of the flat flow."""
    if not isinstance(sharing, str):
        given = checks.numeric(name, sharing)
        if given.dtype.kind not in "iu":
            raise TypeError(f"{name} must be a word such as 'state', or whole numbers for groups.")
        return checks.like_flow(name, given, game.shape).ravel().astype(np.int64)
    entries = np.arange(np.prod(game.shape))
    named = {"none": 0 * entries - 1, "all": 0 * entries, "entry": entries}
    named |= {"pair": entries % game.pair_states.size}
    named |= {"state": np.tile(game.pair_states, game.horizon)}
    checks.require_choice(name, sharing, tuple(named))
    return named[sharing]


def _states_of_curves(game: Game) -> Groups:
    """For each curve. A load counts as a state of its own."""
    terms, count = model_of(game).terms, game.initial.size
    parts: list[Groups] = [np.tile(game.pair_states, game.horizon)]
    if terms.states:
        parts.append(np.tile(np.arange(count), game.horizon))
    if terms.loads:
        parts.append(count + np.arange(terms.loads.shape[0]))
    return np.concatenate(parts)


def _terms(game: Game) -> Iterator[tuple[Csr, Curves]]:
    terms = model_of(game).terms
    yield _diagonal(np.ones(np.prod(game.shape))), terms.pairs
    yield from terms.shared()


def _diagonal(entries: Floats) -> Csr:
    places = np.arange(entries.size + 1)
    return sp.csr_array((entries, places[:-1], places), shape=(entries.size, entries.size))


def _members(level: Level) -> Csr:
    """An entry with a negative number is in no group."""
    rows = np.flatnonzero(level.groups >= 0)
    names, columns = np.unique(level.groups[rows], return_inverse=True)
    entries = np.full(rows.size, level.spread), (rows, columns)
    return sp.csr_array(entries, shape=(level.groups.size, names.size))

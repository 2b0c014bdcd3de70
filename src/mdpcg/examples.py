"""Named games from the literature, to learn on and to compare solvers with."""

from __future__ import annotations

from typing import Literal

import numpy as np
import scipy.sparse as sp

from mdpcg._base import checks
from mdpcg._base.checks import Floats
from mdpcg._base.sparse import Csr
from mdpcg._model.game import Game
from mdpcg._model.loads import Loads
from mdpcg._model.transitions import require_size
from mdpcg.costs import Affine, Log

__all__ = ["beach_bar", "braess", "garnet", "grid_crowd", "left_right"]


def left_right() -> Game:
    """A mass of 1 picks a side. The left costs its mass, and the right twice its mass.

    The states are the start, the left and the right. Two thirds go left. The game is MFGLib's (Guo
    et al., "MFGLib: a library for mean-field games", 2023).

    >>> from mdpcg import solve
    >>> solve(left_right()).state_mass[1].round(3)
    array([0.   , 0.667, 0.333])
    """
    moves = np.tile([[0, 1, 0], [0, 0, 1]], (3, 1, 1))
    return Game(moves, [1, 0, 0], Affine(0, 0), horizon=2, state_cost=Affine([0, 1, 2], 0))


def beach_bar(*, places: int = 10, horizon: int = 10, bar: int | None = None) -> Game:
    """Bathers on a ring want to be near the bar, and away from each other.

    A mass of 1 starts evenly spread. Actions 0, 1 and 2 move by -1, 0 and 1, and noise adds one of
    those moves at random. A stage costs the distance to the bar around the ring, plus
    ``abs(move) / places``, plus the logarithm of the place's mass. The bar is at ``places // 2``
    unless given. After Perrin et al., "Fictitious play for mean field games", 2020.
    """
    places, horizon = _sizes(places=places, horizon=horizon)
    require_size((horizon, places, 3), places)
    (at,) = checks.indices("bar", [places // 2 if bar is None else bar], places)
    here, moves = np.arange(places), np.array([-1, 0, 1])
    ends = (here[:, None, None] + moves[:, None] + moves) % places
    distance = np.minimum((here - at) % places, (at - here) % places)
    return Game(
        _transitions(ends, np.full(ends.shape, 1 / 3), places),
        np.full(places, 1 / places),
        Affine(0, np.abs(moves) / places),
        horizon=horizon,
        state_cost=Log(1, distance),
    )


def grid_crowd(
    *,
    width: int = 20,
    horizon: int = 20,
    crowding: Literal["pairs", "states"] = "pairs",
    seed: int = 0,
) -> Game:
    """A crowd on a slippery square grid follows a reward that circles the middle.

    Each cell starts with a mass of 1. A player stays or moves in one of four ways, and gets its
    choice with probability 0.9. Walls send it back to its cell. Slopes are uniform on (0.1, 1), and
    lie on the `crowding`. It is in the manner of the crowd-motion games of Laurière et al.,
    "Learning in mean field games: a survey", 2022.
    """
    width, horizon = _sizes(width=width, horizon=horizon)
    checks.require_choice("crowding", crowding, ("pairs", "states"))
    rng, cells = np.random.default_rng(seed), width * width
    require_size((horizon, cells, 5), cells)
    x, y = np.divmod(np.arange(cells), width)
    steps = np.array([(0, 0), (1, 0), (-1, 0), (0, 1), (0, -1)])
    ends = np.clip(x[:, None] + steps[:, 0], 0, width - 1) * width
    ends += np.clip(y[:, None] + steps[:, 1], 0, width - 1)
    chances = np.tile(0.025 + 0.875 * np.eye(5), (cells, 1, 1))
    moves = _transitions(np.repeat(ends, 5, axis=0), chances, cells)

    angle, middle, radius = np.arange(horizon)[:, None] / 6, (width - 1) / 2, 0.3 * width
    across, up = x - middle - radius * np.cos(angle), y - middle - radius * np.sin(angle)
    slope = rng.uniform(0.1, 1, (horizon, cells, 5))
    intercept = 0.3 * steps.any(axis=1) + rng.uniform(0, 0.2, slope.shape)
    intercept -= 5 * np.exp(-(across**2 + up**2) / (cells / 20))[..., None]
    if crowding == "pairs":
        return Game(moves, np.ones(cells), Affine(slope, intercept), horizon=horizon)
    on_states = Affine(slope[..., 0], 0)
    return Game(moves, np.ones(cells), Affine(0, intercept), horizon=horizon, state_cost=on_states)


def garnet(
    *, states: int = 200, actions: int = 10, horizon: int = 10, branching: int = 10, seed: int = 0
) -> Game:
    """Random dynamics, drawn anew for each stage, with a mass of 1 in each state.

    Each pair has `branching` next states with Dirichlet weights. Slopes and intercepts are uniform
    on (1, 2). After Archibald, McKinnon and Thomas, "On the generation of Markov decision
    processes", 1995.
    """
    states, actions, horizon, branching = _sizes(
        states=states, actions=actions, horizon=horizon, branching=branching
    )
    checks.require_at_most("branching", branching, states, "A pair's next states all differ.")
    require_size((horizon, states, actions), states)
    rng, pairs = np.random.default_rng(seed), states * actions
    checks.require_at_most(
        "The number of transitions",
        horizon * pairs * branching,
        checks.MOST_NONZEROS,
        "Use a smaller game.",
    )

    def stage() -> Csr:
        ends = np.array([rng.choice(states, branching, replace=False) for _ in range(pairs)])
        return _transitions(ends, rng.dirichlet(np.ones(branching), pairs), states)

    moves = [stage() for _ in range(horizon - 1)]
    slope, intercept = rng.uniform(1, 2, (2, horizon, states, actions))
    return Game(moves, np.ones(states), Affine(slope, intercept))


def braess(*, shortcut: bool = True) -> Game:
    """The network in which a new road slows everybody down (Braess, 1968).

    A mass of 1 goes from state 0 to state 3. Pairs 0 to 4 are the roads 0-1, 0-2, 1-3, 2-3 and the
    free shortcut 1-2, and pair 5 is to have arrived. Roads 0-1 and 2-3 take as long as their load,
    and the other two take 1. A trip takes 1.5 without the shortcut, and 2 with it.

    >>> from mdpcg import social_optimum
    >>> round(social_optimum(braess()).price_of_anarchy, 3)
    1.333
    """
    tails, heads = [0, 0, 1, 2, 1, 3], np.array([1, 2, 3, 3, 2, 3])
    intercept = np.zeros((3, 6))
    intercept[-1, heads != 3] = np.inf
    if not shortcut:
        intercept[:, 4] = np.inf
    roads = Loads(np.tile(np.eye(5, 6), 3), Affine([1, 0, 0, 1, 0], [0, 1, 1, 0, 0]))
    return Game.from_pairs(
        tails, np.eye(4)[heads], [1, 0, 0, 0], Affine(0, intercept), horizon=3, loads=roads
    )


def _sizes(**sizes: int) -> list[int]:
    return [checks.whole_number(name, size, 1) for name, size in sizes.items()]


def _transitions(ends: np.ndarray, chances: Floats, states: int) -> Csr:
    """The last axis runs over one pair's outcomes."""
    pairs = ends.size // ends.shape[-1]
    rows = np.repeat(np.arange(pairs), ends.shape[-1])
    return sp.csr_array((chances.ravel(), (rows, ends.ravel())), shape=(pairs, states))

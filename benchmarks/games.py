"""The three benchmark games, as the raw arrays that every solver starts from."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

import mdpcg


@dataclass(frozen=True)
class Problem:
    states: np.ndarray
    transitions: object
    initial: np.ndarray
    slope: np.ndarray
    intercept: np.ndarray
    cap: float
    capped_states: np.ndarray
    capped_stages: np.ndarray

    def game(self):
        cost = mdpcg.costs.Affine(self.slope, self.intercept)
        return mdpcg.Game.from_pairs(
            self.states, self.transitions, self.initial, cost, horizon=len(self.slope)
        )

    def limits(self, game):
        return mdpcg.Constraints.state_caps(
            game, self.cap, states=self.capped_states, stages=self.capped_stages
        )


def manhattan(seed=0, city=None):
    """The built-in city, with at most 300 idle drivers in a zone. Nothing in it is random."""
    city = city or mdpcg.rideshare.manhattan()
    game = city.game
    return Problem(
        game.pair_states,
        list(game.transitions),
        game.initial,
        game.cost.slope,
        game.cost.intercept,
        300,
        np.arange(len(city.zones)),
        np.arange(game.horizon),
    )


def _unit_masses(count, transitions, slope, intercept, cap):
    """Mass 1 in each state, and a cap on every state after the first stage."""
    horizon, pairs = slope.shape
    states = np.repeat(np.arange(count), pairs // count)
    return Problem(
        states,
        transitions,
        np.ones(count),
        slope,
        intercept,
        cap,
        np.arange(count),
        np.arange(1, horizon),
    )


def grid(seed=0, width=20, horizon=20):
    """A crowd on a slippery grid follows a reward that circles the middle."""
    rng = np.random.default_rng(seed)
    cells = width * width
    x, y = np.divmod(np.arange(cells), width)
    steps = np.array([(0, 0), (1, 0), (-1, 0), (0, 1), (0, -1)])
    ends = np.clip(x[:, None] + steps[:, 0], 0, width - 1) * width
    ends += np.clip(y[:, None] + steps[:, 1], 0, width - 1)
    chances = np.tile(0.025 + 0.875 * np.eye(5), (cells, 1))
    transitions = sp.csr_array(
        (chances.ravel(), (np.repeat(np.arange(5 * cells), 5), np.repeat(ends, 5, axis=0).ravel())),
        shape=(5 * cells, cells),
    )
    angle = np.arange(horizon)[:, None] / 6
    middle, radius = (width - 1) / 2, 0.3 * width
    squared = (x - middle - radius * np.cos(angle)) ** 2 + (
        y - middle - radius * np.sin(angle)
    ) ** 2
    slope = rng.uniform(0.1, 1, (horizon, cells, 5))
    intercept = 0.3 * steps.any(axis=1) + rng.uniform(0, 0.2, slope.shape)
    intercept -= 5 * np.exp(-squared / (cells / 20))[..., None]
    return _unit_masses(
        cells, transitions, slope.reshape(horizon, -1), intercept.reshape(horizon, -1), 3
    )


def garnet(seed=0, states=200, actions=10, horizon=10, branching=10):
    """Random sparse dynamics, drawn anew for each stage."""
    rng = np.random.default_rng(seed)
    pairs = states * actions

    def stage():
        ends = np.array([rng.choice(states, branching, replace=False) for _ in range(pairs)])
        chances = rng.dirichlet(np.ones(branching), pairs)
        rows = np.repeat(np.arange(pairs), branching)
        return sp.csr_array((chances.ravel(), (rows, ends.ravel())), shape=(pairs, states))

    transitions = [stage() for _ in range(horizon - 1)]
    return _unit_masses(states, transitions, *rng.uniform(1, 2, (2, horizon, pairs)), 1.15)


GAMES = {"manhattan": manhattan, "grid": grid, "garnet": garnet}

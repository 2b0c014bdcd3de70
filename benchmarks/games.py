"""The three benchmark games, as the raw arrays that every solver starts from."""

from dataclasses import dataclass

import numpy as np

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


def _arrays(game, cap, capped_states, capped_stages):
    same = all(matrix is game.transitions[0] for matrix in game.transitions)
    slope, intercept = (
        np.broadcast_to(array, game.shape).reshape(game.horizon, -1).copy()
        for array in (game.cost.slope, game.cost.intercept)
    )
    transitions = game.transitions[0] if same else list(game.transitions)
    return Problem(
        game.pair_states,
        transitions,
        game.initial,
        slope,
        intercept,
        cap,
        capped_states,
        capped_stages,
    )


def _all_capped(game, cap):
    """A cap on every state after the first stage."""
    return _arrays(game, cap, np.arange(game.initial.size), np.arange(1, game.horizon))


def manhattan(seed=0, city=None):
    """The built-in city, with at most 300 idle drivers in a zone. Nothing in it is random."""
    city = city or mdpcg.rideshare.manhattan()
    return _arrays(city.game, 300, np.arange(len(city.zones)), np.arange(city.game.horizon))


def grid(seed=0, **sizes):
    return _all_capped(mdpcg.examples.grid_crowd(seed=seed, **sizes), 3)


def garnet(seed=0, **sizes):
    return _all_capped(mdpcg.examples.garnet(seed=seed, **sizes), 1.15)


GAMES = {"manhattan": manhattan, "grid": grid, "garnet": garnet}

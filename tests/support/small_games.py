"""Games small enough to solve by hand."""

import numpy as np

from mdpcg import Constraints, Game
from mdpcg.costs import Affine


def choice(slope, intercept=0.0, mass=1.0):
    """One decision among as many actions as `slope` has entries."""
    return Game(np.ones((1, len(slope), 1)), [mass], Affine(slope, intercept), horizon=1)


def two_rooms(horizon=2, initial=(1.0, 1.0), slope=1.0, rent=(0.0, 2.0)):
    """Action a leads to room a, and each stage in a room costs its rent.

    With the defaults, a flow y to room 0 from each room pays 2y now and later in all, against
    2 (1 - y) + 2 for room 1, so y = 1 and room 0 holds 2. Under a cap c there, its toll is 4 - 2c.
    """
    transitions = np.broadcast_to(np.eye(2), (2, 2, 2))
    return Game(transitions, initial, Affine(slope, np.c_[list(rent)]), horizon=horizon)


def room_cap(game, cap):
    return Constraints.state_caps(game, cap, states=[0], stages=[1])

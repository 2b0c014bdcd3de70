"""Variable demand: people travel only while a trip is worth its cost to them.

Staying at home is one more action. Its cost is the worth of the trip forgone, which rises with the
number who stay, since those who value the trip least stay first. That is the inverse demand curve.
"""

import numpy as np

import mdpcg
from mdpcg.costs import Affine

PEOPLE, HIGHEST_WORTH = 1000, 40  # a trip is worth from 0 to 40 minutes, evenly spread
STAY_HOME = 2  # after the motorway and the side road

minutes = Affine(slope=[0.02, 0.05, HIGHEST_WORTH / PEOPLE], intercept=[10, 15, 0])
game = mdpcg.Game(np.ones((1, 3, 1)), [PEOPLE], minutes, horizon=1)
travellers = np.array([[1, 1, 0]])

free = mdpcg.solve(game)
print(f"Untolled, {PEOPLE - free.flow[0, 0, STAY_HOME]:.0f} people travel.")

best = mdpcg.minimum_tolls(game, mdpcg.Constraints(travellers, [400]))
print(f"A toll worth {best.tolls[0]:.1f} minutes holds that to 400.")

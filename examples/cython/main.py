"""Runs the compiled loops on two districts, of which the first is cheaper."""

import loops
import numpy as np

import mdpcg

moves = [[[1, 0], [0, 1]], [[1, 0], [0, 1]]]
game = mdpcg.Game(moves, [100, 100], mdpcg.costs.Affine(0.01, [[0], [1]]), horizon=2)
centre = mdpcg.Constraints.state_caps(game, 150, states=[0], stages=[1]).A.toarray()[0]

print("in the centre, by toll:", loops.usage_by_toll(game, centre, np.arange(3.0)).round(1))
print("after 100 days:", loops.learn(game, 100)[1].sum(axis=1).round())
print("values:", loops.least_costs(game, np.tile([0.0, 0, 1, 1], 2))[0])
try:
    loops.least_costs(game, np.zeros(3))
except ValueError as error:
    print("refused:", error)

"""A cap on total emissions: one limit across two classes, whose toll is a carbon price.

Cars and trucks each take a short, crowded road through town, or a long bypass. They share the
roads, on which a truck counts as three cars.
"""

import numpy as np

import mdpcg
from mdpcg.costs import BPR, Affine

kilometres = np.array([[10, 18]])  # through town, and round it
grams = {"cars": 150 * kilometres, "trucks": 900 * kilometres}


def drivers(count):
    return mdpcg.Game(np.ones((1, 2, 1)), [count], Affine(0, 0), horizon=1)


minutes = BPR(free_flow=[12, 16], capacity=[2000, 3000])
roads = mdpcg.Loads({"cars": np.eye(2), "trucks": 3 * np.eye(2)}, minutes)
game = mdpcg.MultiClassGame({"cars": drivers(4000), "trucks": drivers(400)}, loads=roads)
tonnes = game.join(grams) / 1e6

best = mdpcg.minimum_tolls(game, mdpcg.Constraints(tonnes, [12.5]))
print(f"A price of {best.tolls[0]:.0f} minutes a tonne keeps emissions to 12.5 tonnes.")
for name, result in game.split(best.equilibrium).items():
    town, bypass = result.flow.ravel()
    print(f"{name}: {town:.0f} through town, {bypass:.0f} on the bypass")

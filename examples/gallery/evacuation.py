"""Evacuation: which door of a building is worth widening?

Everybody wants to be out as soon as possible, and each door lets only so many through in a step. A
door's tolls, summed over time, are the rate at which widening it would save steps.
"""

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp

import mdpcg
from mdpcg.costs import Affine

PLAN = """
#################
#.......#.......#
#.......#.......#
#.......A.......#
#.......#.......#
####B#######C####
#...............D
#################
"""
WIDTHS = {"A": 3.0, "B": 2.0, "C": 5.0, "D": 9.0}  # people a step; D is the way out
HORIZON = 60
STEPS = [(0, 0), (-1, 0), (1, 0), (0, -1), (0, 1)]

signs = np.array([list(row) for row in PLAN.split()])
cells = [tuple(cell) for cell in np.argwhere(signs != "#")]
state_of, outside = {cell: state for state, cell in enumerate(cells)}, len(cells)
doors = [state_of[tuple(np.argwhere(signs == name)[0])] for name in WIDTHS]

# Each cell has an action for each cell that it can reach. From the last door that is the outside.
pairs = [(outside, outside), (doors[-1], outside)]
for (row, column), state in state_of.items():
    near = [state_of.get((row + down, column + right)) for down, right in STEPS]
    pairs += [(state, other) for other in near if other is not None and state != doors[-1]]
here, there = np.transpose(pairs)
moves = sp.csr_array((np.ones(len(pairs)), (np.arange(len(pairs)), there)))

in_room = [signs[cell] == "." and cell[0] < 5 for cell in cells]
people = np.append(np.where([column < 8 for _, column in cells], 6.0, 2.0) * in_room, 0)
# A step inside costs 1. A slight dislike of crowds spreads out those who have to wait.
inside = here != outside
game = mdpcg.Game.from_pairs(
    here,
    moves,
    people,
    Affine(0, inside),
    horizon=HORIZON,
    state_cost=Affine([1e-3] * outside + [0], 0),
)

best = mdpcg.minimum_tolls(
    game, mdpcg.Constraints.state_caps(game, [*WIDTHS.values()], states=doors)
)
mass = best.equilibrium.state_mass
worth = best.tolls.reshape(HORIZON, len(doors)).sum(axis=0)
print(
    f"All {game.mass:.0f} people are out after {np.argmax(mass[:, :outside].sum(1) < 0.01)} steps."
)
for name, saving in zip(WIDTHS, worth, strict=True):
    print(f"Widening door {name} saves {saving:.0f} steps for each person of width.")

figure, axes = plt.subplots(2, 2, figsize=(8, 4.4), layout="constrained")
for axis, stage in zip(axes.flat, (0, 10, 25), strict=False):
    floor = np.full(signs.shape, np.nan)
    floor[tuple(np.transpose(cells))] = mass[stage, :outside]
    image = axis.imshow(floor, plt.colormaps["Blues"].with_extremes(bad="0.45"), vmin=0, vmax=10)
    for name, door in zip(WIDTHS, doors, strict=True):
        axis.text(*cells[door][::-1], name, ha="center", va="center", color="C1", weight="bold")
    axis.set(title=f"After {stage} steps", xticks=[], yticks=[])
figure.colorbar(image, ax=axes[0, 1], label="People", shrink=0.8)
axes[1, 1].bar(list(WIDTHS), worth)
axes[1, 1].set(title="The worth of a wider door", xlabel="Door", ylabel="Steps for a unit of width")
figure.savefig("evacuation.png")

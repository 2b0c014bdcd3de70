"""Train cost parameters through the equilibrium, with `sensitivity` and scipy.optimize.

Robots on a grid each weigh three features of an action. Only the mass in each cell is seen.
"""

import numpy as np
from scipy.optimize import minimize

import mdpcg

game, rng = mdpcg.examples.grid_crowd(width=6, horizon=6), np.random.default_rng(0)
features = rng.normal(0, 0.2, (3, *game.shape))
solver = mdpcg.Solver(game)


def equilibrium(weights):
    return solver.solve(surcharge=np.tensordot(weights, features, 1), tol=1e-12)


truth = np.array([1.0, -0.5, 2.0])
seen = equilibrium(truth).state_mass


def loss_and_gradient(weights):
    result = equilibrium(weights)
    misfit = result.state_mass - seen
    by_flow = misfit[:, game.pair_states].ravel()
    # The derivative is symmetric, so one product gives the gradient in every cost at once.
    by_cost = mdpcg.sensitivity(game, result) @ by_flow
    return np.sum(misfit**2) / 2, features.reshape(3, -1) @ by_cost


found = minimize(loss_and_gradient, np.zeros(3), jac=True)
print(f"The weights are {found.x.round(2)}, after {found.nfev} solves.")

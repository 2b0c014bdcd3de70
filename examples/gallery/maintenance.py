"""Maintenance: what one more dollar of budget is worth to a fleet of pumps.

Each quarter, each of 500 pumps is run, serviced or replaced. Worn pumps lose output. One limit
covers all ten years of spending, and one more dollar would avoid a loss of that dollar plus the
limit's toll.
"""

import matplotlib.pyplot as plt
import numpy as np

import mdpcg
from mdpcg.costs import Affine

GRADES = ["new", "good", "fair", "worn", "poor", "failing"]
PUMPS, QUARTERS = 500, 40
spending = np.array([0, 1.5, 6])  # thousands of dollars to run, to service and to replace

# A service takes a pump back one grade. Then it slips a grade with a chance of one in five.
grade = np.arange(len(GRADES))
after = np.column_stack([grade, np.maximum(grade - 1, 0), 0 * grade])
ageing = 0.8 * np.eye(grade.size) + 0.2 * np.eye(grade.size)[np.minimum(grade + 1, grade[-1])]
losses = 0.12 * after**2

game = mdpcg.Game(
    ageing[after],
    np.full(grade.size, PUMPS / grade.size),
    Affine(0.002 * spending, spending + losses),  # a busy workshop is a slower one
    horizon=QUARTERS,
    state_names=GRADES,
    action_names=["run", "service", "replace"],
)
spent = np.broadcast_to(spending, game.shape).reshape(1, -1)
wanted = (spent @ mdpcg.solve(game).flow.ravel()).item()

budgets = np.linspace(1, 0.3, 15) * wanted
curve = mdpcg.sweep_caps(game, lambda budget: mdpcg.Constraints(spent, budget), budgets)
half = curve.results[10]
print(f"Without a budget, the fleet spends ${wanted / 1000:.1f} million.")
print(f"With half of that, one more dollar would avoid a loss of ${1 + half.tolls[0]:.2f}.")

figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.2), layout="constrained")
left.plot(budgets / 1000, 1 + curve.largest_toll, marker="o", markersize=3)
left.set(xlabel=r"Budget (\$ million)", ylabel=r"Loss avoided by one more dollar (\$)")
mdpcg.report.plot_mass(right, half).set(
    title="Pumps on half the budget", xlabel="Quarter", ylabel=""
)
figure.savefig("maintenance.png")

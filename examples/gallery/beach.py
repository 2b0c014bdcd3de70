"""A mean-field game: bathers who like the bar and dislike each other.

All arrive at one gate. Each pays the distance to the bar, plus the logarithm of the crowd at its
own spot. A planner who minimised the total cost would change nothing, because under a logarithm one
more bather costs the others the same amount at every spot.
"""

import matplotlib.pyplot as plt
import numpy as np

import mdpcg
from mdpcg.costs import Log

SPOTS, BAR, GATE, AVERSION = 60, 35, 12, 4.0

distance = np.abs(np.arange(SPOTS) - BAR)
distance = np.minimum(distance, SPOTS - distance)  # the beach is a ring
game = mdpcg.examples.beach_bar(places=SPOTS, horizon=60, bar=BAR).replace(
    initial=np.eye(SPOTS)[GATE], state_cost=Log(AVERSION, distance)
)
result = mdpcg.solve(game)
anarchy = result.social_cost - mdpcg.social_optimum(game).social_cost
print(
    f"At the end, {result.state_mass[-1, distance <= 5].sum():.0%} are within 5 spots of the bar."
)
print(f"A planner could save {abs(anarchy):.3f} of a total cost of {result.social_cost:.1f}.")

# If moving were free and exact, every spot would cost the same, which gives this crowd.
ideal = np.exp(-distance / AVERSION) / np.exp(-distance / AVERSION).sum()

figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.4), layout="constrained")
mdpcg.report.plot_mass(left, result, most=0.2).set(ylabel="Spot", yticks=range(0, SPOTS, 10))
left.set_yticklabels(range(0, SPOTS, 10))
right.plot(result.state_mass[-1], label="At the last stage")
right.plot(ideal, linestyle="--", label="If moves were free and exact")
right.set(xlabel="Spot", ylabel="Share of the bathers", ylim=(0, 0.16))
right.legend(fontsize="small", loc="upper left")
figure.savefig("beach.png")

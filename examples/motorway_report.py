"""What uxsim_town.py and sumo_town.py print and draw."""

import matplotlib.pyplot as plt
import numpy as np


def report(learner, tolls, counts, caps, path):
    """`tolls` and `counts` are by day and quarter hour."""
    print(f"Counts on the first day: {counts[0].round()}, under caps of {caps.max()}")
    print(f"Their mean over the last 20 days: {counts[-20:].mean(axis=0).round()}")
    print(f"The estimate, in dollars: {learner.estimate.round(2)}")
    print(f"The highest toll that was posted: {tolls.max():.2f}")

    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.3), layout="constrained")
    days, busy = np.arange(1, len(tolls) + 1), np.flatnonzero(counts[0] > caps)
    left.plot(days, tolls[:, busy], label=[f"Quarter hour {i + 1}" for i in busy])
    left.set(xlabel="Day", ylabel="Toll, in dollars")
    right.plot(days, counts[:, busy])
    right.axhline(caps.max(), color="black", linestyle="--", label="Cap")
    right.set(xlabel="Day", ylabel="Vehicles that enter the motorway", ylim=(0, None))
    figure.legend(loc="outside upper center", ncols=busy.size + 1, frameon=False, fontsize="small")
    figure.savefig(path, dpi=110)

"""Electric cars: the least surcharge that keeps a feeder within its rating.

Electricity is cheapest in the small hours, so all the cars on a street would charge at once. A
car's state is the charge in its battery, and each half hour it waits or charges.
"""

import matplotlib.pyplot as plt
import numpy as np

import mdpcg
from mdpcg.costs import Affine

CARS, LEVELS = 120, 13
KILOWATTS, RATING = 7.0, 520.0  # of one charger, and of the feeder
hours = np.arange(18, 31.5, 0.5)  # from 18:00 to 07:00

households = 120 + 260 * np.exp(-(((hours - 19) / 2.5) ** 2)) + 120 * np.exp(-((hours - 31) ** 2))
price = 0.30 - 0.18 * np.exp(-(((hours - 27) / 3.5) ** 2))  # dollars a kilowatt-hour

# Charging adds one level with a chance that falls as the battery fills.
gain = np.linspace(1, 0.7, LEVELS - 1)
wait, charge = np.eye(LEVELS), np.diag(np.append(1 - gain, 1)) + np.diag(gain, 1)
energy = np.array([0, KILOWATTS / 2])  # kilowatt-hours in a stage
cost = np.zeros((hours.size, LEVELS, 2)) + price[:, None, None] * energy
cost[-1] += 3.0 * np.arange(LEVELS)[::-1, None]  # for each level that is missing in the morning
arrive = np.where((np.arange(LEVELS) >= 2) & (np.arange(LEVELS) < 8), CARS / 6, 0)

# The price rises a little with the street's own load: by a cent for each 200 kW.
load = np.kron(np.eye(hours.size), np.tile([0, KILOWATTS], LEVELS))
market = mdpcg.Loads(load, Affine(0.01 / 200 / 2, 0))
game = mdpcg.Game.from_actions(
    [wait, charge], arrive, Affine(0, cost), horizon=hours.size, loads=market
)

free = mdpcg.solve(game)
best = mdpcg.minimum_tolls(game, mdpcg.Constraints(load, RATING - households))
before, after = (households + load @ result.flow.ravel() for result in (free, best.equilibrium))
cents = 100 * 2 * best.tolls  # a toll is in dollars for a kilowatt over half an hour
print(f"Left alone, the load peaks at {before.max():.0f} kW, on a feeder rated {RATING:.0f} kW.")
print(f"A surcharge of at most {cents.max():.1f} cents a kWh holds it to {after.max():.0f} kW.")

figure, (top, bottom) = plt.subplots(2, figsize=(8, 4.8), sharex=True, layout="constrained")
top.fill_between(hours, households, step="post", color="0.85", label="Households")
top.step(hours, before, where="post", label="With cars, left alone")
top.step(hours, after, where="post", label="With cars, under the surcharge")
top.axhline(RATING, color="0.3", linestyle="--", linewidth=1, label="Rating")
top.set_ylabel("Load (kW)")
top.legend(fontsize="small", loc="upper left")
bottom.step(hours, 100 * price, where="post", label="Price")
bottom.step(hours, 100 * price + cents, where="post", label="With the surcharge")
bottom.set_xticks(hours[::4], [f"{hour % 24:02.0f}:00" for hour in hours[::4]])
bottom.set_ylabel("Cents a kWh")
bottom.legend(fontsize="small")
figure.savefig("charging.png")

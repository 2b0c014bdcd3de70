"""Toll a motorway in UXsim, whose drivers change routes from day to day by its own rules.

It needs `pip install uxsim`. The learner sees only a count for each quarter hour.
"""

import contextlib
import io
import random

import numpy as np
import uxsim
from uxsim.DTAsolvers import SolverDUE

import mdpcg
from motorway_report import report

QUARTER = 900  # seconds
SECONDS_PER_DOLLAR = 200
DEMAND = [0.5, 0.8, 1, 1, 0.8, 0.5]  # vehicles a second, by quarter hour
CAPS = np.full(len(DEMAND), 550)  # vehicles that may enter the motorway in a quarter hour


def new_world(seed):
    quiet = {"print_mode": 0, "save_mode": 0, "show_mode": 0}
    return uxsim.World(deltan=5, tmax=9 * QUARTER, random_seed=seed, cpp=True, **quiet)


def pricing(tolls):
    """UXsim wants a link's toll in seconds, as a function of the time."""
    return lambda time: SECONDS_PER_DOLLAR * tolls[min(int(time // QUARTER), len(tolls) - 1)]


def entries(world, link, quarters):
    return np.diff([world.get_link(link).arrival_count(i * QUARTER) for i in range(quarters + 1)])


class Corridor:
    """A motorway that narrows to one lane, beside a slower arterial."""

    caps = CAPS
    routes = (("motorway", "bridge"), ("arterial 1", "arterial 2"))

    def build(self, world, tolls, demand=1.0):
        for name, x, y in [("home", 0, 0), ("merge", 6, 0), ("mall", 4, 2), ("work", 7.5, 0)]:
            world.addNode(name, x, y)
        for name, start, end, metres, speed, lanes, price in [
            ("motorway", "home", "merge", 6000, 25, 2, pricing(tolls)),
            ("bridge", "merge", "work", 1500, 25, 1, None),
            ("arterial 1", "home", "mall", 4500, 15, 2, None),
            ("arterial 2", "mall", "work", 4500, 15, 2, None),
        ]:
            road = {"length": metres, "free_flow_speed": speed, "number_of_lanes": lanes}
            world.addLink(name, start, end, congestion_pricing=price, **road)
        for i, rate in enumerate(DEMAND):
            world.adddemand("home", "work", i * QUARTER, (i + 1) * QUARTER, demand * rate)

    def count(self, world):
        return entries(world, "motorway", len(DEMAND))


def simulate(town, authority, days, seed=0, swap=0.05, days_before=30):
    """Each day `authority.ask()` gives the tolls, and `authority.tell` gets the counts.

    A driver who knows a better route takes it the next day with the chance `swap`. It returns the
    tolls and the counts by day.
    """
    random.seed(seed)  # UXsim draws from Python's own generator
    posted, counted = [], []
    mornings = iter(range(-days_before - 1, days + 1))  # it builds one world in advance

    def morning():
        day, tolls = next(mornings), np.zeros(town.caps.shape)
        if day > 0:
            counted.append(town.count(solver.W_intermid_solution))
            authority.tell(usage=counted[-1])
        if 0 <= day < days:
            posted.append(tolls := authority.ask())
        town.build(world := new_world(random.randrange(2**31)), tolls)
        return world

    solver = SolverDUE(morning, cpp=True)
    routes = town.routes and {("home", "work"): town.routes}  # or UXsim draws some at random
    with contextlib.redirect_stdout(io.StringIO()):
        solver.solve(days_before + days + 1, swap_prob=swap, route_sets=routes)
    return np.array(posted), np.array(counted)


if __name__ == "__main__":
    learner = mdpcg.TollLearner(CAPS)
    tolls, counts = simulate(Corridor(), learner, days=60)
    report(learner, tolls, counts, CAPS, "uxsim_town.png")

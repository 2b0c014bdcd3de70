"""Seeded small road networks whose caps are degenerate on purpose, and whose least tolls are known.

They are built backwards, as in degenerate_games.py. Each node has a height, and each link with its
toll costs at least its climb. Trips take only links that cost just that, so theirs are shortest.
"""

import numpy as np

from degenerate_games import judge_tolls, nearest_tolls
from hard_games import Verdict
from hard_parts import pick
from mdpcg.costs import Power
from mdpcg.routing import Roads
from reference import UnsolvedError


def degenerate_roads(seed):
    """The network, its caps, and their least tolls."""
    rng = np.random.default_rng([seed, 4])
    nodes = rng.integers(3, 10)
    tails, heads = np.nonzero((rng.random((nodes, nodes)) < 0.35) & ~np.eye(nodes, dtype=bool))
    chain = np.arange(nodes - 1)  # so that every trip has a route; some of its links are parallel
    tails, heads = np.append(chain, tails), np.append(chain + 1, heads)
    regrets = rng.choice([0, 0, 1, 2], tails.size) * (np.arange(tails.size) >= chain.size)
    is_tight = (regrets == 0) & (heads > tails)

    demand, by_origin = np.zeros((nodes, nodes)), np.zeros((nodes, tails.size))
    for _ in range(rng.integers(1, 8)):
        origin, end = np.sort(rng.choice(nodes, 2, replace=False))
        volume, node = rng.integers(1, 3), origin
        demand[origin, end] += volume
        while node < end:
            link = rng.choice(np.flatnonzero(is_tight & (tails == node) & (heads <= end)))
            by_origin[origin, link] += volume
            node = heads[link]
    flows = by_origin.sum(axis=0)

    is_capped = rng.random(flows.size) < pick(rng, 0.3, 0.7, 1)
    slack = np.where(is_capped, rng.random(flows.size) < pick(rng, 0, 0, 0.3), np.inf)
    tolls = rng.choice([0.0, 1, 2], flows.size) * (slack == 0) * pick(rng, 0, 1, 1, 1)
    power = pick(rng, 1, 1, 2, 4)
    scale = (rng.random(flows.size) < pick(rng, 0, 0.5, 1)) / flows.max() ** power
    heights = 4.0 * np.arange(nodes)
    costs = np.maximum(heights[heads] - heights[tails], 3) + regrets - tolls
    cost = Power(scale, power, costs - scale * flows**power)
    roads = Roads.from_arrays(tails, heads, cost, demand, zones=np.arange(nodes))

    # Each origin has heights of its own.
    full, active = np.flatnonzero(slack == 0), by_origin[by_origin.any(axis=1)]
    climbs = np.eye(nodes)[heads] - np.eye(nodes)[tails]
    charges = np.tile(np.eye(flows.size)[:, full], (len(active), 1))
    change = np.hstack([charges, np.kron(np.eye(len(active)), climbs)])
    regrets, least = np.tile(costs + tolls - climbs @ heights, len(active)), 0 * tolls
    if tolls.any():
        least[full] = nearest_tolls(tolls[full], change, active.ravel() > 0, regrets)
    return roads, flows + slack, least


def judge(seed, **options):
    verdict = Verdict(seed, "roads")
    try:
        roads, caps, least = degenerate_roads(seed)
    except UnsolvedError:
        verdict.reference_failed = True
    else:
        best = judge_tolls(verdict, lambda: roads.solve(link_caps=caps, **options), least)
        verdict.steps = best.iterations if best else 0
    return verdict

"""Add the true shortest paths, shift flow among the known ones, and repeat until they agree."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mdpcg import _core
from mdpcg._base.checks import Floats
from mdpcg._model.results import Status
from mdpcg.costs._curves import Curves
from mdpcg.routing._caps import Caps
from mdpcg.routing._graph import Graph
from mdpcg.routing._routes import Routes

_SHIFTED = 0.01  # of the last gap: what the known paths may still offer before the next search
_WARM_GAP = (
    1e-9  # and before the first search of a warm start, which has most of the paths it needs
)
# The most links that the shifts between two searches may read, in times a search's. It starts at a
# third of a search's time, and doubles whenever a round leaves this share of the gap.
_WORK, _MOST_WORK, _SLOW = 6, 64, 0.4
_LEAST_WORK = 2e5  # under this, the calls themselves cost as much
_SLACK = 0.01  # times the gap to the power 1.5: a path that saves less is not worth its upkeep
_ROUNDING = 1e-14  # of a path's cost
_PATIENCE = 60  # rounds without a gain of a tenth, after which a solve has stalled


class Problem(NamedTuple):
    """`fixed_costs` is by class and link, and holds any surcharge. The rest is by link."""

    graph: Graph
    curves: Curves
    fixed_costs: Floats
    preload: Floats
    caps: Floats


class Limits(NamedTuple):
    """`report` gets the rounds, the gap, the relative gap and the violation, and may say stop."""

    relative_gap: float
    rounds: int
    threads: int
    deadline: float
    report: Callable[[int, float, float, float], bool]


class Solution(NamedTuple):
    flows: Floats  # by class and link, in cars
    tolls: Floats
    gap: float
    relative_gap: float
    violation: float
    rounds: int
    status: Status
    routes: Routes


def assign(problem: Problem, limits: Limits, start: tuple[Routes, Floats] | None) -> Solution:
    """`start` holds an earlier solution's routes and tolls."""
    graph, curves, fixed_costs, preload, bounds = problem
    parts = graph.layout, graph.sources, curves.for_core(), fixed_costs.ravel(), preload, bounds
    core, target = _core.Assignment(*parts), limits.relative_gap
    if start is None:
        core.start(limits.threads)
    else:
        core.give_routes(start[0])
    caps = Caps(core, graph, curves, fixed_costs, preload, bounds, start and start[1])
    effort, last = _WORK, np.inf

    def shift(aim: float, total: float) -> None:
        work = max(effort * graph.sources.origins.size * graph.tails.size, _LEAST_WORK)
        core.shift(aim * total, aim, caps.least_size, work, limits.deadline - time.monotonic())

    rounds, slack, mark, idle = 0, _ROUNDING, np.inf, 0
    if start is not None and limits.rounds:
        usual = float(core.flows() @ np.tile(np.abs(curves.cost(preload)), len(fixed_costs)))
        shift(max(_WARM_GAP, target / 4), usual)
    while True:
        paid, saving = core.search(slack, limits.threads)
        state = caps.measure(paid)
        error = max(saving / (paid or 1), state.error)
        if error <= target and (least := caps.least_tolls(saving, target, limits.threads)):
            paid, saving = least
            state = caps.measure(paid)
        relative_gap, gap = saving / (paid or 1), saving + state.complementarity
        mark, idle = (error, 0) if error < 0.9 * mark else (mark, idle + 1)
        stopped = limits.report(rounds, gap, relative_gap, state.violation)
        endings: dict[Status, bool] = {
            "converged": error <= target,
            "interrupted": stopped,
            "stalled": idle >= _PATIENCE,
            "time_limit": time.monotonic() >= limits.deadline,
            "step_limit": rounds >= limits.rounds,
        }
        if status := next((name for name in endings if endings[name]), None):
            flows, tolls = core.flows().reshape(fixed_costs.shape), core.tolls()
            measures = gap, relative_gap, state.violation
            return Solution(flows, tolls, *measures, rounds, status, Routes(*core.take_routes()))
        caps.adapt(state, relative_gap, limits.threads)
        if relative_gap > max(_SLOW * last, state.error):
            effort = min(2 * effort, _MOST_WORK)
        last = error
        shift(max(_SHIFTED * error, target / 4), paid)
        rounds, slack = rounds + 1, max(_SLACK * min(relative_gap, 1e-2) ** 1.5, _ROUNDING)

"""Add the true shortest paths, shift flow among the known ones, and repeat until they agree."""

from __future__ import annotations

import time
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from mdpcg import _core
from mdpcg._base.checks import Floats
from mdpcg._model.constraints import InfeasibleError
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


class Rounds:
    """One assignment. `paid`, `saving` and `state` are those of its last search."""

    def __init__(
        self, problem: Problem, limits: Limits, start: tuple[Routes, Floats] | None
    ) -> None:
        """`start` holds an earlier solution's routes and tolls."""
        graph, curves, fixed_costs, preload, bounds = self.problem = problem
        parts = graph.layout, graph.sources, curves.for_core(), fixed_costs.ravel(), preload, bounds
        self.core, self.target, self._limits = _core.Assignment(*parts), limits.relative_gap, limits
        if start is None:
            self.core.start(limits.threads)
        else:
            self.core.give_routes(start[0])
        self.caps = Caps(self.core, graph, curves, fixed_costs, preload, bounds, start and start[1])
        self._effort, self._rounds, self._last = _WORK, 0, np.inf
        if start is not None and limits.rounds:
            costs = np.tile(np.abs(curves.cost(preload)), len(fixed_costs))
            self._shift(max(_WARM_GAP, self.target / 4), float(self.core.flows() @ costs))
        self._search(_ROUNDING)
        self._is_stopped = self._report()

    def run(self, target: float) -> Status:
        mark, idle = np.inf, 0
        while True:
            error = self._error
            mark, idle = (error, 0) if error < 0.9 * mark else (mark, idle + 1)
            if error <= target:
                return "converged"
            if status := self.spent() or ("stalled" if idle >= _PATIENCE else None):
                return status
            relative_gap = self._relative_gap
            self.caps.adapt(self.state, relative_gap, self._limits.threads)
            if relative_gap > max(_SLOW * self._last, self.state.error):
                self._effort = min(2 * self._effort, _MOST_WORK)
            self._last, self._rounds = error, self._rounds + 1
            self._shift(max(_SHIFTED * error, target / 4), self.paid)
            self._search(max(_SLACK * min(relative_gap, 1e-2) ** 1.5, _ROUNDING))
            self._is_stopped = self._report()

    def improve(self, target: float) -> bool:
        """Goes on from an answer to a finer target. If that fails, it returns to the answer."""
        routes, tolls = self.core.take_routes(), self.state.tolls
        self.core.give_routes(routes)
        with suppress(InfeasibleError):  # caps that only just hold may conflict at the finer one
            if self.run(target) == "converged":
                return True
        self.core.give_routes(routes)
        self.charge(tolls)
        return False

    def charge(self, tolls: Floats) -> bool:
        """Whether the flow is an answer under these tolls too."""
        self.core.set_tolls(tolls, 0 * tolls)
        self._search(0)
        return self._error <= self.target

    def is_late(self) -> bool:
        return time.monotonic() >= self._limits.deadline

    def spent(self) -> Status | None:
        """Why no round may follow, if none may."""
        if self._is_stopped or self.is_late():
            return "interrupted" if self._is_stopped else "time_limit"
        return "step_limit" if self._rounds >= self._limits.rounds else None

    def solution(self, status: Status) -> Solution:
        """It takes the paths out of the core, so nothing can follow."""
        flows = self.core.flows().reshape(self.problem.fixed_costs.shape)
        measures = self._gap, self._relative_gap, self.state.violation, self._rounds
        return Solution(
            flows, self.core.tolls(), *measures, status, Routes(*self.core.take_routes())
        )

    def _search(self, slack: float) -> None:
        self.paid, self.saving = self.core.search(slack, self._limits.threads)
        self.state = self.caps.measure(self.paid)
        self._gap = self.saving + self.state.complementarity
        self._relative_gap = self.saving / (self.paid or 1)
        self._error = max(self._relative_gap, self.state.error)

    def _report(self) -> bool:
        return self._limits.report(
            self._rounds, self._gap, self._relative_gap, self.state.violation
        )

    def _shift(self, aim: float, total: float) -> None:
        graph, left = self.problem.graph, self._limits.deadline - time.monotonic()
        work = max(self._effort * graph.sources.origins.size * graph.tails.size, _LEAST_WORK)
        self.core.shift(aim * total, aim, self.caps.least_size, work, left)

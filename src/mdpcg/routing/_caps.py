"""Caps on links, by an augmented Lagrangian: its weights, its conflicts and its least tolls."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from mdpcg import _core
from mdpcg._base.checks import Floats
from mdpcg.costs._curves import Curves
from mdpcg.routing._graph import Graph
from mdpcg.tolling._conflicts import name_conflict

_STIFFNESS = 1.0  # at first, a link at twice its cap is tolled this share of a usual trip's cost
_SLOW, _STIFFER = 0.5, 3  # a violation that keeps this share makes its link this much stiffer
_STIFFEST = 1e8
_LEAST_SIZE = 1e-5  # of all trips: what a violation is measured against if its cap is less
_SUSPICIOUS = 3  # rounds of slow progress, after which a conflict is looked for
_USED = 1e-9  # of a bundle's flow: a branch with less may be given up
_MOST_CUTS, _MOST_TOLLS = 30, 4000  # searches for the least tolls, and tolls in their dense system


class State(NamedTuple):
    excess: Floats  # by link
    tolls: Floats
    violation: float
    complementarity: float
    error: float  # the worse of those two, each as a share


class Caps:
    def __init__(
        self,
        core: _core.Assignment,
        graph: Graph,
        curves: Curves,
        fixed_costs: Floats,
        preload: Floats,
        bounds: Floats,
        tolls: Floats | None,
    ) -> None:
        self._core, self._graph, self._curves = core, graph, curves
        self._fixed_costs, self._preload, self._capped = fixed_costs, preload, bounds < np.inf
        self._bounds, trips = np.where(self._capped, bounds, 0), graph.sources.volumes.sum()
        self.least_size = _LEAST_SIZE * trips
        self._sizes = np.maximum(self._bounds, self.least_size)
        self._last, self._slow = np.full(bounds.size, np.inf), 0
        if self._capped.any():
            flows = self._flows()
            # Costs at no traffic, since those of a first loading may be wildly high.
            usual = (flows - preload) @ curves.cost(preload) / trips or 1
            busy = np.maximum(self._sizes, flows[flows > 0].mean() / 10)
            self._stiffness = self._first = _STIFFNESS * abs(usual) / busy
            core.set_tolls(0 * flows if tolls is None else tolls, self._stiffness)

    def measure(self, paid: float) -> State:
        if not self._capped.any():
            return State(self._bounds, self._bounds, 0.0, 0.0, 0.0)
        excess, tolls = (self._flows() - self._bounds) * self._capped, self._core.tolls()
        complementarity = float(tolls @ np.abs(excess))
        error = max(float((excess / self._sizes).max()), complementarity / (paid or 1))
        return State(excess, tolls, max(float(excess.max()), 0), complementarity, error)

    def adapt(self, state: State, relative_gap: float, threads: int) -> None:
        """Stiffens the links whose violation lingers. Raises if the caps cannot be met."""
        if not self._capped.any():
            return
        misses = np.where(state.tolls > 0, np.abs(state.excess), 0) / self._sizes
        slow = (misses > _SLOW * self._last) & (misses > max(10 * relative_gap, state.error / 10))
        self._last = misses
        self._slow = self._slow + 1 if slow.any() else 0
        if self._slow >= _SUSPICIOUS:
            self._require_room(np.maximum(state.excess, 0) * self._stiffness, threads)
            self._require_room(state.tolls, threads)
        stiffer = np.minimum(_STIFFER * self._stiffness, _STIFFEST * self._first)
        self._stiffness = np.where(slow, stiffer, self._stiffness)
        self._core.set_tolls(state.tolls, self._stiffness)

    def least_tolls(self, saving: float, target: float, threads: int) -> tuple[float, float] | None:
        """Where other tolls would hold the same flow, charges the least, and gives their search.

        Paths in use must stay tied, and no other may become shorter. The searches find those that
        would. If that does not end well, the tolls stay as they were.
        """
        if not self._capped.any():
            return None
        tolls, flows = self._core.tolls(), self._flows()
        full = self._capped & (flows >= self._bounds - 10 * target * self._sizes)
        links = np.flatnonzero((tolls > 0) | full)
        if not tolls.any() or links.size > _MOST_TOLLS:
            return None
        ties, _, _ = self._differences(links, tolls)
        values, vectors = np.linalg.eigh((ties.T @ ties).toarray())
        free = vectors[:, values <= 1e-9 * max(values.max(), 1)]
        if not free.size:
            return None
        rows, room = [free], [tolls[links]]
        self._core.set_tolls(tolls, 0 * tolls)
        for _ in range(_MOST_CUTS):
            _, others, margins = self._differences(links, tolls)
            rows, room = [*rows, others @ free], [*room, np.maximum(margins, 0)]
            trial = tolls.copy()
            trial[links] += free @ _nearest(
                -free.T @ tolls[links], np.vstack(rows), np.hstack(room)
            )
            self._core.set_tolls(np.where(trial > 1e-12 * tolls.max(), trial, 0), 0 * tolls)
            paid, left = self._core.search(0, threads)
            if left <= max(target * paid, saving):
                return paid, left
        self._core.set_tolls(tolls, 0 * tolls)
        return None

    def _flows(self) -> Floats:
        return np.asarray(
            self._core.flows().reshape(self._fixed_costs.shape).sum(0) + self._preload
        )

    def _differences(
        self, links: NDArray[np.intp], tolls: Floats
    ) -> tuple[sp.csr_array, sp.csr_array, Floats]:
        """Each branch less its bundle's busiest, on these links: those in use, and then the others
        with what they cost more under these tolls."""
        starts, firsts, members, flows, fixed = self._core.choices()
        shape = flows.size, tolls.size
        branches = sp.csr_array((np.ones(members.size), members, firsts), shape=shape)
        bundles = np.repeat(np.arange(starts.size - 1), np.diff(starts))
        busiest = np.lexsort((-flows, bundles))[starts[:-1]][bundles]
        costs = branches @ (self._curves.cost(self._flows()) + tolls) + fixed
        own = sp.csr_array(branches[:, links])
        apart, used = sp.csr_array(own - own[busiest]), flows > _USED * flows[busiest]
        matters = np.diff(apart.indptr) > 0
        others = np.flatnonzero(matters & ~used)
        return (
            apart[np.flatnonzero(matters & used)],
            apart[others],
            (costs - costs[busiest])[others],
        )

    def _require_room(self, weights: Floats, threads: int) -> None:
        """If even the paths that least use these weights exceed the caps, no flow meets them."""
        graph, barred = self._graph, np.where(self._fixed_costs < np.inf, 0, np.inf)

        def least_excess(links: NDArray[np.intp]) -> float:
            shares = np.zeros(weights.size)
            shares[links] = weights[links] / weights[links].sum()
            needed = float(graph.sources.volumes @ graph.distances(barred + shares, threads))
            allowed = float(shares @ self._bounds)
            excess = needed + float(shares @ self._preload) - allowed
            return excess if excess > 1e-12 * allowed + 1e-200 else 0.0

        def describe(link: int) -> str:
            ends = f"{graph.tails[link]} to {graph.heads[link]}"
            return f"the cap of {self._bounds[link]:g} on link {link} ({ends})"

        links = np.flatnonzero(weights)
        if links.size and least_excess(links) > 0:
            raise name_conflict(links, weights[links], least_excess, describe)


def _nearest(point: Floats, rows: Floats, room: Floats) -> Floats:
    """The nearest `x` with ``rows @ x + room >= 0``, which 0 meets. This is Lawson and Hanson's
    reduction of a least-distance problem to non-negative least squares."""
    from scipy.optimize import nnls  # noqa: PLC0415 - slow to import

    size = float(np.linalg.norm(point))
    keep = np.abs(rows).max(axis=1) > 1e-9
    if size == 0 or not keep.any():
        return point
    system = np.vstack([rows[keep].T, -(room[keep] + rows[keep] @ point) / size])
    goal = np.append(np.zeros(point.size), 1)
    residual = system @ nnls(system, goal, maxiter=50 * max(system.shape))[0] - goal
    return np.asarray(point - size * residual[:-1] / residual[-1])

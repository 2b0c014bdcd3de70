"""Solve on the paths found so far, add the true shortest ones, and repeat until none is missing."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from mdpcg._base import sparse
from mdpcg._base.checks import Floats
from mdpcg._model.constraints import Constraints
from mdpcg._model.game import Game
from mdpcg._model.loads import Loads, matrix_on
from mdpcg._model.results import Equilibrium
from mdpcg._solve.workspace import Stop
from mdpcg.costs._curves import Curves
from mdpcg.costs._kinds import Affine, Derived
from mdpcg.routing._graph import Graph
from mdpcg.tolling._conflicts import name_conflict
from mdpcg.tolling._within import solve_within

_MOST_ROUNDS = 1000


@dataclass(frozen=True)
class Solution:
    """The equilibrium's gap holds over all paths. Its iterations are those of all rounds."""

    equilibrium: Equilibrium
    link_flows: Floats
    tolls: Floats
    longest_path: int


class _Paths:
    """Paths of any length, as the actions of a one-stage game whose states are the trips."""

    def __init__(self, graph: Graph, link_costs: Floats) -> None:
        self._graph = graph
        unknown = np.full(graph.trips.volumes.size, np.inf)
        _, self._trips, self.links = graph.shorter_paths(link_costs, unknown)

    def extend(self, link_costs: Floats) -> tuple[float, float]:
        """Adds missing shortest paths. Returns all trips' cost on those, and what that saves."""
        volumes = self._graph.trips.volumes
        known = np.full(volumes.size, np.inf)
        np.minimum.at(known, self._trips, sparse.times(self.links, link_costs))
        distances, trips, links = self._graph.shorter_paths(link_costs, known)
        self._trips = np.concatenate([self._trips, trips])
        self.links = sp.csr_array(sp.vstack([self.links, links], format="csr"))
        return float(volumes @ distances), float(volumes[trips] @ (known - distances)[trips])

    def game(self, curves: Curves) -> Game:
        loads = Loads(self.links.T, Derived(curves))
        return Game.from_pairs(
            self._trips, [], self._graph.trips.volumes, Affine(0, 0), loads=loads
        )


def assign(graph: Graph, curves: Curves, caps: Floats, stop: Stop) -> Solution:
    """Early rounds are solved only as well as the missing paths warrant, and without the caps."""
    prices = curves.full("intercept")
    paths, capped = _Paths(graph, prices), np.flatnonzero(caps < np.inf)
    rows, tol, steps, solution = capped[:0], max(stop.tol, 1e-3), 0, None
    for _ in range(_MOST_ROUNDS):
        game, tolls = paths.game(curves), np.zeros(caps.size)
        usage = matrix_on(game.loads[0], game.shape)
        limits = Constraints(usage[rows], caps[rows])
        result, tolls[rows], load_prices = solve_within(game, limits, stop._replace(tol=tol))
        if result is None:
            _relieve(graph, paths, tolls, prices, caps)
            continue
        prices, steps = load_prices, steps + result.iterations
        longest = int(np.diff(paths.links.indptr).max())
        # The dual value over all paths is that over the known ones, less what the others save.
        total, saving = paths.extend(prices + tolls)
        result = replace(result, gap=result.gap + saving, iterations=steps)
        solution = Solution(result, sparse.times(usage, result.flow), tolls, longest)
        complete = rows.size == capped.size and tol == stop.tol
        if complete and (saving <= stop.tol * total or result.status == "step_limit"):
            return solution
        missing = saving / total if result.status != "step_limit" else 0
        if rows.size < capped.size and missing < 1e-2:
            rows = capped
        else:
            tol = max(stop.tol, min(tol, 0.1 * missing))
    assert solution is not None  # the first round has no caps
    return replace(solution, equilibrium=replace(solution.equilibrium, status="step_limit"))


def _relieve(graph: Graph, paths: _Paths, weights: Floats, prices: Floats, caps: Floats) -> None:
    """The known paths cannot meet the caps, as `weights` prove. Adds some that may, or raises."""

    def least_excess(links: NDArray[np.intp]) -> float:
        shares = np.zeros(caps.size)
        shares[links] = weights[links] / weights[links].sum()
        allowed = float(shares[links] @ caps[links])
        excess = float(graph.trips.volumes @ graph.distances(shares)) - allowed
        return excess if excess > 1e-12 * allowed + 1e-200 else 0.0

    def describe(link: int) -> str:
        ends = f"{graph.tails[link]} to {graph.heads[link]}"
        return f"the cap of {caps[link]:g} on link {link} ({ends})"

    links, count = np.flatnonzero(weights), paths.links.shape[0]
    if least_excess(links) == 0:
        # Of the paths that avoid the weights, prefer those that are short.
        paths.extend(weights / weights.max() + 1e-4 * prices / (prices.max() or 1))
        paths.extend(weights)
    if paths.links.shape[0] == count:
        raise name_conflict(links, weights[links], least_excess, describe)

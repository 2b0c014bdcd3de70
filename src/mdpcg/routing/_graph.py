"""A road network, its trips, and their shortest paths."""

from __future__ import annotations

from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from mdpcg._base import checks
from mdpcg._base.checks import Floats
from mdpcg._base.sparse import Csr

Indices: TypeAlias = NDArray[np.int64]

_MOST_DISTANCES = 50_000_000


class Trips(NamedTuple):
    """One entry for each pair of different zones with demand."""

    origins: Indices
    destinations: Indices
    volumes: Floats


class Graph:
    """Nodes keep the file's numbers. No path passes through one below `first_through`."""

    def __init__(self, tails: Indices, heads: Indices, first_through: int, trips: Trips) -> None:
        self.tails, self.heads = checks.frozen(tails), checks.frozen(heads)
        self.first_through, self.trips = first_through, trips
        self.nodes = np.unique(np.concatenate([tails, heads, trips.origins, trips.destinations]))
        origins, self._tree_of_trip = np.unique(trips.origins, return_inverse=True)
        checks.require_at_most(
            "origins x nodes", origins.size * self.nodes.size, _MOST_DISTANCES, "Merge zones."
        )
        # Such a node is entered as a twin of itself, which no link leaves.
        self._count = self.nodes.size + np.count_nonzero(self.nodes < first_through)
        self._roots, self._goals = self.place(origins), self._entry(trips.destinations)
        self._keys = self.place(tails) * self._count + self._entry(heads)
        self._require_routes()

    def place(self, nodes: Indices) -> Indices:
        return np.searchsorted(self.nodes, nodes)

    def distances(self, link_costs: Floats) -> Floats:
        """What each trip's shortest path costs."""
        return self._search(link_costs)[0]

    def shorter_paths(self, link_costs: Floats, known: Floats) -> tuple[Floats, Indices, Csr]:
        """The distances, the trips for which they beat `known`, and those trips' paths by link."""
        distances, previous, links = self._search(link_costs)
        trips = np.flatnonzero(distances < known * (1 - 1e-13))
        rows, here, trees = np.arange(trips.size), self._goals[trips], self._tree_of_trip[trips]
        keys, steps = self._keys[links], [(rows[:0], rows[:0])]
        while rows.size:
            before = previous[trees, here].astype(np.int64)
            steps.append((rows, links[np.searchsorted(keys, before * self._count + here)]))
            going = before != self._roots[trees]
            rows, here, trees = rows[going], before[going], trees[going]
        owners, used = (np.concatenate([step[i] for step in steps]) for i in (0, 1))
        paths = sp.csr_array(
            (np.ones(used.size), (owners, used)), shape=(trips.size, self.tails.size)
        )
        return distances, trips, paths

    def _entry(self, nodes: Indices) -> Indices:
        return self.place(nodes) + self.nodes.size * (nodes < self.first_through)

    def _search(self, link_costs: Floats) -> tuple[Floats, NDArray[np.int32], Indices]:
        """Also gives each origin's tree, and the cheapest of each set of parallel links."""
        from scipy.sparse.csgraph import dijkstra  # noqa: PLC0415 - slow to import

        order = np.lexsort((link_costs, self._keys))
        links = order[np.unique(self._keys[order], return_index=True)[1]]
        tails, heads = (part.astype(np.int32) for part in np.divmod(self._keys[links], self._count))
        # SciPy may take a cost of zero for a missing link.
        costs = np.maximum(link_costs[links], 1e-300)
        matrix = sp.csr_array((costs, (tails, heads)), shape=(self._count, self._count))
        distances, previous = dijkstra(matrix, indices=self._roots, return_predecessors=True)
        return distances[self._tree_of_trip, self._goals], previous, links

    def _require_routes(self) -> None:
        lost = np.flatnonzero(self.distances(np.ones(self.tails.size)) == np.inf)
        if lost.size == 0:
            return
        origin, destination, volume = (column[lost[0]] for column in self.trips)
        message = f"The demand of {volume:g} from zone {origin} to zone {destination} has no route"
        if lost.size > 1:
            message += f", nor has that of {lost.size - 1} more pairs of zones"
        message += ". Add the missing links, or remove that demand."
        if self._count > self.nodes.size:
            message += f" No route passes a node below <FIRST THRU NODE>, {self.first_through}."
        raise ValueError(message)

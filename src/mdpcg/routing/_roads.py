"""Traffic assignment, and the least tolls that cap links."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from mdpcg._base import checks
from mdpcg._base.checks import Floats
from mdpcg._model.game import Game
from mdpcg._model.results import Status, warn_if_short
from mdpcg._solve.workspace import Stop
from mdpcg.costs._kinds import Cost, Derived, bind
from mdpcg.routing._expansion import link_game
from mdpcg.routing._graph import Graph, Indices
from mdpcg.routing._paths import assign

ByLink: TypeAlias = ArrayLike | Mapping[Any, float] | None


@dataclass(frozen=True, eq=False)
class Assignment:
    """Where the traffic goes. Arrays have one entry for each link, in the file's order.

    Attributes:
        link_flows: The traffic on each link.
        link_costs: Each link's cost at that traffic, without any toll.
        tolls: What must be charged for drivers to choose these flows, in the unit of the costs:
            the least tolls that enforce `link_caps`, plus the marginal-cost tolls if `social`.
        potential: Beckmann's objective: the sum of the costs' integrals, without any toll.
        social_cost: The total cost of all trips, without any toll.
        gap: A certified bound on how far the objective is above its minimum over paths of any
            length. That is the tolled potential, or the social cost if `social`.
        relative_gap: The share of their cost that drivers would save on the true shortest paths.
        violation: The largest excess of a link's flow over its cap, or 0.
        unique_usage: Whether every capped link's cost rises with its flow. If not, drivers may
            settle on another equilibrium under these tolls, which may break those caps.
        status: As in `Equilibrium`.
    """

    link_flows: Floats = field(repr=False)
    link_costs: Floats = field(repr=False)
    tolls: Floats = field(repr=False)
    potential: float
    social_cost: float = field(repr=False)
    gap: float
    relative_gap: float
    violation: float
    unique_usage: bool
    status: Status
    _roads: Roads = field(repr=False)
    _horizon: int = field(repr=False)

    @cached_property
    def game(self) -> Game:
        """The untolled network as a game with a stage for each link of a trip.

        Its states are (destination, node), and its pairs (destination, link), with one more pair
        for having arrived. Its one `Loads` are the links. Its horizon is long enough for this
        result, but may cut paths short under other tolls.
        """
        return link_game(self._roads._graph, Derived(self._roads._curves), self._horizon)


class Roads:
    """A road network and its demand. `read_tntp` makes one."""

    def __init__(self, graph: Graph, cost: Cost, fixed_costs: Floats) -> None:
        curves = bind(cost, "cost", graph.tails.shape, "(links,)")
        self._graph, self._curves = graph, replace(curves, intercept=curves.intercept + fixed_costs)

    @property
    def tails(self) -> Indices:
        """The node that each link leaves, as numbered in the file."""
        return self._graph.tails

    @property
    def heads(self) -> Indices:
        """The node that each link enters."""
        return self._graph.heads

    def __repr__(self) -> str:
        trips = self._graph.trips
        zones = np.union1d(trips.origins, trips.destinations).size
        return f"Roads(links={self.tails.size}, zones={zones}, trips={trips.volumes.sum():g})"

    def solve(
        self,
        *,
        link_caps: ByLink = None,
        surcharge: ByLink = None,
        social: bool = False,
        tol: float = 1e-10,
        max_steps: int | None = None,
    ) -> Assignment:
        """Find the user equilibrium, and the least tolls that keep it within the caps.

        Args:
            link_caps: The most traffic on each link: an array with ``np.inf`` for no cap, one
                number for all, or a dict whose keys are links' positions or ``(tail, head)`` pairs.
            surcharge: Tolls that are already charged, in the same forms. None may be negative.
            social: Minimise the total cost instead, which gives the system optimum.
            tol: As in `minimum_tolls`.
            max_steps: The most Newton steps for each set of paths.

        Raises:
            InfeasibleError: If no routes meet the caps. Its `rows` are links that conflict.
        """
        caps = self._by_link("link_caps", link_caps, np.inf)
        charged = self._by_link("surcharge", surcharge, 0)
        checks.require_type("social", social, bool)
        stop = Stop.checked("newton", tol, 0, max_steps)
        curves = self._curves.marginal() if social else self._curves
        found = assign(
            self._graph, replace(curves, intercept=curves.intercept + charged), caps, stop
        )

        flows = found.link_flows
        own, felt = self._curves.cost(flows), curves.cost(flows)
        paid = felt + charged + found.tolls
        total, least = flows @ paid, self._graph.trips.volumes @ self._graph.distances(paid)
        warn_if_short(found.equilibrium, "newton")
        return Assignment(
            link_flows=flows,
            link_costs=own,
            tolls=found.tolls + (felt - own),
            potential=self._curves.potential(flows),
            social_cost=float(flows @ own),
            gap=found.equilibrium.gap,
            relative_gap=float(1 - least / total) if total > least else 0.0,
            violation=float(np.max(flows - caps, initial=0)),
            unique_usage=bool(curves.rises()[caps < np.inf].all()),
            status=found.equilibrium.status,
            _roads=self,
            _horizon=found.longest_path,
        )

    def _by_link(self, name: str, given: ByLink, default: float) -> Floats:
        values = np.full(self.tails.size, default, np.float64)
        if isinstance(given, Mapping):
            for key, value in given.items():
                label = f"{name}[{key!r}]"
                values[self._position(name, key)] = checks.broadcast(
                    label, checks.floats(label, value), (), "one number"
                )
        elif given is not None:
            values[:] = checks.broadcast(name, checks.floats(name, given), values.shape, "(links,)")
        checks.require_non_negative(name, np.where(values == default, 0, values), "it")
        return values

    def _position(self, name: str, key: Any) -> int:
        if not (isinstance(key, tuple) and len(key) == 2):
            return int(checks.indices(f"A key of {name}", key, self.tails.size).item())
        found = np.flatnonzero((self.tails == key[0]) & (self.heads == key[1]))
        if found.size != 1:
            raise ValueError(
                f"{name} names the link from {key[0]!r} to {key[1]!r}, but the network has "
                f"{found.size} such links. Give a link's position in the file, from 0."
            )
        return int(found[0])

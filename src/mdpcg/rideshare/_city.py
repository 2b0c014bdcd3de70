"""Build the drivers' game from zones and trip counts."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from mdpcg._base import checks
from mdpcg._base.checks import Floats
from mdpcg._base.options import option
from mdpcg._base.sparse import Csr
from mdpcg._io.tables.small import clock_text
from mdpcg._model.constraints import Constraints
from mdpcg._model.game import Game
from mdpcg.costs import Affine
from mdpcg.rideshare._parameters import Parameters
from mdpcg.rideshare._trips import Trips, zones_of
from mdpcg.rideshare._zones import Zones, miles_between


@dataclass(frozen=True, repr=False, eq=False)
class City:
    """A ride-share game, and what its states mean. `build` and `manhattan` make one.

    State ``level * len(zones) + zone`` holds the drivers who will be idle in that zone `level`
    stages from now. The pairs are each zone's pick-up, then the moves, zone by zone in the order of
    `Zones.neighbors`, then one for each state above level 0. An idle driver's state has the name of
    its zone.

    Attributes:
        game: The drivers' game.
        zones: The zones that it was built on.
        parameters: The model's numbers.
    """

    game: Game
    zones: Zones
    parameters: Parameters

    @property
    def times(self) -> tuple[str, ...]:
        """When each stage starts, as HH:MM."""
        first, length = self.parameters.start_minute, self.parameters.stage_minutes
        return tuple(clock_text(first + stage * length) for stage in range(self.game.horizon))

    def idle_caps(self, cap: ArrayLike) -> Constraints:
        """Allow at most `cap` idle drivers. Caps and rows both run over ``(stages, zones)``."""
        return Constraints.state_caps(self.game, cap, states=np.arange(len(self.zones)))

    def idle_drivers(self, flow: ArrayLike) -> Floats:
        """The idle drivers of a flow, of shape ``(stages, zones)``."""
        stages = checks.like_flow("flow", flow, self.game.shape)
        zones = len(self.zones)
        return np.array([np.bincount(self.game.pair_states, stage)[:zones] for stage in stages])

    def __repr__(self) -> str:
        return (
            f"City({len(self.zones)} zones, {self.game.horizon} stages from {self.times[0]}, "
            f"{self.game.mass:,.0f} drivers)"
        )


def build(
    zones: Zones,
    trips: ArrayLike | Trips,
    *,
    days: float | None = None,
    parameters: Parameters | None = None,
) -> City:
    """Make the game of a city's drivers.

    Args:
        zones: The zones.
        trips: What `read_trips` gives, or counts of shape ``(stages, origin, destination)``, whose
            durations are then estimated from distance, or ``(stages, origin, destination, level)``.
        days: The number of days that the counts cover. By default that of the `Trips`, or 1.
        parameters: The model's numbers, if not those of the `Trips` or the defaults.
    """
    if parameters is None:
        parameters = trips.parameters if isinstance(trips, Trips) else Parameters()
    checks.require_type("zones", zones, Zones)
    checks.require_type("parameters", parameters, Parameters)
    count, levels = len(zones), parameters.levels
    counts: Trips | Floats
    if isinstance(trips, Trips):
        counts, days = trips, _days_of(trips, days, zones, parameters)
    else:
        counts = _checked_counts(trips, count, levels)
    days = checks.positive("days", 1 if days is None else days)
    miles = miles_between(zones, parameters.miles_within_zone)
    shares = _level_shares(miles, parameters) if counts[0].ndim == 2 else None

    origins, moves = _moves(zones, parameters)
    ends = moves.tocoo()
    move_miles = np.bincount(ends.row, ends.data * miles[origins[ends.row], ends.col])
    queues = sp.csr_array(sp.eye(count * (levels - 1), count * levels))
    states = np.concatenate([np.arange(count), origins, np.arange(count, count * levels)])
    slope, intercept = np.zeros((2, len(counts), states.size))
    transitions = []
    for stage in range(len(counts)):
        seen = counts[stage]
        routes = seen.sum(axis=2) if shares is None else seen
        slope[stage, :count], intercept[stage, :count] = _pickup_costs(
            routes, miles, days, parameters
        )
        if stage + 1 < len(counts):
            pickups = _pickups(seen if shares is None else seen[..., None] * shares)
            transitions.append(sp.vstack([pickups, moves, queues], format="csr"))
    moving = slice(count, count + origins.size)
    slope[:, moving] = parameters.move_slope
    intercept[:, moving] = parameters.cost_per_mile * move_miles
    slope[:, moving.stop :] = parameters.queue_slope
    initial = np.zeros(count * levels)
    initial[:count] = parameters.drivers / count
    names = _names(zones, levels)
    game = Game.from_pairs(states, transitions, initial, Affine(slope, intercept), **names)
    return City(game, zones, parameters)


def _names(zones: Zones, levels: int) -> dict[str, Any]:
    """Zones that share a name get their ids too. Names that still clash are left out."""
    uses = Counter(zones.names)
    places = {
        zone: name if uses[name] == 1 else f"{name} ({zone})"
        for zone, name in zip(zones.ids, zones.names, strict=True)
    }
    busy = [f"{place}, idle in {level}" for level in range(1, levels) for place in places.values()]
    states = [*places.values(), *busy]
    if len(set(states)) < len(states):
        return {}
    moves = [f"move to {places[other]}" for near in zones.neighbors for other in near]
    actions = ["pick up"] * len(zones) + moves + ["carry a rider"] * len(busy)
    return {"state_names": states, "action_names": actions}


def _days_of(
    trips: Trips, days: float | None, zones: Zones, parameters: Parameters
) -> float | None:
    for name in ("start_minute", "stage_minutes", "levels"):
        if getattr(parameters, name) != getattr(trips.parameters, name):
            raise ValueError(
                f"{name} is not what the trips were counted with. Give it to read_trips."
            )
    if zones.ids != zones_of(trips).ids:
        raise ValueError("These are not the zones that the trips were counted in.")
    if days is None and trips.days is None:
        raise ValueError(
            f"The trips have no dates. Say how many days they cover with {option('days=')}."
        )
    return trips.days if days is None else days


def _checked_counts(trips: ArrayLike, zones: int, levels: int) -> Floats:
    given = checks.numeric("trips", trips)
    if given.shape[1:] not in ((zones, zones), (zones, zones, levels)) or given.size == 0:
        raise ValueError(
            f"trips has shape {given.shape}, but must be (stages, {zones}, {zones}), or "
            f"(stages, {zones}, {zones}, {levels}) with a count for each queue level."
        )
    checks.require_at_most(
        "zones x zones x levels", zones * zones * levels, checks.MOST_ENTRIES, "Merge some zones."
    )
    counts = checks.floats("trips", given)
    checks.require_non_negative("trips", counts, "a count")
    return counts


def _level_shares(miles: Floats, parameters: Parameters) -> Floats:
    """The chance of each queue level on each route, for log-normal durations."""
    from scipy.special import ndtr  # noqa: PLC0415 - it would add a third to the import time

    mean = parameters.duration_intercept + parameters.duration_exponent * np.log(
        np.maximum(miles, 1e-9)
    )
    edges = np.log(parameters.stage_minutes * np.arange(1, parameters.levels))
    below = ndtr((edges - mean[..., None]) / parameters.duration_spread)
    shares = np.diff(below, axis=2, prepend=0, append=1)
    shares[shares < np.minimum(parameters.least_level_share, shares.max(2, keepdims=True))] = 0
    normalised: Floats = shares / shares.sum(axis=2, keepdims=True)
    return normalised


def _moves(zones: Zones, parameters: Parameters) -> tuple[np.ndarray, Csr]:
    """The zone that each move starts from, and where it ends."""
    position = {zone: i for i, zone in enumerate(zones.ids)}
    origins: list[int] = []
    columns: list[int] = []
    chances: list[float] = []
    starts = [0]
    for origin, neighbors in enumerate(zones.neighbors):
        astray = parameters.deviation if len(neighbors) > 1 else 0
        for chosen in neighbors:
            origins.append(origin)
            columns += (position[zone] for zone in neighbors)
            chances += (
                1 - astray if zone == chosen else astray / (len(neighbors) - 1)
                for zone in neighbors
            )
            starts.append(len(columns))
    matrix = sp.csr_array(
        (np.array(chances, float), np.array(columns, int), starts),
        shape=(len(origins), len(zones) * parameters.levels),
    )
    return np.array(origins, int), matrix


def _pickups(trips: Floats) -> Csr:
    """Where pick-ups lead, from counts by (origin, destination, level). With no trips: nowhere."""
    rows = trips.transpose(0, 2, 1).copy().reshape(len(trips), -1)
    (quiet,) = np.nonzero(~rows.any(axis=1))
    rows[quiet, quiet] = 1
    return sp.csr_array(rows / rows.sum(axis=1, keepdims=True))


def _pickup_costs(
    trips: Floats, miles: Floats, days: float, parameters: Parameters
) -> tuple[Floats, Floats]:
    """Slopes and intercepts by zone."""
    fixed = parameters.base_fare + parameters.fare_per_minute * parameters.fare_minutes
    fares = np.maximum(parameters.minimum_fare, fixed + parameters.fare_per_mile * miles)
    busy = trips.any(axis=1)
    totals = np.where(busy, trips.sum(axis=1), 1)
    mean_fare = np.einsum("od,od->o", trips, fares) / totals
    mean_miles = np.where(
        busy, np.einsum("od,od->o", trips, miles) / totals, parameters.miles_within_zone
    )
    riders = parameters.demand_factor * totals / days
    slope = np.where(busy, mean_fare / riders, parameters.move_slope)
    return slope, parameters.cost_per_mile * mean_miles - mean_fare

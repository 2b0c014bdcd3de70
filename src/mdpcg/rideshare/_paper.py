"""The paper's model, in which every driver who waits gets a rider, at a fare that falls."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from mdpcg._base.checks import Floats
from mdpcg._base.sparse import Csr
from mdpcg._model.game import Game
from mdpcg.costs import Affine
from mdpcg.rideshare._calibration import costs_text, fares_text
from mdpcg.rideshare._demand import Demand, Observed
from mdpcg.rideshare._parameters import Parameters, fare_of
from mdpcg.rideshare._streets import Streets


def paper_model(
    streets: Streets, observed: Observed, shares: Floats | None
) -> tuple[Game, Parameters, Demand]:
    """`shares` says how the drivers start, if the user has."""
    parameters, miles, count = streets.parameters, streets.miles, len(streets.zones)
    stages, route_fares, pickups = len(observed.counts), fare_of(miles, parameters), []
    counted, fares, lengths = np.zeros((3, stages, count))
    for stage in range(stages):
        seen = observed.counts[stage]
        trips = seen.sum(axis=2) if seen.ndim == 3 else seen
        counted[stage] = trips.sum(axis=1)
        fares[stage], lengths[stage] = (
            np.einsum("od,od->o", trips, each) for each in (route_fares, miles)
        )
        if stage + 1 < stages:
            pickups.append(_pickups(streets.routes(seen)))
    busy = counted > 0
    totals = np.where(busy, counted, 1)
    fares, lengths = fares / totals, np.where(busy, lengths / totals, parameters.miles_within_zone)
    riders = parameters.demand_factor * totals / observed.days
    slope, intercept = streets.affine_costs(stages, parameters)
    slope[:, :count] = np.where(busy, fares / riders, parameters.move_slope)
    intercept[:, :count] = parameters.cost_per_mile * lengths - fares
    drivers = parameters.drivers
    idle = np.full(count, drivers / count) if shares is None else drivers * shares
    assumptions = (
        "This is the paper's model: every driver who waits gets a rider, and earns less as more "
        "drivers wait.",
        f"{drivers:,.0f} drivers start idle, {'spread evenly' if shares is None else 'as given'}.",
        f"Each counted trip stands for {parameters.demand_factor:g} riders.",
        fares_text(parameters),
        costs_text(parameters),
    )
    demand = Demand(
        counted, observed.days, observed.kept_share, riders * busy, fares, None, assumptions
    )
    return streets.game(pickups, idle, Affine(slope, intercept)), parameters, demand


def _pickups(routes: Floats) -> Csr:
    """With no trips, a driver stays."""
    (quiet,) = np.nonzero(~routes.any(axis=1))
    routes[quiet, quiet] = 1
    return sp.csr_array(routes / routes.sum(axis=1, keepdims=True))

"""The built-in Manhattan: a gravity model calibrated to January 2019, 09:00 to 12:00.

The figures here and in manhattan_zones.csv summarise the yellow-taxi records and zones of the NYC
Taxi and Limousine Commission, as counted by the authors of arXiv:1907.08912.
"""

from __future__ import annotations

import csv
from importlib import resources

import numpy as np

from mdpcg._base.checks import Floats
from mdpcg.rideshare._city import City, build
from mdpcg.rideshare._parameters import Parameters
from mdpcg.rideshare._zones import Zones, miles_between

DAYS = 31
_STAGE_TRIPS = (77120, 82644, 83104, 85129, 79945, 79762, 83548, 85395, 81928, 81844, 86989, 91402)


def manhattan(*, parameters: Parameters | None = None) -> City:
    """Manhattan's 63 connected taxi zones on a morning, in twelve stages of 15 minutes.

    Demand is a model calibrated to each zone's pick-ups and drop-offs, not the trip records.

    >>> manhattan()
    City(63 zones, 12 stages from 09:00, 10,000 drivers)
    """
    defaults = Parameters()
    for name in ("start_minute", "stage_minutes"):
        if getattr(parameters, name, getattr(defaults, name)) != getattr(defaults, name):
            raise ValueError(
                f"{name} cannot change here: the built-in demand is for twelve stages of 15 "
                "minutes from 09:00. Use rideshare.build with counts of your own."
            )
    table = resources.files(__package__).joinpath("manhattan_zones.csv").read_text("utf-8")
    rows = list(csv.DictReader(table.splitlines()))

    def column(name: str) -> Floats:
        return np.array([float(row[name]) for row in rows])

    zones = Zones(
        [int(row["zone"]) for row in rows],
        column("latitude"),
        column("longitude"),
        [[int(zone) for zone in row["neighbors"].split()] for row in rows],
        names=[row["name"] for row in rows],
    )
    miles = miles_between(zones, defaults.miles_within_zone)
    routes = _balance(miles**-0.482 * np.exp(-0.445 * miles), column("pickups"), column("dropoffs"))
    trips = np.multiply.outer(np.divide(_STAGE_TRIPS, sum(_STAGE_TRIPS)), routes)
    return build(zones, trips, days=DAYS, parameters=parameters)


def _balance(attraction: Floats, pickups: Floats, dropoffs: Floats) -> Floats:
    """Scale rows and columns in turn until both sets of totals match (Sinkhorn's method)."""
    by_destination = np.ones_like(dropoffs)
    while True:
        by_origin = pickups / (attraction @ by_destination)
        previous, by_destination = by_destination, dropoffs / (by_origin @ attraction)
        if np.abs(by_destination / previous - 1).max() < 1e-13:
            return np.outer(by_origin, by_destination) * attraction

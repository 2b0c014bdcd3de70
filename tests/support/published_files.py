"""The same trips in the town, in the layouts that operators publish."""

import csv
import io
from datetime import UTC, datetime, timedelta
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from town_files import WEST

NEW_YORK = ZoneInfo("America/New_York")


class Trip(NamedTuple):
    start: datetime  # with its time zone
    minutes: int
    origin: int
    destination: int

    @property
    def end(self):
        return (self.start.astimezone(UTC) + timedelta(minutes=self.minutes)).astimezone(NEW_YORK)

    @property
    def points(self):
        """Longitude and latitude of both ends."""
        return [x for zone in (self.origin, self.destination) for x in (WEST[zone] + 0.005, 40.705)]


def _trips():
    """On a day in winter time and one in summer time."""
    rng = np.random.default_rng(1)
    return [
        Trip(
            datetime(2024, 3, day, 9, tzinfo=NEW_YORK) + timedelta(minutes=int(rng.integers(180))),
            *map(int, (rng.integers(4, 50), *rng.integers(1, 4, 2))),
        )
        for day in (8, 13)
        for _ in range(10)
    ]


TRIPS = _trips()
MEDIAN = np.median([trip.minutes for trip in TRIPS])
PLACES = ["start_lng", "start_lat", "end_lng", "end_lat"]


def expected_cells():
    cells = {}
    for trip in TRIPS:
        stage = (60 * (trip.start.hour - 9) + trip.start.minute) // 15
        cell = stage, trip.origin - 1, trip.destination - 1, trip.minutes // 15
        cells[cell] = cells.get(cell, 0) + 1
    return cells


def layout(header, row):
    csv.writer(text := io.StringIO(), lineterminator="\n").writerows([header, *map(row, TRIPS)])
    return text.getvalue()


def local(trip, pattern="%Y-%m-%d %H:%M:%S"):
    return [trip.start.strftime(pattern), trip.end.strftime(pattern)]


def timed(header, row):
    return layout([*header, *PLACES], lambda trip: [*row(trip), *trip.points])


def placed(header, row):
    return layout(["started_at", "ended_at", *header], lambda trip: [*local(trip), *row(trip)])


def stamped(spell, header=("started_at", "ended_at")):
    return timed(header, lambda trip: [spell(trip.start), spell(trip.end)])


def lasting(name, spell):
    return timed(["started_at", name], lambda trip: [local(trip)[0], spell(trip.minutes)])


STATIONS = layout(
    [
        "ride_id",
        "started_at",
        "ended_at",
        "start_station_name",
        "start_station_id",
        "end_station_id",
        *PLACES,
    ],
    lambda t: ["R", *local(t), f"Dock {t.origin}", 4 - t.origin, 4 - t.destination, *t.points],
)

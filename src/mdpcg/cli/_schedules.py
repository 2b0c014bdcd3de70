"""Tables of a number for each zone and time: caps, and counts of drivers."""

from __future__ import annotations

import argparse
from collections.abc import Sequence

import numpy as np

from mdpcg._base import checks
from mdpcg._base.checks import Floats
from mdpcg._io.tables.small import Table, amount, clock_minutes, clock_text, key
from mdpcg._io.tables.text import at_line, listing, plain

ZONE = ("zone", "zoneid", "locationid", "id", "state", "name", "zonename")
TIME = ("time", "start", "stage")
_CAP = ("cap", "limit", "max", "maximum")
_NO_CAP = ("inf", "none", "")


def time_key(text: str) -> str:
    minutes = clock_minutes(text)
    return key(text) if minutes is None else clock_text(minutes)


class Grid:
    """The zones and times that a table's rows may name. A zone goes by its id, or else its name."""

    def __init__(self, ids: Sequence[object], names: Sequence[str], times: Sequence[str]) -> None:
        self.ids, self.times, self.shape = ids, times, (len(times), len(ids))
        self._zones: dict[str, int | None] = {}
        for place, name in enumerate(map(key, names)):
            self._zones[name] = None if name in self._zones else place
        self._zones |= {key(zone): place for place, zone in enumerate(ids)}
        self._stages = {time_key(time): stage for stage, time in enumerate(times)}

    def read(self, table: Table, field: str, decimal: str | None) -> Floats:
        """NaN where the table is silent. A row without a time stands for the zone's other times."""
        # The last row holds the numbers that have no time.
        values = np.full((len(self.times) + 1, len(self.ids)), np.nan)
        for line, row in table.rows():
            with at_line(table.path, line):
                lasting = field == "cap" and not row.get("time")
                cell = -1 if lasting else self._stage(row["time"]), self._place(row["zone"])
                free = field == "cap" and row[field].lower() in _NO_CAP
                if free and not row[field]:
                    continue
                value = np.inf if free else amount(field, row[field], decimal)
                if not np.isnan(values[cell]) and (values[cell] != value or field != "cap"):
                    raise ValueError(
                        f"zone {row['zone']!r} already has a {field} for this time. Keep one row."
                    )
                values[cell] = value
        if np.isnan(values).all():
            raise ValueError(f"{table.path} has no row with a {field}. Check that it is complete.")
        return np.where(np.isnan(values[:-1]), values[-1], values[:-1])

    def _place(self, text: str) -> int:
        if key(text) not in self._zones:
            raise ValueError(
                f"zone is {text!r}, but the zones are {listing(self.ids, 8)}. Correct it."
            )
        if (place := self._zones[key(text)]) is None:
            raise ValueError(f"several zones are named {text!r}. Give the id instead.")
        return place

    def _stage(self, text: str) -> int:
        if time_key(text) not in self._stages:
            raise ValueError(
                f"time is {text!r}, but stages start at {listing(self.times, 12)}. Correct it."
            )
        return self._stages[time_key(text)]


def add_caps(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--cap", type=float, help="most idle drivers in a zone")
    parser.add_argument(
        "--caps", metavar="FILE", help="a CSV of zone, time and cap; --cap fills what it leaves out"
    )
    add_decimal(parser)


def add_decimal(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--decimal",
        choices=[".", ","],
        metavar="MARK",
        help="'.' or ',', where a file leaves that open",
    )


def caps(options: argparse.Namespace, grid: Grid) -> Floats:
    if options.cap is None and options.caps is None:
        raise ValueError("give the most drivers in a zone with --cap, or a table with --caps.")
    usual = np.inf if options.cap is None else checks.non_negative("--cap", options.cap)
    if options.caps is None:
        return np.full(grid.shape, usual)
    table = Table(options.caps, {"zone": ZONE, "time": TIME, "cap": _CAP}, optional=["time"])
    if "time" not in table and (
        others := [name for name in table.others() if plain(name) not in (*ZONE, "note", "notes")]
    ):
        raise ValueError(
            f"{options.caps} has no column named time, but has {listing(others)}. Rename the one "
            "with the times, or remove them to cap the zones at all times."
        )
    given = grid.read(table, "cap", options.decimal)
    return np.where(np.isnan(given), usual, given)

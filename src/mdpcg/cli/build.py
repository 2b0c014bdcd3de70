"""Make a city from trip files and zone polygons, and save it."""

from __future__ import annotations

import argparse
import dataclasses
import glob
import re
import time
from pathlib import Path
from typing import Any

from mdpcg import rideshare
from mdpcg._base import checks
from mdpcg._io.tables.small import clock_minutes, clock_text
from mdpcg.cli import _output, _schedules
from mdpcg.rideshare._columns import FIELDS
from mdpcg.storage import save

_WEEK = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
_NUMBERS = [
    field for field in dataclasses.fields(rideshare.Parameters) if field.name != "start_minute"
]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("trips", nargs="+", help="CSV, gzipped CSV or Parquet files")
    parser.add_argument(
        "--out", "-o", metavar="FILE", default="city.npz", help="(default: city.npz)"
    )
    parser.add_argument("--quiet", action="store_true", help="show no progress bar")

    zones = parser.add_argument_group("zones")
    zones.add_argument(
        "--zones", metavar="FILE", required=True, help="GeoJSON or a zipped shapefile"
    )
    zones.add_argument(
        "--where",
        metavar="PROPERTY=VALUE",
        type=_pair,
        action="append",
        default=[],
        help="keep these zones, as in borough=Manhattan; repeat it for more",
    )
    zones.add_argument(
        "--largest-group", action="store_true", help="keep only the largest connected group"
    )
    zones.add_argument(
        "--zone-id", metavar="PROPERTY", help="the one with the ids that the trips use"
    )
    zones.add_argument("--zone-name", metavar="PROPERTY", help="the one with the names")
    zones.add_argument("--crs", help="the projection, such as EPSG:2263, if the file has none")

    trips = parser.add_argument_group("trips")
    trips.add_argument(
        "--from", dest="start", metavar="HH:MM", type=_clock, default=540, help="(default: 09:00)"
    )
    trips.add_argument(
        "--to",
        dest="end",
        metavar="HH:MM",
        type=_clock,
        default=720,
        help="may be past midnight (default: 12:00)",
    )
    trips.add_argument(
        "--weekdays", metavar="DAYS", type=_weekdays, help="such as mon-fri or sat,sun"
    )
    trips.add_argument("--days", type=float, help="that the trips cover (default: their dates)")
    trips.add_argument(
        "--longest-minutes", metavar="X", type=float, default=180, help="of a trip (default: 180)"
    )
    trips.add_argument(
        "--column",
        metavar="FIELD=NAME",
        type=_pair,
        action="append",
        default=[],
        help=f"for any of {', '.join(FIELDS)}",
    )
    order = trips.add_mutually_exclusive_group()
    order.add_argument(
        "--day-first", action="store_const", const=True, help="01/02/2024 is in February"
    )
    order.add_argument(
        "--month-first",
        dest="day_first",
        action="store_const",
        const=False,
        help="01/02/2024 is in January",
    )
    trips.add_argument("--date-format", metavar="FORMAT", help="such as '%%d.%%m.%%Y %%H:%%M'")
    _schedules.add_decimal(parser)

    model = parser.add_argument_group("the model, in dollars and miles")
    meanings = dict(
        re.findall(
            r"^\s+(\w+): (.*(?:\n\s+``.*)?)", rideshare.Parameters.__doc__ or "", re.MULTILINE
        )
    )
    for field in _NUMBERS:
        model.add_argument(
            f"--{field.name.replace('_', '-')}",
            metavar="X",
            type=int if field.name == "levels" else float,
            default=field.default,
            help=f"{meanings.get(field.name, '').replace('`', '')} (default: %(default)g)",
        )


def _pair(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not (name and equals):
        raise argparse.ArgumentTypeError(f"{text!r} needs the form NAME=VALUE")
    return name.strip(), value


def _clock(text: str) -> int:
    if (minutes := clock_minutes(text + ":00" * text.isdigit())) is None:
        raise argparse.ArgumentTypeError(f"{text!r} is not a time from 00:00 to 24:00")
    return minutes


def _weekdays(text: str) -> list[int]:
    days: list[int] = []
    for part in text.lower().split(","):
        ends = [name.strip()[:3] for name in part.split("-")]
        if len(ends) > 2 or not set(ends) <= set(_WEEK):
            raise argparse.ArgumentTypeError(f"{part!r} is not a day or a range such as mon-fri")
        first, last = _WEEK.index(ends[0]), _WEEK.index(ends[-1])
        days += [(first + ahead) % 7 for ahead in range((last - first) % 7 + 1)]
    return days


def run(options: argparse.Namespace) -> dict[str, Any]:
    started = time.perf_counter()
    numbers = {field.name: getattr(options, field.name) for field in _NUMBERS}
    parameters = rideshare.Parameters(start_minute=options.start % 1440, **numbers)
    minutes = (options.end - options.start) % 1440 or 1440
    stages = minutes / parameters.stage_minutes
    if abs(stages - round(stages)) > 1e-9 or stages < 0.5:
        raise ValueError(
            f"--from and --to are {minutes} minutes apart, which is not a whole number of stages "
            f"of {parameters.stage_minutes:g}. Change either, or --stage-minutes."
        )
    if options.days is not None:
        checks.positive("--days", options.days)
    files = _files(options.trips)
    _output.writable_file(options.out, [*files, options.zones], "city.npz")

    where: dict[str, list[str]] = {}
    for name, value in options.where:
        where.setdefault(name, []).append(value)
    zones = rideshare.read_zones(
        options.zones,
        id_property=options.zone_id,
        name_property=options.zone_name,
        where=where,
        largest_group=options.largest_group,
        crs=options.crs,
    )
    trips = rideshare.read_trips(
        files,
        zones,
        stages=round(stages),
        parameters=parameters,
        columns=dict(options.column),
        weekdays=options.weekdays,
        longest_minutes=options.longest_minutes,
        day_first=options.day_first,
        date_format=options.date_format,
        decimal=options.decimal,
        progress=not options.quiet,
    )
    save(options.out, rideshare.build(zones, trips, days=options.days))
    return {
        "rows": trips.rows,
        "kept": trips.kept,
        "dropped": trips.dropped,
        "trips": trips.total,
        "days": trips.days if options.days is None else options.days,
        "zones": len(zones),
        "isolated_zones": sum(not near for near in zones.neighbors),
        "stages": len(trips),
        "from": clock_text(options.start),
        "to": "24:00" if options.end == 1440 else clock_text(options.end),
        "file": options.out,
        "seconds": time.perf_counter() - started,
    }


def _files(given: list[str]) -> list[str]:
    """Some shells leave patterns to the program."""
    files = []
    for name in given:
        found = [name] if Path(name).exists() else sorted(glob.glob(name))
        if not found or Path(found[0]).is_dir():
            raise FileNotFoundError(
                f"{name} is not a file. Name the trip files, as in trips/*.csv."
            )
        files += found
    return files


def render(report: dict[str, Any]) -> str:
    lines = [
        f"{report['rows']:>12,}  rows",
        *(f"{count:>12,}  dropped: {reason}" for reason, count in report["dropped"].items()),
        f"{report['kept']:>12,}  kept, with {report['trips']:,.0f} trips on {report['days']:g} "
        f"day{'s' * (report['days'] != 1)}",
        "",
        f"Wrote {report['file']} in {report['seconds']:.1f} s: {report['zones']} zones, and "
        f"{report['stages']} stages from {report['from']} to {report['to']}.",
    ]
    if report["isolated_zones"]:
        lines.append(
            f"Zones without a neighbour: {report['isolated_zones']}. --largest-group leaves them "
            "out."
        )
    return "\n".join(lines)

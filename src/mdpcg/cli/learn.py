"""Take today's counts of idle drivers, and write tomorrow's tolls. It needs no costs."""

from __future__ import annotations

import argparse
import hashlib
from pathlib import Path
from typing import Any

import numpy as np

from mdpcg._base import checks
from mdpcg._base.checks import Floats
from mdpcg._io.tables.small import Table
from mdpcg.cli import _caps, _output, _schedules
from mdpcg.cli._daily import State, alone
from mdpcg.report._exports import write_csv

_COLUMNS = {
    "zone": _schedules.ZONE,
    "time": _schedules.TIME,
    "count": _schedules.DRIVERS,
    "date": ("date", "day"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("state", help="the learner's file, which the first day creates")
    parser.add_argument("counts", help="a CSV of zone, time and count, seen under the last tolls")
    parser.add_argument(
        "--out", "-o", metavar="FILE", default="tolls.csv", help="(default: tolls.csv)"
    )
    parser.add_argument("--day", help="names today, if the counts have no date column")
    parser.add_argument(
        "--missing-as-zero",
        action="store_true",
        help="a zone and time without a row had no drivers",
    )
    _caps.add_arguments(parser, planning=False)
    parser.add_argument("--ceiling", type=float, help="the highest toll")


def run(options: argparse.Namespace) -> dict[str, Any]:
    path = Path(options.state)
    inputs = [path, options.counts, *filter(None, [options.caps])]
    out = _output.writable_file(options.out, inputs, "tolls.csv")
    table = Table(options.counts, _COLUMNS, optional=["date"])
    path.parent.mkdir(parents=True, exist_ok=True)
    with alone(path):
        if path.exists():
            state = State.load(path)
            state.require_same_settings(options)
        else:
            state = State.start(table, options)
        day, counts = _day(table, options.day), _counts(table, state, options)
        digest = hashlib.sha256(counts.astype("<f8").tobytes()).hexdigest()
        repeated = state.has_seen(day, digest, options.counts)
        # The state goes first. If the run ends between the two files, a repeat writes the tolls.
        if not repeated:
            state.learner.tell(usage=counts.ravel())
            state.days.append([day, digest])
            state.save(path)
        tolls, estimate = (
            array.reshape(counts.shape) for array in (state.learner.ask(), state.learner.estimate)
        )
        write_csv(
            out,
            ["zone", "time", "toll", "estimate"],
            (
                [state.zones[i], state.times[t], float(tolls[t, i]), float(estimate[t, i])]
                for t, i in np.ndindex(tolls.shape)
            ),
        )
    return {
        "days": len(state.days),
        "repeated": repeated,
        "violation": float(np.max(counts - state.caps, initial=0)),
        "over_cap": int(np.count_nonzero(counts > state.caps)),
        "toll_norm": float(np.linalg.norm(tolls)),
        "largest_toll": float(tolls.max()),
        "file": str(out),
    }


def _day(table: Table, named: str | None) -> str:
    """Its name, or nothing."""
    dates = {row["date"] for _, row in table.rows() if row.get("date")}
    if named is None and len(dates) > 1:
        raise ValueError(
            f"{table.path} has {len(dates)} dates. Give one day's counts, or name the day with "
            "--day."
        )
    return (next(iter(dates), "") if named is None else named).strip()


def _counts(table: Table, state: State, options: argparse.Namespace) -> Floats:
    counts = state.grid.read_counts(table, options.decimal)
    missing = np.isnan(counts) & (state.caps < np.inf)
    if missing.any() and not options.missing_as_zero:
        stage, zone = checks.first(missing)
        raise ValueError(
            f"{table.path} lacks {missing.sum()} counts, such as that of zone "
            f"{state.zones[zone]!r} at {state.times[stage]}. Add them, or pass --missing-as-zero."
        )
    return np.nan_to_num(counts)


def render(report: dict[str, Any]) -> str:
    first = (
        f"Day {report['days']}: {report['over_cap']} counts are over their caps, by at most "
        f"{report['violation']:g}."
    )
    if report["repeated"]:
        first = (
            f"These counts were given before, so the state stays at day {report['days']}. If they "
            "are a new day's, name each day with --day."
        )
    return (
        f"{first}\nWrote tomorrow's tolls to {report['file']}. The highest is "
        f"{report['largest_toll']:.4g}."
    )

"""Take today's counts of idle drivers, and write tomorrow's tolls. It needs no costs."""

import argparse
import hashlib
import json
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from mdpcg import _archive, _checks
from mdpcg._checks import Floats
from mdpcg._tables.small import Table, clock_minutes, key
from mdpcg.cli import _schedules
from mdpcg.constraints import Constraints
from mdpcg.report._exports import write_csv
from mdpcg.tolling.learner import TollLearner

_KIND, _VERSION = "daily learner", 1
_COLUMNS = {
    "zone": _schedules.ZONE,
    "time": _schedules.TIME,
    "count": ("count", "counts", "idle", "idledrivers", "drivers", "usage"),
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
    _schedules.add_caps(parser)
    parser.add_argument("--ceiling", type=float, help="the highest toll")


@dataclass
class _State:
    """`days` holds each day's name, which may be empty, and a digest of its counts."""

    learner: TollLearner
    zones: list[str]
    times: list[str]
    days: list[list[str]]

    @property
    def grid(self) -> _schedules.Grid:
        return _schedules.Grid(self.zones, (), self.times)

    @property
    def caps(self) -> Floats:
        return self.learner._setup.limits.b.reshape(len(self.times), -1)

    @classmethod
    def start(cls, table: Table, options: argparse.Namespace) -> Self:
        zones, times = dict[str, str](), dict[str, None]()
        for line, row in table.rows():
            if not row["zone"] or not (
                row["time"].isdigit() or clock_minutes(row["time"]) is not None
            ):
                raise ValueError(
                    f"{table.path}, line {line}: it needs a zone, and a time such as 09:15."
                )
            name = key(row["zone"])
            zones.setdefault(name, name if name.isdigit() else row["zone"].removeprefix("'"))
            times[_schedules.time_key(row["time"])] = None
        if not zones:
            raise ValueError(f"{table.path} has no rows. Check that it is complete.")
        _checks.require_at_most(
            "zones x times", len(zones) * len(times), _checks.MOST_CONSTRAINTS, "Use fewer."
        )
        caps = _schedules.caps(options, _schedules.Grid(list(zones.values()), (), list(times)))
        ceiling = (
            None if options.ceiling is None else _checks.non_negative("--ceiling", options.ceiling)
        )
        learner = TollLearner(Constraints(sp.eye(caps.size), caps.ravel()), ceiling=ceiling)
        return cls(learner, list(zones.values()), list(times), [])

    @classmethod
    def load(cls, path: Path) -> Self:
        arrays = _archive.read(path, _KIND, _VERSION)
        try:
            return cls(
                TollLearner._from_arrays(path, arrays), **json.loads(arrays["daily"].tobytes())
            )
        except (KeyError, TypeError) as error:
            raise ValueError(f"{path} is damaged ({error!r}). Restore it from a copy.") from error

    def save(self, path: Path) -> None:
        own = json.dumps({"zones": self.zones, "times": self.times, "days": self.days}).encode()
        arrays = {**self.learner._arrays(), "daily": np.frombuffer(own, np.uint8)}
        _archive.write(path, _KIND, _VERSION, arrays)

    def require_same_settings(self, options: argparse.Namespace) -> None:
        recapped = options.cap is not None or options.caps is not None
        if (recapped and not np.array_equal(_schedules.caps(options, self.grid), self.caps)) or (
            options.ceiling is not None and (self.learner._setup.ceiling != options.ceiling).any()
        ):
            raise ValueError(
                f"{options.state} was started with other caps or another ceiling. Leave out --cap, "
                "--caps and --ceiling, or start a new state file."
            )

    def has_seen(self, day: str, digest: str, path: str) -> bool:
        for name, known in self.days:
            if day and name == day and known != digest:
                raise ValueError(
                    f"{path} is for the day {day!r}, which was already given with other counts. "
                    "Name the right day with --day."
                )
        return any(known == digest and _may_be_one(name, day) for name, known in self.days)


def _may_be_one(first: str, second: str) -> bool:
    """Whether two days with the same counts are one, though a spreadsheet has respelt its date."""
    numbers = [
        sorted(int(part[-2:]) for part in re.findall(r"\d+", day)[:3]) for day in (first, second)
    ]
    return (
        not (first and second)
        or first == second
        or (numbers[0] == numbers[1] and len(numbers[0]) == 3)
    )


@contextmanager
def _alone(path: Path) -> Iterator[None]:
    """The system drops the lock if the process is killed."""
    with path.with_name(f".{path.name}.lock").open("a") as file:
        if sys.platform != "win32":
            import fcntl  # noqa: PLC0415

            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise OSError(f"another run is using {path}. Try again when it is done.") from None
        yield


def run(options: argparse.Namespace) -> dict[str, Any]:
    path, out = Path(options.state), Path(options.out)
    inputs = [path, options.counts, *filter(None, [options.caps])]
    if out.is_dir() or out.resolve() in [Path(name).resolve() for name in inputs]:
        raise ValueError(f"{out} is a folder or an input. Give --out a file such as tolls.csv.")
    table = Table(options.counts, _COLUMNS, optional=["date"])
    for target in (path, out):
        target.parent.mkdir(parents=True, exist_ok=True)
    with _alone(path):
        if path.exists():
            state = _State.load(path)
            state.require_same_settings(options)
        else:
            state = _State.start(table, options)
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


def _counts(table: Table, state: _State, options: argparse.Namespace) -> Floats:
    counts = state.grid.read(table, "count", options.decimal)
    missing = np.isnan(counts) & (state.caps < np.inf)
    if missing.any() and not options.missing_as_zero:
        stage, zone = _checks.first(missing)
        raise ValueError(
            f"{table.path} lacks {missing.sum()} counts, such as that of zone "
            f"{state.zones[zone]!r} at "
            f"{state.times[stage]}. Add them, or pass --missing-as-zero."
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

"""The state that `mdpcg learn` keeps from day to day, and its file."""

from __future__ import annotations

import argparse
import fcntl
import hashlib
import json
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np
import scipy.sparse as sp

from mdpcg._base import checks
from mdpcg._base.checks import Floats
from mdpcg._io import archive
from mdpcg._io.tables.small import Table, clock_minutes, key
from mdpcg._model.constraints import Constraints
from mdpcg.cli import _caps, _schedules
from mdpcg.tolling._learner import TollLearner, arrays_of, from_arrays, setup_of

_KIND, _VERSION = "daily learner", 1


@dataclass
class State:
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
        return setup_of(self.learner).limits.b.reshape(len(self.times), -1)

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
        checks.require_at_most(
            "zones x times", len(zones) * len(times), checks.MOST_CONSTRAINTS, "Use fewer."
        )
        caps = _caps.fixed(options, _schedules.Grid(list(zones.values()), (), list(times)))
        ceiling = (
            None if options.ceiling is None else checks.non_negative("--ceiling", options.ceiling)
        )
        learner = TollLearner(Constraints(sp.eye(caps.size), caps.ravel()), ceiling=ceiling)
        return cls(learner, list(zones.values()), list(times), [])

    @classmethod
    def load(cls, path: Path) -> Self:
        arrays = archive.read(path, _KIND, _VERSION)
        learner = from_arrays(TollLearner, path, arrays)
        with archive.decoding(path):
            own = json.loads(arrays["daily"].tobytes())
            return cls(learner, own["zones"], own["times"], own["days"])

    def save(self, path: Path) -> None:
        own = json.dumps({"zones": self.zones, "times": self.times, "days": self.days}).encode()
        arrays = {**arrays_of(self.learner), "daily": np.frombuffer(own, np.uint8)}
        archive.write(path, _KIND, _VERSION, arrays)

    def require_same_settings(self, options: argparse.Namespace) -> None:
        recapped = options.cap is not None or options.caps is not None
        if (recapped and not np.array_equal(_caps.fixed(options, self.grid), self.caps)) or (
            options.ceiling is not None
            and (setup_of(self.learner).ceiling != options.ceiling).any()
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
def alone(path: Path) -> Iterator[None]:
    """The system drops the lock if the process is killed."""
    name = f".{path.name}.lock"
    if len(os.fsencode(name)) > os.pathconf(path.parent, "PC_NAME_MAX"):
        name = f".{hashlib.sha256(os.fsencode(path.name)).hexdigest()}.lock"
    with path.with_name(name).open("a") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise OSError(f"another run is using {path}. Try again when it is done.") from None
        yield

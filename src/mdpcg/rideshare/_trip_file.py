"""Apply the rules for which trips count to one file."""

from __future__ import annotations

import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from mdpcg._base.options import option
from mdpcg._io.tables import large, values
from mdpcg._io.tables.small import key
from mdpcg._io.tables.text import plain
from mdpcg._io.tables.values import DAY
from mdpcg.rideshare import _columns
from mdpcg.rideshare._geometry import Locator
from mdpcg.rideshare._parameters import Parameters
from mdpcg.rideshare._zones import Zones

_STRAY_SHARE = 0.05
_MOST_UNREADABLE = 0.05
_POINTS_AT_ONCE = 500_000
# A row's slot is its stage and level, or one of these, or for a start outside the stages -4 - hour.
_BAD_DURATION, _NO_DURATION, _BAD_COUNT = -1, -2, -3
_BLANKS = ("", "NA", "N/A", "NULL", "NONE", "NAN", "NAT", "\\N")


@dataclass(frozen=True)
class Rules:
    zones: Zones
    stages: int
    parameters: Parameters
    columns: dict[str, str]
    weekdays: list[int] | None
    longest_minutes: float
    spelling: values.Spelling


@dataclass
class Tally:
    counts: Any
    is_counted: bool
    has_levels: bool
    dates: set[int] | None = None
    kept: int = 0
    dropped: Counter[str] = field(default_factory=Counter)
    hours: set[int] = field(default_factory=set)  # of the trips outside the stages

    def added_to(self, earlier: Self | None, path: Path) -> Self:
        if earlier is None:
            return self
        if self.has_levels != earlier.has_levels or (self.dates is None) != (earlier.dates is None):
            raise ValueError(
                f"{path} and the files before it differ in whether they have dates or durations. "
                "Build from one kind at a time."
            )
        earlier.counts += self.counts
        earlier.dates = None if earlier.dates is None else earlier.dates | (self.dates or set())
        earlier.kept += self.kept
        earlier.dropped.update(self.dropped)
        earlier.hours |= self.hours
        return earlier


def tally_file(path: Path, rules: Rules) -> Tally:
    with large.opened(path, lambda name: _columns.is_known(name, rules.columns)) as source:
        return _Reader(source, rules).tally()


class _Reader:
    """One pass over the file fills a narrow table, `trips`, which the rest is asked of."""

    def __init__(self, source: large.Source, rules: Rules) -> None:
        self._source, self._rules = source, rules
        self._at = _columns.choose(source.path, source.names, rules.columns)
        self._timed = "end" in self._at or "duration" in self._at
        self._levels = rules.parameters.levels if self._timed else 1
        self._numbered = all(isinstance(zone, int) for zone in rules.zones.ids)
        clocks = [self._at[name] for name in ("start", "end") if name in self._at]
        usual = re.fullmatch(_columns.FIELDS["start"][0], plain(source.names[clocks[0]]))
        self._times, self._dated = values.times(source, clocks, rules.spelling, bool(usual))
        self._values = {"start": self._times[0]}
        for name, read in (("duration", values.seconds), ("count", values.counts)):
            if name in self._at:
                self._values[name] = read(source, self._at[name], rules.spelling)
        if "end" in self._at:
            self._values["end"] = self._times[1]

    def tally(self) -> Tally:
        zones = len(self._rules.zones)
        shape = (self._rules.stages * zones, zones * self._levels)
        tally = Tally(sp.csr_array(shape), "count" in self._at, self._timed)
        by_day = self._fill_table()
        if None in by_day and self._source.tidy():  # those may be blank rows, which do not count
            by_day = self._fill_table()
        self._check_readable(by_day)
        tally.dropped["without a readable start"] = by_day.pop(None, 0)
        days = self._choose_days({int(day or 0): rows for day, rows in by_day.items()}, tally)
        for origins, destinations, slots, rows, trips in self._groups(days):
            self._add(tally, origins, destinations, slots, rows, trips)
        return tally

    def _fill_table(self) -> dict[int | None, int]:
        """Returns the rows on each date."""
        source, parameters = self._source, self._rules.parameters
        stage, first = (
            round(parameters.stage_minutes * 6e7),
            round(parameters.start_minute * 6e7) % DAY,
        )
        length, cases = None, []
        if "duration" in self._at:
            length = "duration * 1e6"
        elif "end" in self._at:
            length = '("end" - start)' if self._dated else f'("end" - start + {DAY}) % {DAY}'
        if length:
            fits = f"{length} > 0 AND {length} <= {round(self._rules.longest_minutes * 6e7)}"
            cases.append(f"WHEN {length} IS NULL THEN {_NO_DURATION}")
            cases.append(f"WHEN NOT ({fits}) THEN {_BAD_DURATION}")
        if "count" in self._at:
            cases.append(f"WHEN (count BETWEEN 0 AND 1e15) IS NOT TRUE THEN {_BAD_COUNT}")
        since = f"(start + {DAY - first}) % {DAY}"
        cases.append(
            f"WHEN {since} >= {stage * self._rules.stages} THEN -4 - start % {DAY} // {DAY // 24}"
        )
        level = f"least(({length})::BIGINT // {stage}, {self._levels - 1})" if length else "0"
        read = [f'{sql} AS "{name}"' for name, sql in self._values.items()]
        read += [f"{self._place(name)} AS {name}" for name in self._ends()]
        source.query(
            f"CREATE OR REPLACE TEMP TABLE trips AS SELECT "
            f"CASE WHEN start BETWEEN 0 AND {100_000 * DAY} THEN (start // {DAY})::INT END AS day, "
            f"(CASE {' '.join(cases)} ELSE {since} // {stage} * {self._levels} + {level} "
            "END)::INT AS slot, "
            f"{', '.join(self._ends())}{', count' if 'count' in self._at else ''} "
            f"FROM (SELECT {', '.join(read)} FROM source)"
        )
        return dict(source.query("SELECT day, count(*) FROM trips GROUP BY day").fetchall())

    def _ends(self) -> tuple[str, ...]:
        return _columns.IDS if "origin" in self._at else _columns.COORDINATES

    def _is_parsed(self, name: str) -> bool:
        is_text = self._source.types[self._at[name]] == "VARCHAR"
        return is_text and (self._numbered or name not in _columns.IDS)

    def _place(self, name: str) -> str:
        """Text that is not a number becomes NaN."""
        column = self._at[name]
        if self._is_parsed(name):
            return (
                f"coalesce({values.numbers(self._source, column)}, CASE WHEN trim(c{column}) <> "
                "'' THEN 'nan'::DOUBLE END)"
            )
        if name in _columns.IDS and not self._numbered:
            return f"c{column}::VARCHAR"
        return (
            f"c{column}"
            if "INT" in self._source.types[column]
            else values.numbers(self._source, column)
        )

    def _check_readable(self, by_day: dict[int | None, int]) -> None:
        """A blank value drops its row. So does one that cannot be read, but never in silence."""
        rows = sum(by_day.values())
        # For each field: a test of the source's rows, and a quick one of the table's for suspects.
        marks = {"start": "day IS NULL", "count": f"slot = {_BAD_COUNT}"}
        marks |= dict.fromkeys(("end", "duration"), f"slot = {_NO_DURATION}")
        fields = {name: (f"({sql}) IS NULL", marks[name]) for name, sql in self._values.items()}
        if "count" in fields:
            fields["count"] = (f"(({self._values['count']}) >= 0) IS NOT TRUE", marks["count"])
        for name in self._ends():
            if self._is_parsed(name):
                fields[name] = (f"NOT isfinite({self._place(name)})", f"NOT isfinite({name})")
        sums = ", ".join(f"count(*) FILTER ({mark})" for _, mark in fields.values())
        suspects = self._source.query(f"SELECT {sums} FROM trips").fetchall()[0]
        for (name, (failed, _)), count in zip(fields.items(), suspects, strict=True):
            if count:
                self._report_unread(name, failed, rows)

    def _report_unread(self, name: str, failed: str, rows: int) -> None:
        source, text = self._source, f"trim(c{self._at[name]}::VARCHAR)"
        title = source.names[self._at[name]]
        sql = (
            f"SELECT count(*), min({text}) FROM source WHERE upper({text}) NOT IN {_BLANKS} AND "
            f"{text} <> ? AND {failed}"
        )
        count, example = source.query(sql, title).fetchall()[0]
        cure = (
            f"Give its format with {option('date_format=')}."
            if name in ("start", "end")
            else f"Correct them, or choose another column with {option('columns=')}."
        )
        message = (
            f"{source.path} has {count:,} rows whose {title!r} cannot be read, such as "
            f"{str(example)[:60]!r}. {cure}"
        )
        if count > (0 if name == "count" else max(_MOST_UNREADABLE * rows, min(rows - 1, 1))):
            raise ValueError(message)
        if count:
            warnings.warn(f"{message} They are dropped.", RuntimeWarning, stacklevel=2)

    def _choose_days(self, by_day: dict[int, int], tally: Tally) -> list[int]:
        weekdays = self._rules.weekdays
        if not self._dated:
            if weekdays is not None:
                raise ValueError(
                    f"{self._source.path} has no dates, so {option('weekdays=')} cannot apply."
                )
            return list(by_day)
        least, tally.dates = _STRAY_SHARE * max(by_day.values(), default=0), set()
        for day, rows in by_day.items():
            if rows < least:
                tally.dropped["on a stray date"] += rows
            elif weekdays is not None and (day + 3) % 7 not in weekdays:  # 1970 began on a Thursday
                tally.dropped["on another weekday"] += rows
            else:
                tally.dates.add(day)
        return sorted(tally.dates)

    def _groups(self, days: list[int]) -> Iterator[tuple[NDArray[Any], ...]]:
        """Origins and destinations as positions or -1, slots, and the rows and trips of each."""
        source, zones = self._source, self._rules.zones
        chosen = f"day IN ({', '.join(map(str, days)) or 'NULL'})"
        each = "count" if "count" in self._at else "1"
        if "origin" in self._at:
            total = "sum(count)" if "count" in self._at else "count(*)"
            sql = (
                f"SELECT origin, destination, slot, count(*), {total} FROM trips WHERE {chosen} "
                "GROUP BY ALL"
            )
            origins, destinations, *rest = source.query(sql).fetchnumpy().values()
            yield self._positions(origins), self._positions(destinations), *map(_filled, rest)
            return
        if zones.outlines is None:
            raise ValueError(
                f"{source.path} has coordinates, which need zones with outlines. Use read_zones."
            )
        locate: Callable[..., NDArray[Any]] = Locator(zones.outlines)
        (rows,) = source.query("SELECT count(*) FROM trips").fetchall()[0]
        for first in range(0, rows, _POINTS_AT_ONCE):
            sql = (
                f"SELECT {', '.join(self._ends())}, slot, 1, {each} FROM trips WHERE rowid >= ? "
                f"AND rowid < ? AND {chosen}"
            )
            part = source.query(sql, first, first + _POINTS_AT_ONCE).fetchnumpy().values()
            x, y, to_x, to_y, *rest = (_filled(column, np.nan) for column in part)
            yield locate(x, y), locate(to_x, to_y), *rest

    def _positions(self, ids: Any) -> NDArray[np.intp]:
        zones = self._rules.zones.ids
        if self._numbered:
            known, order, given = np.sort(zones), np.argsort(zones), _filled(ids, np.nan)
            at = np.minimum(np.searchsorted(known, given), len(known) - 1)
            return np.where(known[at] == given, order[at], -1)
        places = {key(zone): place for place, zone in enumerate(zones)}
        texts = np.ma.filled(ids, "").tolist()
        found = {text: places.get(key(text), -1) for text in set(texts)}
        return np.array([found[text] for text in texts], np.intp)

    def _add(
        self, tally: Tally, origins: Any, destinations: Any, slots: Any, rows: Any, trips: Any
    ) -> None:
        inside = (origins >= 0) & (destinations >= 0)
        kept, outside = inside & (slots >= 0), inside & (slots < _BAD_COUNT)
        for reason, marks in (
            ("with an end outside the zones", ~inside),
            (
                f"not lasting over 0 and at most {self._rules.longest_minutes:g} minutes",
                inside & (slots < 0) & (slots > _BAD_COUNT),
            ),
            ("without a count", inside & (slots == _BAD_COUNT)),
            ("starting outside the hours", outside),
        ):
            tally.dropped[reason] += int(rows[marks].sum())
        tally.kept += int(rows[kept].sum())
        tally.hours.update(np.flatnonzero(np.bincount(-4 - slots[outside])).tolist())
        stages, levels = np.divmod(slots[kept], self._levels)
        cells = (
            stages * len(self._rules.zones) + origins[kept],
            destinations[kept] * self._levels + levels,
        )
        tally.counts += sp.csr_array(
            (trips[kept].astype(np.float64), cells), shape=tally.counts.shape
        )


def _filled(column: Any, blank: float = 0) -> NDArray[Any]:
    if not np.ma.is_masked(column):
        return np.asarray(column)
    return np.asarray(column.astype(np.float64).filled(blank))

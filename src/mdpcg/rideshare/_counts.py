"""Read a table of trip counts by start time, origin and destination."""

import csv
import io
import re
from collections.abc import Iterator, Sequence

import numpy as np

from mdpcg._archive import StrPath
from mdpcg._checks import Floats
from mdpcg._text import read_ascii_data
from mdpcg.rideshare._zones import Zones

COLUMNS = ("start", "origin", "destination", "trips")
_MOST_BYTES = 64 * 2**20
_TITLE_LINES = 20
_TIME = re.compile(r"(\d{1,2})[:.](\d\d)(?::00)?\s*(?:([ap])\.?m\.?)?", re.IGNORECASE)


def read_counts(path: StrPath, zones: Zones, times: Sequence[str]) -> Floats:
    """Counts of shape ``(stages, origin, destination)``. Repeated rows add up."""
    stages = {time: stage for stage, time in enumerate(times)}
    places: dict[object, int] = {zone: place for place, zone in enumerate(zones.ids)}
    trips = np.zeros((len(times), len(zones), len(zones)))
    for line, (start, origin, destination, count) in _records(path):
        try:
            trips[_stage(start, stages), _zone(origin, places), _zone(destination, places)] += (
                _count(count)
            )
        except ValueError as error:
            raise ValueError(f"{path}, line {line}: {error}") from None
    if empty := [time for time, stage in zip(times, trips, strict=True) if not stage.any()]:
        raise ValueError(
            f"{path} has no trips that start at {', '.join(empty)}, but every stage needs some. "
            "Check that the file is complete."
        )
    return trips


def _header(lines: Sequence[str]) -> tuple[int, str, list[str]] | None:
    """The header's line number, its separator and its plain names."""
    for number, line in enumerate(lines, 1):
        for separator in ",;\t|":
            cells = next(
                csv.reader([line[:10_000]], delimiter=separator, skipinitialspace=True), []
            )
            names = [re.sub("[^a-z0-9]", "", cell.lower()) for cell in cells]
            if all(names.count(column) == 1 for column in COLUMNS):
                return number, separator, names
    return None


def _records(path: StrPath) -> Iterator[tuple[int, list[str]]]:
    content = read_ascii_data(path, _MOST_BYTES, "It must hold counts, not trips.")
    text = io.StringIO(content, newline=None)
    header = _header([text.readline() for _ in range(_TITLE_LINES)])
    if header is None:
        raise ValueError(
            f"{path} has no header with the columns {', '.join(COLUMNS)}, once each, in its first "
            f"{_TITLE_LINES} lines. It must be a CSV file with rows such as 09:00,4,13,7."
        )
    skipped, separator, names = header
    text.seek(0)
    for _ in range(skipped):
        text.readline()
    rows = csv.reader(text, delimiter=separator, skipinitialspace=True, strict=True)
    positions = [names.index(column) for column in COLUMNS]
    try:
        for row in rows:
            cells = [cell.strip() for cell in row] + [""] * len(names)
            if any(cells[len(names) :]):
                raise csv.Error("it has more values than the header has columns")
            if any(cells):
                yield skipped + rows.line_num, [cells[position] for position in positions]
    except csv.Error as error:
        raise ValueError(f"{path}, line {skipped + rows.line_num}: {error}.") from None


def _stage(text: str, stages: dict[str, int]) -> int:
    if match := _TIME.fullmatch(text):
        hour, half = int(match[1]), (match[3] or "").lower()
        hour = hour % 12 + 12 * (half == "p") if half else hour
        if (time := f"{hour:02}:{match[2]}") in stages:
            return stages[time]
    raise ValueError(f"start is {text!r}, but must be one of {', '.join(stages)}.")


def _number(text: str) -> float | None:
    """A number that is not negative, with a decimal point or comma and perhaps an exponent."""
    if re.fullmatch(r"\+?\d{1,15}([.,]\d*)?([eE][+-]?\d\d?)?", text):
        return float(text.replace(",", "."))
    return None


def _zone(text: str, places: dict[object, int]) -> int:
    if (zone := _number(text)) not in places:
        raise ValueError(
            f"{text!r} is not the id of one of the model's {len(places)} zones. Drop the row."
        )
    return places[zone]


def _count(text: str) -> float:
    if re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", text):
        raise ValueError(
            f"trips is {text!r}, which could be thousands or a fraction. Save the numbers without "
            "a thousands separator."
        )
    if (count := _number(text)) is None:
        raise ValueError(f"trips is {text!r}, but must be a number that is not negative.")
    return count

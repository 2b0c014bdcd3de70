"""Read the TNTP format of the Transportation Networks for Research collection."""

from __future__ import annotations

import re
import statistics
import warnings

import numpy as np

from mdpcg._base import checks
from mdpcg._io.tables.text import LINE_END, at_line, read_text
from mdpcg._io.writing import StrPath
from mdpcg.costs._kinds import BPR, LARGEST_EXPONENT
from mdpcg.routing._graph import Graph, Trips
from mdpcg.routing._roads import Roads

_MOST_BYTES = 64 * 2**20
_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_TAG = re.compile(r"<([^>]*)>(.*)")
_ORIGIN = re.compile(r"origin\s*([^\s:;]*)[\s;]*(.*)", re.IGNORECASE)
_COLUMNS = ("init_node", "term_node", "capacity", "length", "free_flow_time", "b", "power")
_TOLL_COLUMN = 8


def read_tntp(net: StrPath, trips: StrPath) -> Roads:
    """Read a road network and its demand.

    Args:
        net: The ``*_net.tntp`` file. Each link needs its first seven columns: the two nodes, the
            capacity, the length, the free-flow time, b and the power. Lengths and tolls are charged
            only if the file has a ``<DISTANCE FACTOR>`` or a ``<TOLL FACTOR>``.
        trips: The ``*_trips.tntp`` file. Trips within one zone use no link.

    Raises:
        ValueError: For a malformed line, which is named by its number; for a file that holds less
            than its header says; and for demand that has no route.
    """
    network, demand = _File(net), _File(trips)
    tails, heads, capacity, length, time, b, power, toll = np.array(_links(network)).T
    extra = length * network.tag("DISTANCE FACTOR", 0) + toll * network.tag("TOLL FACTOR", 0)
    entries = np.array(_demand(demand, network))
    origins, destinations, volumes = entries.T
    graph = Graph(
        tails.astype(np.int64),
        heads.astype(np.int64),
        int(network.tag("FIRST THRU NODE", 1)),
        Trips(origins.astype(np.int64), destinations.astype(np.int64), volumes),
    )
    return Roads(graph, BPR(time, np.where(capacity > 0, capacity, 1), b, power), extra)


class _File:
    """A file's header tags, and its other lines without their comments."""

    def __init__(self, path: StrPath) -> None:
        self.path, self.lines = path, list[tuple[int, str]]()
        self._tags: dict[str, tuple[int, str]] = {}
        text = read_text(path, _MOST_BYTES, "No network that can be solved is so large.")
        for number, whole in enumerate(LINE_END.split(text), 1):
            line = re.split("[~#]", whole, maxsplit=1)[0].replace("\ufeff", "").strip()
            if tag := _TAG.match(line):
                name = " ".join(tag[1].upper().replace("THROUGH", "THRU").split())
                self._tags[name] = (number, tag[2].strip(" \t;"))
                if name == "END OF METADATA":  # drop a title, but nothing that may be data
                    self.lines = [kept for kept in self.lines if _is_data(kept[1])]
            elif line.strip("; \t"):
                self.lines.append((number, line))

    def tag(self, name: str, default: float) -> float:
        line, text = self._tags.get(name, (0, ""))
        with at_line(self.path, line):
            return _amount(f"<{name}>", text) if line else default


def _is_data(line: str) -> bool:
    return bool(_ORIGIN.match(line) or _NUMBER.fullmatch(re.split(r"[\s:]", line)[0]))


def _links(file: _File) -> list[tuple[float, ...]]:
    tolled = file.tag("TOLL FACTOR", 0) > 0
    links, rows = [], [line.rstrip("; \t").split() for _, line in file.lines]
    usual = statistics.mode(map(len, rows)) if rows else 0
    for position, ((number, line), cells) in enumerate(zip(file.lines, rows, strict=True)):
        with at_line(file.path, number):
            if _ORIGIN.match(line):
                raise ValueError("this is a trips file. Pass the network first, then the trips.")
            if position == 0 and re.match("(init|tail|from)[ _a-z]*\\s", line, re.IGNORECASE):
                continue
            links.append(_link(cells, tolled))
            # A field that is lost or split would shift the others into the wrong columns.
            if len(cells) != usual:
                raise ValueError(f"it has {len(cells)} fields, but the other links have {usual}.")
    if doubtful := [link for link in links if link[2] == 0 and link[5] * link[6] > 0]:
        warnings.warn(
            f"{file.path} has {len(doubtful)} links with neither capacity nor free-flow time, "
            f"such as {doubtful[0][0]} to {doubtful[0][1]}. They are read as free. If they are "
            "closed, remove them.",
            RuntimeWarning,
            stacklevel=3,
        )
    stated = file.tag("NUMBER OF LINKS", len(links))
    if not links or stated != len(links):
        raise ValueError(
            f"{file.path} has {len(links)} links, but <NUMBER OF LINKS> is {stated:.0f}. Check "
            "that the file is complete, or correct that line."
            if stated
            else f"{file.path} has no links. Check that it is a TNTP network file."
        )
    return links


def _link(cells: list[str], tolled: bool) -> tuple[float, ...]:
    names = (*_COLUMNS, "speed", "toll") if tolled else _COLUMNS
    if len(cells) < len(names):
        raise ValueError(
            f"it has {len(cells)} fields, but a link needs {', '.join(names)}, with spaces or tabs "
            "between them."
        )
    if any(";" in cell for cell in cells):
        raise ValueError("more follows a semicolon, but each link needs a line of its own.")
    tail, head = (_node(_COLUMNS[i], cells[i]) for i in (0, 1))
    capacity, length, time, b, power = map(_amount, _COLUMNS[2:], cells[2:])
    if capacity < 1 / checks.LARGEST_VALUE:
        if b * power > 0 and time > 0:
            raise ValueError("the capacity is 0, but must be positive. To close a link, remove it.")
        capacity = 0
    if power > LARGEST_EXPONENT:
        raise ValueError(f"the power is {power:g}, but the limit is {LARGEST_EXPONENT}.")
    toll = _amount("toll", cells[_TOLL_COLUMN]) if tolled else 0
    return tail, head, capacity, length, time, b, power, toll


def _demand(file: _File, network: _File) -> list[tuple[int, int, float]]:
    last_zone = min(each.tag("NUMBER OF ZONES", np.inf) for each in (file, network))
    volumes: dict[tuple[int, int], float] = {}
    origin = None
    for number, line in file.lines:
        with at_line(file.path, number):
            start = _ORIGIN.match(line)
            if start:
                origin = _node("the origin", start[1], last_zone)
            for destination, volume in _entries(start[2] if start else line):
                if origin is None:
                    raise ValueError("demand comes before the first 'Origin' line. Add one.")
                pair = (origin, _node("the destination", destination, last_zone))
                if pair in volumes:
                    raise ValueError(f"the demand from {pair[0]} to {pair[1]} is given twice.")
                volumes[pair] = _amount("the demand", volume)
    moving = [(*pair, volume) for pair, volume in volumes.items() if volume and pair[0] != pair[1]]
    if not moving:
        raise ValueError(f"{file.path} has no trips between zones. Check that it is a trips file.")
    _compare_total(file, sum(volumes.values()), sum(volume for *_, volume in moving))
    return moving


def _entries(text: str) -> list[tuple[str, str]]:
    words = text.replace(":", " : ").replace(";", " ").split()
    if len(words) % 3 or any(word != ":" for word in words[1::3]):
        raise ValueError(
            f"{text[:60]!r} is neither 'Origin 1' nor a run of entries such as '2 : 100.0;'."
        )
    return list(zip(words[::3], words[2::3], strict=True))


def _compare_total(file: _File, total: float, between_zones: float) -> None:
    """Headers are rounded, and some leave out the trips within zones."""
    stated = file.tag("TOTAL OD FLOW", 0)
    slack = 1e-5 * stated + (0.5 if stated % 1 == 0 else 0.05)
    finding = f"{file.path} holds {total:.10g} trips, but <TOTAL OD FLOW> is {stated:.10g}."
    if total < stated - slack:
        raise ValueError(f"{finding} Check that the file is complete, or correct that line.")
    if stated > 0 and between_zones > stated + slack:
        warnings.warn(f"{finding} All of them are used.", RuntimeWarning, stacklevel=4)


def _amount(name: str, text: str) -> float:
    if not _NUMBER.fullmatch(text):
        raise ValueError(f"{name} is {text[:40]!r}, but must be a number such as 1234.5.")
    if not 0 <= float(text) <= checks.LARGEST_VALUE:
        raise ValueError(f"{name} is {text[:40]}, but must lie from 0 to {checks.LARGEST_VALUE:g}.")
    return float(text)


def _node(name: str, text: str, last: float = np.inf) -> int:
    value = _amount(name, text)
    if value % 1 or value > 2**53:
        raise ValueError(f"{name} is {text[:40]}, but must be a node's whole number.")
    if value > last:
        raise ValueError(f"{name} is {text}, but <NUMBER OF ZONES> is {last:.0f}. Correct either.")
    return int(value)

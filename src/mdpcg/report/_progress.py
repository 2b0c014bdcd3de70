"""The page of a daily learner's progress. It is plain SVG, since `mdpcg learn` needs no extra."""

from __future__ import annotations

import html
import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mdpcg._base.checks import Floats
from mdpcg._io.writing import replacing

_PLACES, _LISTED = 6, 15  # that get charts, and rows in the table
_WIDTH, _HEIGHT, _LEFT, _BOTTOM, _MARGIN = 440, 170, 48, 34, 10
_BLUE, _ORANGE, _GREY = "#0072b2", "#d55e00", "#666"
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #222; max-width: 960px; margin: auto; padding: 16px; }
h1 { font-size: 20px; } h2 { font-size: 18px; margin-top: 26px; } h3 { font-size: 15px; margin: 14px 0 0; }
.pair { display: grid; gap: 0 16px; grid-template-columns: repeat(auto-fit, minmax(min(100%, 340px), 1fr)); }
figure { margin: 0; } figcaption { font-size: 13px; color: #555; } svg text { font-size: 12px; fill: #555; }
.warning { background: #fff4e0; border-left: 4px solid #e69f00; padding: 8px 12px; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: 4px 8px; border-bottom: 1px solid #e2e5e8; text-align: right; }
th:first-child, td:first-child { text-align: left; }
"""  # noqa: E501


class Progress(NamedTuple):
    """Arrays are by time and zone, and the two histories by day before that."""

    names: Sequence[str]
    times: Sequence[str]
    days: Sequence[str]
    caps: Floats
    counts: Floats
    posted: Floats
    tolls: Floats
    estimates: dict[str, Floats]
    warnings: Sequence[str]


def write_progress(path: Path, seen: Progress) -> None:
    excess = seen.counts - seen.caps
    counted = np.isfinite(excess).any(axis=(1, 2))
    over = np.where(counted, np.fmax(excess, 0).sum(axis=(1, 2)), np.nan)
    weight = np.fmax(excess, 0).mean(axis=0)
    order = np.lexsort((-weight.ravel(), -seen.estimates["estimate"].ravel(), -seen.tolls.ravel()))
    cells = [divmod(int(i), len(seen.names)) for i in order if seen.caps.flat[i] < np.inf]
    day = f"day {len(seen.days)}" + (f" ({seen.days[-1]})" if seen.days[-1] else "")
    parts = [
        f"<h1>Learning tolls: {html.escape(day)}</h1>",
        f"<p>{np.count_nonzero(excess[-1] > 0)} of {np.isfinite(excess[-1]).sum()} counts were "
        f"over their caps. Tomorrow {np.count_nonzero(seen.tolls)} zones and times have a toll, "
        f"of at most {seen.tolls.max():.2f}. Counts vary by chance, so even the right tolls leave "
        "about half of the tolled ones a little over.</p>",
        *(f'<p class="warning">{html.escape(text)}</p>' for text in seen.warnings),
        _pair(
            _chart("Drivers over the caps, in all", over, _BLUE),
            _chart("The highest toll posted", seen.posted.max(axis=(1, 2)), _ORANGE),
        ),
        "<h2>Where the tolls are highest</h2>",
        *(_place(seen, cell) for cell in cells[:_PLACES]),
        "<h2>Tomorrow's highest tolls</h2>",
        _table(seen, cells[:_LISTED]),
    ]
    page = (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<link rel="icon" href="data:,"><title>Learning tolls</title><style>{_STYLE}</style>'
        f"</head><body>\n{chr(10).join(parts)}\n</body></html>\n"
    )
    with replacing(path) as file:
        file.write(page.encode("utf-8", "replace"))


def _pair(*charts: str) -> str:
    return f'<div class="pair">{"".join(charts)}</div>'


def _place(seen: Progress, cell: tuple[int, int]) -> str:
    stage, zone = cell
    cap, estimate = seen.caps[cell], seen.estimates["estimate"][cell]
    return f"<h3>{html.escape(f'{seen.names[zone]} at {seen.times[stage]}')}</h3>" + _pair(
        _chart("Count, and the cap (dashed)", seen.counts[:, stage, zone], _BLUE, cap, False),
        _chart(
            "Toll, and today's estimate (dashed)", seen.posted[:, stage, zone], _ORANGE, estimate
        ),
    )


def _table(seen: Progress, cells: list[tuple[int, int]]) -> str:
    columns = {
        "cap": seen.caps,
        "last count": seen.counts[-1],
        "toll": seen.tolls,
        **seen.estimates,
    }
    rows = [
        f"<tr><td>{html.escape(seen.names[zone])}</td><td>{html.escape(seen.times[stage])}</td>"
        + "".join(
            f"<td>{value:,.2f}</td>" if math.isfinite(value := column[stage, zone]) else "<td></td>"
            for column in columns.values()
        )
        + "</tr>"
        for stage, zone in cells
    ]
    head = "".join(f"<th>{name}</th>" for name in ("zone", "time", *columns))
    bars = "<p>Low and high hold the least toll with a chance of about 90%.</p>" * (
        "low" in columns
    )
    return f"<table><tr>{head}</tr>{''.join(rows)}</table>{bars}"


def _chart(
    title: str, values: Floats, colour: str, level: float = math.nan, from_zero: bool = True
) -> str:
    """A line by day, with gaps where a value is NaN."""
    shown = np.append(values, [level, 0 if from_zero else math.nan])
    shown = shown[np.isfinite(shown)]
    ticks = _ticks(float(shown.min()), float(shown.max()))
    right, floor = _WIDTH - _MARGIN, _HEIGHT - _BOTTOM

    def x(day: float) -> float:
        return round(_LEFT + (right - _LEFT) * (day - 0.5) / values.size, 1)

    def y(value: float) -> float:
        return round(floor - (floor - _MARGIN) * (value - ticks[0]) / (ticks[-1] - ticks[0]), 1)

    def rule(value: float, style: str) -> str:
        return f'<path d="M{_LEFT} {y(value)}H{right}" {style}/>'

    marks = [
        rule(tick, 'stroke="#e2e5e8"')
        + f'<text x="{_LEFT - 6}" y="{y(tick) + 4}" text-anchor="end">{tick:,.6g}</text>'
        for tick in ticks
    ]
    days = [day for day in _ticks(1, values.size) if 1 <= day <= values.size and day % 1 == 0]
    marks += [f'<text x="{x(d)}" y="{floor + 16}" text-anchor="middle">{d:g}</text>' for d in days]
    marks.append(f'<text x="{right}" y="{_HEIGHT - 4}" text-anchor="end">day</text>')
    if math.isfinite(level):
        marks.append(rule(level, f'stroke="{_GREY}" stroke-dasharray="5 4"'))
    line, joined = [], False
    for day, value in enumerate(values.tolist(), 1):
        if math.isfinite(value):
            line.append(f"{'L' if joined else 'M'}{x(day)} {y(value)}")
            marks.append(f'<circle cx="{x(day)}" cy="{y(value)}" r="2.2" fill="{colour}"/>')
        joined = math.isfinite(value)
    marks.append(f'<path d="{"".join(line)}" fill="none" stroke="{colour}" stroke-width="1.5"/>')
    return (
        f'<figure><figcaption>{title}</figcaption><svg role="img" aria-label="{title}" '
        f'viewBox="0 0 {_WIDTH} {_HEIGHT}">{"".join(marks)}</svg></figure>'
    )


def _ticks(low: float, high: float) -> list[float]:
    """Round numbers, of which the first and the last enclose the range."""
    rough = (high - low if high - low > 1e-4 * abs(high) + 1e-9 else 1) / 4
    unit = 10.0 ** math.floor(math.log10(rough))
    step = unit * next(each for each in (1, 2, 5, 10) if each * unit >= rough)
    first = math.floor(low / step)
    return [step * i for i in range(first, max(math.ceil(high / step), first + 1) + 1)]

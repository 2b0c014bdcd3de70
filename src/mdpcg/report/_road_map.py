"""A map of assigned traffic. It is plain SVG, since `mdpcg assign` needs no extra."""

from __future__ import annotations

import html
from pathlib import Path

import numpy as np

from mdpcg._base.checks import Floats
from mdpcg._io.writing import replacing
from mdpcg._model.labels import Table

_SIDE, _MARGIN, _WIDEST, _THINNEST = 1000, 12, 7, 0.3  # in the units of the drawing
_BUSY, _EMPTY, _TOLLED = "#0072b2", "#b8bec4", "#d55e00"
_PAGE = """<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,"><title>{title}</title>
<style>
body {{ font: 15px/1.45 system-ui, sans-serif; color: #222; margin: 16px; }}
h1 {{ font-size: 20px; margin: 0; }} path:hover {{ stroke: #000; }}
#view {{ overflow: auto; height: 80vh; border: 1px solid #e2e5e8; }}
svg {{ display: block; margin: auto; height: 100%; }}
</style></head><body><h1>{title}</h1>
<p>{lead} <label>Zoom <input type="range" min="100" max="1000" value="100"
oninput="document.querySelector('svg').style.height = this.value + '%'"></label></p>
<div id="view"><svg role="img" aria-label="The traffic on each link" viewBox="0 0 {width:.0f} {height:.0f}"
fill="none" stroke-linecap="round">
{links}
</svg></div></body></html>
"""  # noqa: E501


def write_map(path: Path, name: str, ends: Floats, table: Table, relative_gap: float) -> None:
    """`ends` is by tail or head, link and coordinate. Links without coordinates are left out."""
    shown = np.flatnonzero(np.isfinite(ends).all(axis=(0, 2)))
    flows, tolls = table["flow"], table["toll"]
    tails, heads = _projected(ends[:, shown])
    way = heads - tails
    lengths = np.hypot(*way.T)
    widest = min(_WIDEST, max(np.median(lengths) / 2.5, 2)) if shown.size else _WIDEST
    widths = np.maximum(widest * flows[shown] / (flows.max() or 1), _THINNEST)
    # Each direction lies to its own right.
    aside = way[:, ::-1] * [-1, 1] * (widths / 2 / np.where(lengths > 0, lengths, 1))[:, None]
    marks = []
    for i in np.lexsort((widths, tolls[shown] > 0)):
        link, (x, y), (dx, dy) = shown[i], tails[i] + aside[i], way[i]
        colour = _TOLLED if tolls[link] > 0 else _BUSY if flows[link] > 0 else _EMPTY
        label = (
            f"{table['from'][link]} to {table['to'][link]}: flow {flows[link]:,.0f}, cost "
            f"{table['cost'][link]:.4g}" + f", toll {tolls[link]:.4g}" * bool(tolls[link] > 0)
        )
        marks.append(
            f'<path d="M{x:.1f} {y:.1f}l{dx:.1f} {dy:.1f}" stroke="{colour}" '
            f'stroke-width="{widths[i]:.2f}"><title>{html.escape(label)}</title></path>'
        )
    lead = (
        f"Width shows the traffic, up to {flows.max():,.0f} cars."
        + " Tolled links are orange." * bool(tolls.any())
        + f" {flows.size - shown.size} links lack coordinates." * (shown.size < flows.size)
        + f" The relative gap is {relative_gap:.2g}. Point at a link for its figures."
    )
    width, height = np.vstack([tails, heads]).max(axis=0, initial=_MARGIN) + _MARGIN
    title, links = html.escape(f"Traffic on {name}"), "\n".join(marks)
    with replacing(path) as file:
        page = _PAGE.format(title=title, lead=lead, width=width, height=height, links=links)
        file.write(page.encode("utf-8", "replace"))


def _projected(ends: Floats) -> Floats:
    """With north up. A small area within the range of degrees is taken to be in degrees."""
    if not ends.size:
        return ends
    low, high = ends.min(axis=(0, 1)), ends.max(axis=(0, 1))
    in_degrees = (np.abs([low, high]) <= [180, 90]).all() and (high - low).max() < 10
    stretch = np.array([np.cos(np.radians(low[1] + high[1]) / 2) if in_degrees else 1, -1])
    points = (ends - [low[0], high[1]]) * stretch
    return np.asarray(_MARGIN + points * _SIDE / (points.max() or 1))

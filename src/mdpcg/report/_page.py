"""The report: one HTML file, with Plotly inside it, that needs no network."""

from __future__ import annotations

import html
import json
import re
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np
from plotly.offline import get_plotlyjs

from mdpcg._io.writing import replacing
from mdpcg.report._comparison import Comparison, signed
from mdpcg.report._exports import geometry

_BUSIEST = 5


def write_page(path: Path, result: Comparison, title: str) -> None:
    fields = {
        "title": html.escape(title),
        "figures": "".join(
            f"<div><b>{html.escape(value)}</b><span>{html.escape(label)}</span></div>"
            for label, value in _headlines(result)
        ),
        # No < may appear, or a zone's name could end the script.
        "data": json.dumps(_data(result), separators=(",", ":")).replace("<", "\\u003c"),
        "plotly": get_plotlyjs(),
    }
    template = resources.files(__package__).joinpath("page.html").read_text("utf-8")
    with replacing(path) as file:
        file.write(
            re.sub(r"@@(\w+)@@", lambda mark: fields[mark[1]], template).encode("utf-8", "replace")
        )


def _headlines(result: Comparison) -> list[tuple[str, str]]:
    money, who = ("$", "driver") if result.places.city else ("", "player")
    lines = [
        (
            f"most {'idle ' * bool(money)}{who}s in one place, untolled",
            f"{result.before.max():,.1f}",
        )
    ]
    if result.best is not None:
        before, after = result.gains
        lines += [
            ("highest toll", f"{money}{result.tolls.max():,.2f}"),
            ("revenue", f"{money}{result.revenue:,.0f}"),
            (f"earnings a {who}, before paying tolls", signed(before, money)),
            ("after paying them", signed(after, money)),
            (f"{who}s over a cap", f"{result.best.violation:.1e}"),
        ]
    return [*lines, (f"certified gap ({result.final.status})", f"{money}{result.final.gap:.1e}")]


def _data(result: Comparison) -> dict[str, Any]:
    """Plotly reads tags in its texts, so names are escaped for it too."""
    places, zones = result.places, result.places.city and result.places.city.zones
    busiest = result.busiest(_BUSIEST)
    data: dict[str, Any] = {
        "what": "Idle drivers" if zones else "Mass",
        "names": [html.escape(name, quote=False) for name in places.names],
        "times": places.times,
        "busiest": busiest,
        "before": result.before.round(3).tolist(),
    }
    if result.caps is not None:
        caps = np.where(result.caps < np.inf, result.caps, np.array(None))
        data |= {"after": result.after.round(3).tolist(), "tolls": result.tolls.round(3).tolist()}
        data["caps"] = caps[:, busiest].T.tolist()
    if zones:
        data |= {"lat": zones.latitudes.tolist(), "lon": zones.longitudes.tolist()}
    if zones and zones.outlines:
        # Plotly takes a ring that runs the other way for all the world outside it.
        shapes = (geometry(zones, i, decimals=4, clockwise=True) for i in range(len(zones)))
        features = [
            {"type": "Feature", "id": str(i), "geometry": s}
            for i, s in enumerate(shapes)
            if s["coordinates"]
        ]
        data["outlines"] = {"type": "FeatureCollection", "features": features}
    return data

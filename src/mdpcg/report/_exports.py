"""The files that the command writes: tables for spreadsheets, and GeoJSON for maps."""

from __future__ import annotations

import csv
import io
import json
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mdpcg._base.checks import Floats
from mdpcg._io.writing import StrPath, replacing
from mdpcg.report._comparison import Comparison, Places
from mdpcg.rideshare import Zones


def write_csv(path: StrPath, header: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
    """With the byte-order mark by which spreadsheets know UTF-8."""
    with replacing(path) as file:
        text = io.TextIOWrapper(file, "utf-8-sig", errors="replace", newline="")
        writer = csv.writer(text)
        writer.writerow(header)
        writer.writerows([_cell(value) for value in row] for row in rows)
        text.detach()


def _cell(value: object) -> object:
    if isinstance(value, float):
        return f"{value:.6f}" if np.isfinite(value) else ""
    is_formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if is_formula else value


def write_schedule(path: Path, result: Comparison) -> None:
    places = result.places
    what = "idle" if places.city else "mass"
    columns = {what: result.before}
    if result.caps is not None:
        columns = {
            "cap": result.caps,
            "toll": result.tolls,
            f"{what}_before": result.before,
            f"{what}_after": result.after,
        }
    write_csv(
        path,
        ["zone", "name", "time", *columns],
        (
            [
                places.ids[i],
                places.names[i],
                places.times[t],
                *(float(c[t, i]) for c in columns.values()),
            ]
            for t, i in np.ndindex(result.before.shape)
        ),
    )


def write_flows(path: Path, result: Comparison) -> None:
    places, flows = result.places, {"flow": result.free.flow}
    if result.best is not None:
        flows = {"flow_before": result.free.flow, "flow_after": result.final.flow}
    labels = list(_pair_labels(places))
    stages = np.stack(list(flows.values()), axis=-1).reshape(len(places.times), len(labels), -1)
    write_csv(
        path,
        ["time", "zone", "name", "action", "to_zone", "stages_left", *flows],
        (
            [time, *label, *amounts]
            for time, stage in zip(places.times, stages, strict=True)
            for label, amounts in zip(labels, stage.tolist(), strict=True)
        ),
    )


def _pair_labels(places: Places) -> Iterator[tuple[object, ...]]:
    if places.city is None:
        taken, names = np.zeros(len(places.ids), int), places.game.action_names
        for pair, state in enumerate(places.game.pair_states.tolist()):
            action = names[pair % len(names)] if names else int(taken[state])
            yield state, places.names[state], action, "", ""
            taken[state] += 1
        return
    zones = list(zip(places.ids, places.names, strict=True))
    yield from ((*zone, "pick up", "", "") for zone in zones)
    for zone, near in zip(zones, places.city.zones.neighbors, strict=True):
        yield from ((*zone, "move", other, "") for other in near)
    for level in range(1, places.city.parameters.levels):
        yield from ((*zone, "carry a rider here", "", level) for zone in zones)


def write_geojson(path: Path, result: Comparison, zones: Zones) -> None:
    features = [
        {
            "type": "Feature",
            "geometry": geometry(zones, i, decimals=6, clockwise=False),
            "properties": {
                "zone": zones.ids[i],
                "name": zones.names[i],
                "largest_toll": round(float(tolls.max()), 6),
                "peak_before": round(float(result.before[:, i].max()), 6),
                "peak_after": round(float(result.after[:, i].max()), 6),
                **{
                    f"toll_{time}": round(float(toll), 6)
                    for time, toll in zip(result.places.times, tolls, strict=True)
                },
            },
        }
        for i, tolls in enumerate(result.tolls.T)
    ]
    with replacing(path) as file:
        file.write(json.dumps({"type": "FeatureCollection", "features": features}).encode())


def geometry(zones: Zones, i: int, *, decimals: int, clockwise: bool) -> dict[str, Any]:
    """A zone's outline, or its centroid. `clockwise` is the sense of outer rings."""
    if zones.outlines is None:
        return {"type": "Point", "coordinates": [zones.longitudes[i], zones.latitudes[i]]}
    polygons = []
    for outer, *holes in zones.outlines[i]:
        rings = [
            _wound(outer, decimals, clockwise),
            *(_wound(hole, decimals, not clockwise) for hole in holes),
        ]
        if rings[0]:
            polygons.append([ring for ring in rings if ring])
    return {"type": "MultiPolygon", "coordinates": polygons}


def _wound(ring: Floats, decimals: int, clockwise: bool) -> list[list[float]]:
    """Empty if rounding leaves it next to no area."""
    points = ring.round(decimals)
    points = points[np.append(True, np.diff(points, axis=0).any(axis=1))]
    x, y = (points - points[0]).T
    area = (x[:-1] @ y[1:] - x[1:] @ y[:-1]) / 2
    if abs(area) < 5 * 100.0**-decimals:
        return []
    wound: list[list[float]] = points[:: -1 if (area > 0) == clockwise else 1].tolist()
    return wound

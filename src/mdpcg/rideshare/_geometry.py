"""What follows from the zones' polygons: centroids, neighbours, and the zone that holds a point."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray

from mdpcg._base.checks import Floats
from mdpcg.rideshare._zones import Outline

_NEAR_METRES, _SHARED_METRES = 1, 50


def outline_of(shape: Any) -> Outline:
    return tuple(
        tuple(shapely.get_coordinates(ring) for ring in shapely.get_rings(polygon))
        for polygon in shapely.get_parts(shape)
    )


def merged(shapes: Sequence[Any]) -> Any:
    """One valid multipolygon, without the lines and points that mending may leave."""
    parts = shapely.get_parts(shapely.get_parts(shapely.make_valid(shapes)))
    return shapely.union_all([part for part in parts if part.geom_type == "Polygon"])


def projected(shapes: Any, source: Any, target: Any) -> Any:
    import pyproj  # noqa: PLC0415 - slow to import, and trips need none

    transform = pyproj.Transformer.from_crs(source, target, always_xy=True).transform
    return shapely.transform(shapes, lambda points: np.column_stack(transform(*points.T)))


def neighbors(shapes: Sequence[Any]) -> list[list[int]]:
    """Two zones are neighbours if 50 m of each one's boundary lies within 1 m of the other."""
    west, south, east, north = shapely.total_bounds(shapes)
    local = f"+proj=aeqd +lon_0={(west + east) / 2} +lat_0={(south + north) / 2} +datum=WGS84"
    flat = projected(np.array(shapes), "EPSG:4326", local)
    grown, edges = shapely.buffer(flat, _NEAR_METRES, quad_segs=2), shapely.boundary(flat)
    own, other = shapely.STRtree(flat).query(grown, predicate="intersects")
    pairs = [(a, b) for a, b in zip(own.tolist(), other.tolist(), strict=True) if a != b]
    touching = {
        (a, b)
        for a, b in pairs
        if shapely.clip_by_rect(edges[a], *grown[b].bounds).intersection(grown[b]).length
        >= _SHARED_METRES
    }
    found: list[list[int]] = [[] for _ in shapes]
    for a, b in sorted(touching):
        if (b, a) in touching:
            found[a].append(b)
    return found


class Locator:
    """Gives the position of the first zone that covers each point, or -1."""

    def __init__(self, outlines: Sequence[Outline]) -> None:
        self._polygons = [
            (place, shapely.Polygon(rings[0], rings[1:]))
            for place, outline in enumerate(outlines)
            for rings in outline
        ]
        shapely.prepare([polygon for _, polygon in self._polygons])

    def __call__(self, longitudes: Floats, latitudes: Floats) -> NDArray[np.intp]:
        order = np.argsort(longitudes)
        x, y, found = longitudes[order], latitudes[order], np.full(order.size, -1)
        for place, polygon in reversed(self._polygons):
            west, south, east, north = polygon.bounds
            first, end = np.searchsorted(x, west), np.searchsorted(x, east, side="right")
            near = first + np.flatnonzero((y[first:end] >= south) & (y[first:end] <= north))
            found[order[near[shapely.intersects_xy(polygon, x[near], y[near])]]] = place
        return found

"""The zones of a city."""

from __future__ import annotations

from collections.abc import Iterable, Sized
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mdpcg._base import checks
from mdpcg._base.checks import Floats

_EARTH_RADIUS_MILES = 3958.8
KM_IN_A_MILE = 1.609344
MOST_ZONES = 5000

ZoneId = int | str
Outline = tuple[tuple[Floats, ...], ...]


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Zones:
    """Where drivers can be. Arrays over zones follow the order of `ids`.

    Args:
        ids: A distinct number or text for each zone.
        latitudes: Of the centroids, in degrees.
        longitudes: Likewise.
        neighbors: For each zone, the ids of the zones that a driver can move to from it.
        names: For people to read. The ids by default.
        outlines: For maps, and for trips with coordinates. Each zone has a list of polygons,
            and each of those a list of rings of (longitude, latitude), the outer one first.
    """

    ids: tuple[ZoneId, ...]
    latitudes: Floats
    longitudes: Floats
    neighbors: tuple[tuple[ZoneId, ...], ...]
    names: tuple[str, ...]
    outlines: tuple[Outline, ...] | None

    def __init__(
        self,
        ids: Iterable[ZoneId],
        latitudes: ArrayLike,
        longitudes: ArrayLike,
        neighbors: Iterable[Iterable[ZoneId]],
        *,
        names: Iterable[str] | None = None,
        outlines: Iterable[Iterable[Iterable[ArrayLike]]] | None = None,
    ) -> None:
        ids = _plain(ids)
        if not ids:
            raise ValueError("ids is empty, but a city needs at least one zone.")
        checks.require_at_most("The number of zones", len(ids), MOST_ZONES, "Merge some.")
        columns: dict[str, Sized] = {
            "latitudes": _degrees("latitudes", latitudes, 90),
            "longitudes": _degrees("longitudes", longitudes, 180),
            "neighbors": tuple(tuple(dict.fromkeys(_plain(near))) for near in neighbors),
            "names": tuple(str(name) for name in (ids if names is None else names)),
        }
        if outlines is not None:
            columns["outlines"] = tuple(
                tuple(tuple(map(_ring, rings)) for rings in own) for own in outlines
            )
        object.__setattr__(self, "ids", ids)
        object.__setattr__(self, "outlines", None)
        for name, column in columns.items():
            if len(column) != len(ids):
                raise ValueError(f"{name} has {len(column)} entries, but there are {len(ids)} ids.")
            object.__setattr__(self, name, column)
        known = set(ids)
        if len(known) < len(ids):
            repeated = next(zone for zone in ids if ids.count(zone) > 1)
            raise ValueError(f"ids holds {repeated!r} twice, but each zone needs its own id.")
        for i, near in enumerate(self.neighbors):
            for other in near:
                if other == ids[i] or other not in known:
                    raise ValueError(
                        f"neighbors[{i}] holds {other!r}, but a neighbour must be the id of "
                        "another zone."
                    )

    def __len__(self) -> int:
        return len(self.ids)

    def __repr__(self) -> str:
        return f"Zones({len(self)} zones)"


def _plain(ids: Iterable[ZoneId]) -> tuple[ZoneId, ...]:
    return tuple(zone.item() if isinstance(zone, np.generic) else zone for zone in ids)


def _ring(points: ArrayLike) -> Floats:
    ring = checks.floats("A ring of outlines", points)
    if ring.ndim != 2 or ring.shape[1] != 2 or len(ring) < 4:
        raise ValueError(f"A ring of outlines has shape {ring.shape}, but needs 4 or more points.")
    checks.require("A ring of outlines", ring, np.abs(ring) <= [180, 90], "it must be in degrees")
    return ring


def _degrees(name: str, values: ArrayLike, limit: int) -> Floats:
    array = checks.floats(name, values)
    if array.ndim != 1:
        raise ValueError(f"{name} has shape {array.shape}, but must hold one number for each zone.")
    checks.require(name, array, np.abs(array) <= limit, f"degrees lie from -{limit} to {limit}")
    return array


def miles_apart(x: Any, y: Any, to_x: Any, to_y: Any) -> Floats:
    """Great-circle distances, from longitudes and latitudes in degrees."""
    east, north, to_east, to_north = map(np.radians, (x, y, to_x, to_y))
    haversine = (
        np.sin((north - to_north) / 2) ** 2
        + np.cos(north) * np.cos(to_north) * np.sin((east - to_east) / 2) ** 2
    )
    miles: Floats = 2 * _EARTH_RADIUS_MILES * np.arcsin(np.sqrt(np.minimum(haversine, 1)))
    return miles


def miles_between(zones: Zones, within: float) -> Floats:
    """From centroid to centroid, and `within` from a zone to itself."""
    x, y = zones.longitudes, zones.latitudes
    miles = miles_apart(x[:, None], y[:, None], x, y)
    np.fill_diagonal(miles, within)
    return miles

"""Make a city's zones from a file of polygons."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp

from mdpcg._base import checks, extras
from mdpcg._base.options import option
from mdpcg._io.tables.small import key
from mdpcg._io.tables.text import listing, plain
from mdpcg._io.writing import StrPath
from mdpcg.rideshare._zones import MOST_ZONES, ZoneId, Zones

if TYPE_CHECKING:
    from mdpcg.rideshare._zone_files import Feature

_IDS = ("locationid", "areanumbe", "areanumber", "zoneid", "id")
_NAMES = ("zone", "name", "zonename", "community")


def read_zones(
    path: StrPath,
    *,
    id_property: str | None = None,
    name_property: str | None = None,
    where: Mapping[str, object] | None = None,
    largest_group: bool = False,
    crs: str | None = None,
) -> Zones:
    """Read GeoJSON or a shapefile, zipped or not, in any projection. Zones come in order of id.

    Args:
        path: The file. Features that share an id are merged.
        id_property: The property with the ids that the trip files use, if it is not a usual one.
        name_property: The property with the names, likewise.
        where: Keep the zones with these properties, as ``{"borough": "Manhattan"}``. A list allows
            any of its values.
        largest_group: Keep only the largest group that is connected through neighbours.
        crs: The projection, such as "EPSG:2263", if the file does not state it.
    """
    extras.require("Reading zones", "city", "shapely", "pyproj", "shapefile")
    from mdpcg.rideshare import _geometry  # noqa: PLC0415
    from mdpcg.rideshare._zone_files import read_features  # noqa: PLC0415

    features, stated = read_features(Path(path))
    with np.errstate(invalid="ignore"):
        areas = [feature.shape.area for feature in features]
    features = [feature for feature, area in zip(features, areas, strict=True) if area != 0]
    if not features:
        raise ValueError(f"{path} has no polygons. Give a file with the zones' outlines.")
    if not np.isfinite(areas).all():
        raise ValueError(f"{path} has a coordinate that is not a finite number. Correct it.")
    ids = _ids(path, features, _property(path, features, id_property, _IDS, "id_property="))
    title = _property(path, features, name_property, _NAMES, "name_property=", needed=False)
    chosen = _matching(path, features, where or {})
    parts: dict[Any, list[Feature]] = {}
    for zone, feature, wanted in zip(ids, features, chosen, strict=True):
        if wanted:
            parts.setdefault(zone, []).append(feature)
    checks.require_at_most(
        f"The number of zones in {path}",
        len(parts),
        MOST_ZONES,
        f"Keep fewer with {option('where=')}.",
    )

    ids = sorted(parts)
    shapes = _in_degrees(
        path, [_geometry.merged([f.shape for f in parts[zone]]) for zone in ids], crs or stated
    )
    near = _geometry.neighbors(shapes)
    kept = _largest_group(near) if largest_group else range(len(ids))
    return Zones(
        [ids[i] for i in kept],
        [shapes[i].centroid.y for i in kept],
        [shapes[i].centroid.x for i in kept],
        [[ids[other] for other in near[i]] for i in kept],
        names=[str(parts[ids[i]][0].properties.get(title or "") or ids[i]) for i in kept],
        outlines=[_geometry.outline_of(shapes[i]) for i in kept],
    )


def _property(
    path: StrPath,
    features: list[Feature],
    named: str | None,
    usual: Sequence[str],
    keyword: str,
    *,
    needed: bool = True,
) -> str | None:
    names = list(dict.fromkeys(name for feature in features for name in feature.properties))
    if named in names:
        return named
    for wanted in usual if named is None else [plain(named)]:
        if found := [name for name in names if plain(name) == wanted]:
            return found[0]
    if needed or named is not None:
        raise ValueError(
            f"{path} has no property {'for the ids' if named is None else repr(named)}. It has "
            f"{listing(names)}. Name one with {option(keyword)}."
        )
    return None


def _ids(path: StrPath, features: list[Feature], name: str | None) -> list[ZoneId]:
    """Whole numbers if all are, and else text."""
    given = [feature.properties.get(name or "") for feature in features]
    if blank := [i for i, value in enumerate(given) if value is None or not str(value).strip()]:
        raise ValueError(
            f"Polygon {blank[0] + 1} of {path} has no {name!r}. Fill it in, or set "
            f"{option('id_property=')}."
        )
    keys = [key(value) for value in given]
    if all(text.isascii() and text.isdigit() and len(text) <= 15 for text in keys):
        return [int(text) for text in keys]
    return [str(value).strip() for value in given]


def _matching(path: StrPath, features: list[Feature], where: Mapping[str, object]) -> list[bool]:
    chosen = [True] * len(features)
    for given, wanted in where.items():
        name = _property(path, features, given, (), "where=") or ""
        allowed = (
            wanted if isinstance(wanted, Collection) and not isinstance(wanted, str) else [wanted]
        )
        found = [feature.properties.get(name) for feature in features]
        keys, present = set(map(key, allowed)), set(map(key, found))
        chosen = [kept and key(value) in keys for kept, value in zip(chosen, found, strict=True)]
        if not any(chosen) or keys - present:
            raise ValueError(
                f"{option('where=')} finds no zone in {path} with the {name} "
                f"{listing(keys - present or keys)}. "
                f"Its values are {listing(dict.fromkeys(map(str, found)))}."
            )
    return chosen


def _in_degrees(path: StrPath, shapes: list[Any], crs: str | None) -> list[Any]:
    import pyproj  # noqa: PLC0415
    import shapely  # noqa: PLC0415

    from mdpcg.rideshare._geometry import merged, projected  # noqa: PLC0415

    cure = f"Give its projection with {option('crs=')}, such as EPSG:2263."
    try:
        moved = shapes if crs is None else list(projected(np.array(shapes), crs, "EPSG:4326"))
    except pyproj.exceptions.ProjError:
        raise ValueError(
            f"The projection of {path}, {crs!r:.80}, is not a known one. {cure}"
        ) from None
    if not (np.abs(shapely.get_coordinates(moved)) <= [180, 90]).all():
        raise ValueError(f"The coordinates of {path} are not longitudes and latitudes. {cure}")
    return [shape if shape.is_valid else merged([shape]) for shape in moved]


def _largest_group(near: list[list[int]]) -> list[int]:
    from scipy.sparse.csgraph import connected_components  # noqa: PLC0415

    starts = np.cumsum([0, *map(len, near)], dtype=np.int32)
    others = np.array([other for own in near for other in own], np.int32)
    links = sp.csr_array((np.ones(others.size), others, starts), shape=(len(near), len(near)))
    groups = connected_components(links, directed=False)[1]
    return [int(i) for i in np.flatnonzero(groups == np.bincount(groups).argmax())]

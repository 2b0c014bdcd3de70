"""Read the features of a GeoJSON file or a shapefile."""

from __future__ import annotations

import codecs
import io
import json
import re
import struct
import warnings
import zipfile
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import shapefile
import shapely
import shapely.geometry

from mdpcg._io.tables.text import listing, mended, read_text

MOST_BYTES = 256 * 2**20
_TOO_LARGE = "Simplify its polygons, or keep only the city's."


class Feature(NamedTuple):
    properties: dict[str, Any]
    shape: Any


def read_features(path: Path) -> tuple[list[Feature], str | None]:
    """The features that have a geometry, and the file's own name for its projection."""
    with path.open("rb") as file:
        magic = file.read(4)
    try:
        if magic == b"PK\3\4":
            return _from_shapefile(_unzipped(path))
        if magic == b"\0\0\x27\x0a":
            return _from_shapefile(_siblings(path))
        return _from_geojson(read_text(path, MOST_BYTES, _TOO_LARGE))
    except (
        json.JSONDecodeError,
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        struct.error,
        shapefile.ShapefileException,
        shapely.errors.ShapelyError,
        LookupError,
        TypeError,
        AttributeError,
        RuntimeError,
        ValueError,
    ) as error:
        if str(error).startswith(str(path)):
            raise
        raise ValueError(
            f"{path} is damaged, or is neither GeoJSON nor a zipped shapefile ({error!r:.200}). "
            "Give a whole file of either kind."
        ) from error


def _from_geojson(text: str) -> tuple[list[Feature], str | None]:
    document = json.loads(text)
    items = [document] if document.get("type") == "Feature" else document["features"]
    features = [
        Feature(
            ({"id": item["id"]} if "id" in item else {}) | (item.get("properties") or {}),
            shapely.geometry.shape(item["geometry"]),
        )
        for item in items
        if item.get("geometry")
    ]
    return features, (document.get("crs") or {}).get("properties", {}).get("name")


def _unzipped(path: Path) -> dict[str, bytes]:
    with zipfile.ZipFile(path) as archive:
        members = [
            item
            for item in archive.infolist()
            if not re.search(r"(^|/)(\.|__MACOSX)", item.filename)
        ]
        layers = [item.filename for item in members if item.filename.lower().endswith(".shp")]
        if len(layers) != 1:
            raise ValueError(
                f"{path} must hold one shapefile, but has {listing(layers)}. Zip the zones alone."
            )
        own = {
            item.filename[-3:].lower(): item
            for item in members
            if item.filename[:-3] == layers[0][:-3]
        }
        _require_parts(path, {kind: item.file_size for kind, item in own.items()})
        return {kind: archive.read(item) for kind, item in own.items()}


def _siblings(path: Path) -> dict[str, bytes]:
    own = {
        file.suffix[1:].lower(): file for file in path.parent.iterdir() if file.stem == path.stem
    }
    own = {kind: file for kind, file in own.items() if kind in ("shp", "dbf", "prj", "cpg")}
    _require_parts(path, {kind: file.stat().st_size for kind, file in own.items()})
    return {kind: file.read_bytes() for kind, file in own.items()}


def _require_parts(path: Path, sizes: dict[str, int]) -> None:
    if sum(sizes.values()) > MOST_BYTES:
        raise ValueError(f"{path} unpacks to over {MOST_BYTES >> 20} MiB. {_TOO_LARGE}")
    if "dbf" not in sizes:
        raise ValueError(f"{path} lacks its .dbf file, which holds the zones' ids. Add it.")


def _properties(record: dict[str, Any]) -> dict[str, Any]:
    return {
        mended(name): mended(value) if isinstance(value, str) else value
        for name, value in record.items()
    }


def _from_shapefile(parts: dict[str, bytes]) -> tuple[list[Feature], str | None]:
    stated = parts.get("cpg", b"").decode("ascii", "ignore").strip().removeprefix("ANSI ")
    try:
        encoding, errors = codecs.lookup(stated).name, "replace"
    except LookupError:
        encoding, errors = "utf-8", "surrogateescape"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of oddities that pyshp goes on to mend
        reader = shapefile.Reader(
            shp=io.BytesIO(parts["shp"]),
            dbf=io.BytesIO(parts["dbf"]),
            encoding=encoding,
            encodingErrors=errors,
        )
        kept = {record.oid: record.as_dict() for record in reader.iterRecords()}  # not the deleted
        features = [
            Feature(_properties(kept[i]), shapely.geometry.shape(shape.__geo_interface__))
            for shape, i in zip(reader.iterShapes(), range(len(reader)), strict=True)
            if i in kept and shape.shapeType != shapefile.NULL
        ]
    return features, parts["prj"].decode("utf-8-sig", "replace") if "prj" in parts else None

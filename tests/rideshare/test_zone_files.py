import json
import zipfile

import numpy as np
import pyproj
import pytest
import shapefile

from mdpcg.rideshare import read_zones
from town_files import NAMES, WEST, square, zones_text

IN_FEET = pyproj.Transformer.from_crs(4326, 2263, always_xy=True)


def assert_is_the_town(zones):
    assert (zones.ids, zones.names) == (tuple(NAMES), tuple(NAMES.values()))
    assert zones.neighbors == ((2,), (1, 3), (2,), ())
    np.testing.assert_allclose(zones.longitudes, np.add(list(WEST.values()), 0.005), atol=1e-7)


def zipped_shapefile(folder, *parts):
    """In feet and in a Windows code page, with zone 2 in two halves."""
    for old in folder.glob("z.*"):
        old.unlink()
    with shapefile.Writer(folder / "z", encoding="cp1252") as writer:
        writer.field("LocationID", "N")
        writer.field("zone", "C", 60)
        for zone, name in NAMES.items():
            rings = [np.array(square(WEST[zone]))]
            if zone == 2:
                rings = [
                    np.column_stack([x, 40.7 + half + (y - 40.7) / 2])
                    for x, y in [rings[0].T]
                    for half in (0, 0.005)
                ]
            for ring in rings:
                writer.poly([np.column_stack(IN_FEET.transform(*ring[::-1].T)).tolist()])
                writer.record(zone, name)
    (folder / "z.prj").write_text(pyproj.CRS(2263).to_wkt("WKT1_ESRI"))
    with zipfile.ZipFile(folder / "zones.zip", "w") as archive:
        archive.writestr("__MACOSX/town/._z.shp", "")
        for part in parts:
            archive.write(folder / f"z.{part}", f"town/z.{part}")
    return folder / "zones.zip"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_geojson_in_any_encoding(tmp_path, encoding):
    (tmp_path / "z").write_bytes(zones_text().replace("LocationID", "location_id").encode(encoding))
    assert_is_the_town(read_zones(tmp_path / "z"))


def test_a_shapefile_in_feet_with_a_repeated_id(tmp_path):
    assert_is_the_town(read_zones(zipped_shapefile(tmp_path, "shp", "dbf", "prj")))
    assert_is_the_town(read_zones(tmp_path / "z.shp"))
    bare = zipped_shapefile(tmp_path, "shp", "dbf")
    with pytest.raises(ValueError, match="crs="):
        read_zones(bare)
    assert_is_the_town(read_zones(bare, crs="EPSG:2263"))
    with pytest.raises(ValueError, match="lacks its .dbf"):
        read_zones(zipped_shapefile(tmp_path, "shp"))


def test_a_deleted_record_takes_only_its_own_shape_along(tmp_path):
    whole = read_zones(zipped_shapefile(tmp_path, "shp", "dbf", "prj"))
    table = bytearray((tmp_path / "z.dbf").read_bytes())
    table[int.from_bytes(table[8:10], "little")] = ord("*")  # the first record's flag
    (tmp_path / "z.dbf").write_bytes(table)
    zones = read_zones(tmp_path / "z.shp")
    assert len(zones) == len(whole) - 1
    kept = [whole.ids.index(zone) for zone in zones.ids]
    np.testing.assert_allclose(zones.longitudes, whole.longitudes[kept], atol=1e-9)


def test_filters(town):
    assert read_zones(town / "zones.json", largest_group=True).ids == (1, 2, 3)
    assert read_zones(town / "zones.json", where={"Side": "SEA"}).ids == (7,)
    assert read_zones(town / "zones.json", where={"LocationID": [1, "3"]}).neighbors == ((), ())
    assert read_zones(town / "zones.json", id_property="side").ids == ("land", "sea")


@pytest.mark.parametrize(("shared_metres", "touch"), [(40, False), (60, True)])
def test_neighbours_share_fifty_metres(tmp_path, shared_metres, touch):
    document = json.loads(zones_text())
    document["features"][0]["geometry"]["coordinates"] = [
        square(WEST[1], 40.71 - shared_metres / 111_000)
    ]
    (tmp_path / "z").write_text(json.dumps(document))
    assert read_zones(tmp_path / "z").neighbors[0] == ((2,) if touch else ())


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (zones_text()[:-40], {}, "is damaged"),
        (zones_text().replace("40.71", "Infinity", 1), {}, "not a finite number"),
        ("[1, 2]", {}, "neither GeoJSON"),
        ('{"features": []}', {}, "has no polygons"),
        (zones_text().replace("LocationID", "code"), {}, "'code'.*id_property="),
        (zones_text().replace('"LocationID": 2', '"LocationID": null'), {}, "Polygon 2"),
        (zones_text(), {"where": {"side": "air"}}, "Its values are 'land', 'sea'"),
        (zones_text(), {"crs": "nonsense"}, "not a known one"),
    ],
)
def test_unusable_files_get_one_message(tmp_path, text, options, message):
    (tmp_path / "z").write_text(text, "utf-8")
    with pytest.raises(ValueError, match=message):
        read_zones(tmp_path / "z", **options)


@pytest.mark.parametrize("name", ["taxi_zones.geojson", "taxi_zones.zip"])
def test_both_new_york_files_give_manhattan(data, manhattan, name):
    zones = read_zones(data / "zones" / name, where={"borough": "Manhattan"}, largest_group=True)
    for field in ("ids", "names", "neighbors"):
        assert getattr(zones, field) == getattr(manhattan.zones, field)
    for field in ("latitudes", "longitudes"):
        np.testing.assert_allclose(
            getattr(zones, field), getattr(manhattan.zones, field), atol=5.1e-6, rtol=0
        )

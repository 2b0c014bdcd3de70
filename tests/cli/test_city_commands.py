"""`mdpcg build`, `solve` and `toll`."""

import json
import sys

import numpy as np
import pytest
import shapely.geometry

import mdpcg
from small_games import two_rooms
from town_files import NAMES, command, rows_of


def test_build_passes_its_options_on(town, tmp_path, capsys):
    options = (
        "--from 9:30 --to 11 --stage-minutes 30 --drivers 90 --levels 2 --days 4 --weekdays sun-tue"
    )
    status, report = command(
        capsys,
        "build",
        town / "trip*.csv",
        "--zones",
        town / "zones.json",
        "--largest-group",
        *options.split(),
        "-o",
        tmp_path / "c",
    )
    city = mdpcg.load(tmp_path / "c")
    assert (status, report["rows"], report["days"], report["zones"]) == (0, 3000, 4, 3)
    assert (
        report["kept"]
        == 3000 - report["dropped"]["starting outside the hours"]
        == pytest.approx(1500, rel=0.1)
    )
    assert (city.times, city.game.mass, city.game.initial.size) == (
        ("09:30", "10:00", "10:30"),
        90,
        6,
    )


def test_the_files_hold_the_librarys_answer_and_names_stay_text(town, tmp_path, capsys):
    status, report = command(capsys, "toll", town / "city.npz", "--cap", 140, "--out", tmp_path)
    city = mdpcg.load(town / "city.npz")
    best = mdpcg.minimum_tolls(city.game, city.idle_caps(140))
    assert (status, report["toll_norm"]) == (0, pytest.approx(np.linalg.norm(best.tolls)))
    assert report["toll_norm"] > 1

    tolls, flows = rows_of(tmp_path / "tolls.csv"), rows_of(tmp_path / "flows.csv")
    assert [float(row["toll"]) for row in tolls] == pytest.approx(best.tolls, abs=1e-6)
    assert [row["name"] for row in tolls[:4]] == [NAMES[1], "'=1+2", NAMES[3], NAMES[7]]
    assert [float(row["flow_after"]) for row in flows] == pytest.approx(
        best.equilibrium.flow.ravel(), abs=1e-6
    )
    assert [(row["zone"], row["to_zone"]) for row in flows[4:8]] == [
        ("1", "2"),
        ("2", "1"),
        ("2", "3"),
        ("3", "2"),
    ]
    second = json.loads((tmp_path / "tolls.geojson").read_text())["features"][1]
    assert second["properties"]["toll_09:15"] == pytest.approx(best.tolls[5], abs=1e-6)
    assert shapely.geometry.shape(second["geometry"]).geoms[0].exterior.is_ccw

    again = command(capsys, "toll", town / "city.npz", "--caps", tmp_path / "tolls.csv")[1]
    assert again["toll_norm"] == report["toll_norm"]


CAPS = "zone,time,cap\n2,,140.5\n2,09:30,135\n1,09:15,inf\n"


@pytest.mark.parametrize(
    "content",
    [
        CAPS.encode(),
        CAPS.replace(",", ";").replace(".", ",").upper().encode("utf-16"),
        (
            "Caps für Montag\n\n" + CAPS.replace("09:30", "9:30:00 AM").replace("\n", "\r\n,,\r\n")
        ).encode("cp1252"),
        CAPS.replace("2,", "'=1+2,").replace("\n1,", f"\n{NAMES[1]},").encode("cp1252"),
    ],
)
def test_caps_by_zone_and_time(town, tmp_path, capsys, content):
    (tmp_path / "caps.csv").write_bytes(content)
    command(
        capsys,
        "toll",
        town / "city.npz",
        "--caps",
        tmp_path / "caps.csv",
        "--cap",
        300,
        "-o",
        tmp_path,
    )
    caps = np.array(
        [float(row["cap"] or "inf") for row in rows_of(tmp_path / "tolls.csv")]
    ).reshape(12, 4)
    assert caps[:3, :2].tolist() == [[300, 140.5], [np.inf, 140.5], [300, 135]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("zone,cap\n5,100\n", "line 2: zone is '5'"),
        ("zone,time,cap\n2,09:10,100\n", "line 2: time is '09:10'"),
        ("zone,hour,cap\n2,09:15,100\n", "no column named time, but has 'hour'"),
        ("zone,cap\n2,100\n2,200\n", "line 3: zone '2' already has a cap"),
        ('zone,cap\n2,"1,200"\n', "--decimal"),
        ("zone,limit value\n2,100\n", "columns cap"),
        ("zone,cap\n2,50\n", "cannot be met in =1+2 at 09:"),
    ],
)
def test_doubtful_caps_get_one_message(town, tmp_path, capsys, content, message):
    (tmp_path / "caps.csv").write_text(content)
    status, said = command(capsys, "toll", town / "city.npz", "--caps", tmp_path / "caps.csv")
    assert (status, said.count("\n")) == (1, 1)
    assert message in said


def test_a_plain_game_is_solved_and_tolled(tmp_path, capsys):
    mdpcg.save(tmp_path / "game", two_rooms())
    assert command(capsys, "solve", tmp_path / "game", "-o", tmp_path)[1][
        "potential"
    ] == pytest.approx(4, abs=1e-6)
    assert [float(row["mass"]) for row in rows_of(tmp_path / "zones.csv")] == pytest.approx(
        [1, 1, 2, 0], abs=1e-3
    )
    assert command(capsys, "toll", tmp_path / "game", "--cap", 1.5)[1][
        "toll_norm"
    ] == pytest.approx(1)


def test_mistakes_get_one_message(town, tmp_path, capsys, monkeypatch):
    build = ("build", town / "trips.csv", "--zones", town / "zones.json", "--quiet", "-o")
    for arguments, message in [
        (("toll", town / "city.npz"), "--cap"),
        (("solve", town / "trips.csv"), "is not a saved"),
        (("solve", town / "city.npz", "-o", town / "trips.csv"), "is a file"),
        ((*build, town / "trips.csv"), "an input"),
        ((*build, tmp_path / "c", "--date-format", "%Q'"), "--date-format is"),
        ((*build, tmp_path / "c", "--to", "9:20"), "whole number of stages"),
        ((*build, tmp_path / "c", "--column", "begin=x"), "'begin', but must be"),
        ((*build, tmp_path / "c", "--column", "start=x'; DROP TABLE source; --"), "has no column"),
    ]:
        status, said = command(capsys, *arguments)
        assert (status, message in said) == (1, True), said
    monkeypatch.setitem(sys.modules, "duckdb", None)
    assert "mdpcg[city]. Run: pip install duckdb" in command(capsys, *build, tmp_path / "c")[1]
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    ("trips", "zones", "options", "count"),
    [
        (
            "nyc/yellow_2019-01_gx_10000.csv",
            "taxi_zones.zip",
            "--where borough=Manhattan --largest-group",
            63,
        ),
        (
            "nyc/green_tripdata_2020-04.parquet",
            "taxi_zones.geojson",
            "--from 00:00 --to 24:00 --stage-minutes 60",
            263,
        ),
        ("chicago/taxi_2022-03.parquet", "chicago_community_areas.geojson", "", 77),
    ],
)
def test_real_cities_build_and_toll(data, tmp_path, capsys, trips, zones, options, count):
    built = command(
        capsys,
        "build",
        data / trips,
        "--zones",
        data / "zones" / zones,
        *options.split(),
        "-o",
        tmp_path / "c",
    )[1]
    status, report = command(capsys, "toll", tmp_path / "c", "--cap", 250)
    assert (built["zones"], status) == (count, 0)
    assert max(zone["peak_after"] for zone in report["busiest_zones"]) < 250.001


DISTRICTS = np.tile(np.eye(2), (2, 1, 1)), [100, 100], mdpcg.costs.Affine(0.01, [[0], [2]])


def test_a_steady_state_is_capped(tmp_path, capsys):
    mdpcg.save(tmp_path / "game", mdpcg.Game.stationary(*DISTRICTS))
    for flags in (("--cap", 120), ("--cap", "72%"), ("--cordon", "0=120")):
        report = command(capsys, "toll", tmp_path / "game", *flags)[1]
        found = report["largest_toll"], report["busiest_zones"][0]["peak_after"]
        assert found == pytest.approx((1.6, 120), abs=1e-4)
    assert command(capsys, "toll", tmp_path / "game", "--cordon", "0+1=150")[0] == 1


@pytest.mark.parametrize("horizons", [(3, 3), (3, 2)])
def test_a_cap_is_on_all_classes_together(horizons, tmp_path, capsys):
    game = mdpcg.MultiClassGame([mdpcg.Game(*DISTRICTS, horizon=own) for own in horizons])
    mdpcg.save(tmp_path / "game", game)
    assert command(capsys, "toll", tmp_path / "game", "--cap", 240, "-o", tmp_path)[0] == 0
    best, rows = mdpcg.minimum_tolls(game, game.state_caps(240)), rows_of(tmp_path / "tolls.csv")
    assert [float(row["toll"]) for row in rows] == pytest.approx(best.tolls, abs=1e-5)
    assert max(float(row["mass_after"]) for row in rows) == pytest.approx(240)
    assert {row["action"] for row in rows_of(tmp_path / "flows.csv")} >= {"0: 0", "1: 1"}


def test_a_cap_that_cannot_be_applied_is_refused(tmp_path, capsys):
    alone = mdpcg.Game(np.ones((1, 2, 1)), [1], mdpcg.costs.Affine(1, 0), horizon=2)
    (tmp_path / "caps.csv").write_text("zone,time,cap\n0,0,50%\n")
    for game, flags, words in [
        (mdpcg.Game(*DISTRICTS, horizon=1), ("--cap", 80), "cannot be met"),
        (mdpcg.Game(*DISTRICTS, horizon=2), ("--caps", tmp_path / "caps.csv"), "a cap only at 0"),
        (
            mdpcg.MultiClassGame([mdpcg.Game(*DISTRICTS, horizon=2), alone]),
            ("--cap", 120),
            "different states",
        ),
    ]:
        mdpcg.save(tmp_path / "game", game)
        status, said = command(capsys, "toll", tmp_path / "game", *flags)
        assert (status, words in str(said)) == (1, True)

"""`mdpcg learn`."""

import csv
import shutil
from pathlib import Path

import numpy as np
import pytest

import mdpcg
from mdpcg.cli._daily import alone
from town_files import command

COUNTS = "date,zone,time,count\n2026-03-02,4,09:00,130\n2026-03-02,=x,09:00,70.5\n"


@pytest.fixture
def day(tmp_path, capsys):
    def day(content, *options):
        (tmp_path / "counts").write_bytes(
            content if isinstance(content, bytes) else content.encode()
        )
        return command(
            capsys,
            "learn",
            tmp_path / "state",
            tmp_path / "counts",
            "-o",
            tmp_path / "tolls",
            *options,
        )

    return day


def tolls_in(folder):
    with open(folder / "tolls", encoding="utf-8-sig", newline="") as file:
        return np.array([float(row["toll"]) for row in csv.DictReader(file)])


def test_the_daily_loop_finds_the_minimum_tolls(town, day, tmp_path):
    city = mdpcg.load(town / "city.npz")
    limits, tolls = city.idle_caps(140), np.zeros(48)
    for number in range(40):
        idle = city.idle_drivers(
            mdpcg.solve(city.game, surcharge=limits.A.T @ tolls, tol=1e-12).flow
        )
        rows = (
            f"{city.zones.ids[i]},{city.times[t]},{idle[t, i]:.8f}\n" for t, i in np.ndindex(12, 4)
        )
        day("zone,time,count\n" + "".join(rows), "--cap", 140, "--day", number)
        tolls = tolls_in(tmp_path)
    best = mdpcg.minimum_tolls(city.game, limits).tolls
    assert np.linalg.norm(tolls - best) < 0.02 * np.linalg.norm(best)


@pytest.mark.parametrize(
    "again",
    [
        COUNTS,
        COUNTS.replace("2026-03-02", "3/2/26").replace("09:00", "9:00 AM").replace("=x", "'=X"),
        "Monday\n\nCount;Time;Zone\n70,5;9.00;=x\n;;\n130;9:00;4,0\n".encode("utf-16"),
    ],
)
def test_the_same_day_twice_changes_nothing(day, tmp_path, again):
    assert not day(COUNTS, "--cap", 100)[1]["repeated"]
    state, tolls = ((tmp_path / name).read_bytes() for name in ("state", "tolls"))
    (tmp_path / "tolls").unlink()
    assert day(again)[1]["repeated"]
    assert [(tmp_path / name).read_bytes() for name in ("state", "tolls")] == [state, tolls]
    assert b"\n'=x," in tolls
    assert day(COUNTS.replace("-02", "-03"))[1]["days"] == 2


@pytest.mark.parametrize("failing", ["os.replace", "mdpcg.cli.learn.write_csv"])
def test_a_run_that_dies_midway_loses_and_doubles_nothing(day, tmp_path, monkeypatch, failing):
    def die(*_):
        raise KeyboardInterrupt

    day(COUNTS, "--cap", 100)
    second = COUNTS.replace("-02", "-03").replace("130", "120")
    with monkeypatch.context() as patch:
        patch.setattr(failing, die)
        assert day(second)[0] == 130
    assert day(second)[1]["days"] == 2
    learner = mdpcg.TollLearner(mdpcg.Constraints(np.eye(2), 100))
    for counts in ([130, 70.5], [120, 70.5]):
        learner.tell(usage=counts)
    assert tolls_in(tmp_path) == pytest.approx(learner.ask(), abs=1e-6)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (COUNTS.replace("130", "131"), [], "already given with other counts"),
        (COUNTS.replace("-02,4", "-03,4"), [], "has 2 dates"),
        ("zone,time,count\n4,9:00,1\n", [], "--missing-as-zero"),
        ("zone,time,count\n5,9:00,1\n", [], "line 2: zone is '5'"),
        (COUNTS + "2026-03-02,4,09:00,130\n", [], "line 4: zone '4' already has a count"),
        (COUNTS, ["--cap", "90"], "other caps"),
    ],
)
def test_a_doubtful_day_changes_nothing(day, tmp_path, content, options, message):
    day(COUNTS, "--cap", 100)
    state = (tmp_path / "state").read_bytes()
    status, said = day(content, *options)
    assert (status, message in said, (tmp_path / "state").read_bytes()) == (1, True, state), said


def test_two_runs_at_once_are_refused(day, tmp_path):
    with alone(tmp_path / "state"):
        assert "another run" in day(COUNTS, "--cap", 100)[1]


def test_a_state_of_the_first_version_goes_on(day, tmp_path):
    shutil.copy(Path(__file__).parents[1] / "stored" / "daily_v1.npz", tmp_path / "state")
    assert day(COUNTS)[1]["repeated"]
    assert day("zone,time,count\n4,9:00,101\n", "--missing-as-zero")[1]["days"] == 2

import dataclasses
import random
from pathlib import Path

import numpy as np
import pytest

import mdpcg
from curved_games import PLACES, curved_case
from mdpcg import Constraints, load, save, solve
from mdpcg.costs import BPR, Custom
from mdpcg.examples import braess, left_right
from small_games import choice, two_rooms

STORED = Path(__file__).parent / "stored"


def assert_same(first, second):
    assert type(first) is type(second)
    if isinstance(first, mdpcg.Game):
        assert first.shape == second.shape
        assert solve(first).potential == pytest.approx(solve(second).potential, rel=1e-7)
    elif isinstance(first, Constraints):
        assert ((first.A != second.A).nnz, first._describe(0)) == (0, second._describe(0))
        np.testing.assert_array_equal(first.b, second.b)
    elif dataclasses.is_dataclass(first):
        for field in dataclasses.fields(first):
            assert_same(getattr(first, field.name), getattr(second, field.name))
    else:
        np.testing.assert_equal(first, second)


def everything():
    """One of each thing that a file can hold."""
    game = two_rooms()
    limits = Constraints.state_caps(game, 1.5, stages=[1])
    classes = mdpcg.MultiClassGame(
        {"a": choice([1, 2]), 5: choice([2, 1])},
        loads=mdpcg.Loads({"a": [[1, 0]], 5: [[0, 2]]}, BPR(1, 1)),
    )
    ring = [[0, 0], [1, 0], [1, 1], [0, 0]]
    zones = mdpcg.rideshare.Zones(
        [4, "é"], [0, 0], [0, 0.01], [["é"], [4]], outlines=[[[ring]]] * 2
    )
    return {
        "city": mdpcg.rideshare.build(zones, np.ones((2, 2, 2))),
        "classes": classes,
        "tolls": mdpcg.minimum_tolls(game, limits),
        "optimum": mdpcg.social_optimum(braess()),
        "day": mdpcg.simulate(game, solve(game).policy, players=3, rng=0, trajectories=True),
        "run": mdpcg.learn_tolls(mdpcg.oracles.Equilibrium(game, limits), limits, rounds=9),
    }


@pytest.mark.parametrize("name", list(everything()))
def test_what_is_saved_comes_back(tmp_path, name):
    value = everything()[name]
    save(tmp_path / "file", value)
    assert_same(value, load(tmp_path / "file"))


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize("kind", ["affine", "power", "bpr", "log"])
def test_games_with_each_cost_come_back(tmp_path, kind, place):
    game = curved_case(3, kind, place).game
    save(tmp_path / "file", game)
    assert_same(game, load(tmp_path / "file"))


def test_files_of_the_first_version_still_open():
    found = {name: load(STORED / f"saved_v1_{name}.npz") for name in everything()}
    assert_same(found["city"], everything()["city"])
    assert_same(found["classes"], everything()["classes"])
    assert found["tolls"].tolls == pytest.approx([1, 0])
    assert found["run"].estimate == pytest.approx([1, 0], abs=1e-3)
    assert found["optimum"].price_of_anarchy == pytest.approx(4 / 3, rel=1e-4)
    assert found["day"].states.shape == (3, 2)


def test_stages_that_share_a_matrix_store_it_once(tmp_path):
    for horizon in (3, 300):
        save(tmp_path / str(horizon), mdpcg.examples.beach_bar(places=200, horizon=horizon))
    assert (tmp_path / "300").stat().st_size < 1.3 * (tmp_path / "3").stat().st_size


def test_a_refused_save_leaves_the_old_file(tmp_path):
    save(tmp_path / "file", left_right())
    with pytest.raises(TypeError, match=r"Custom\(exp\) cannot be saved"):
        save(tmp_path / "file", mdpcg.Game([[[1]]], [1], Custom(np.exp, np.exp), horizon=1))
    with pytest.raises(TypeError, match="path first"):
        save(left_right(), tmp_path / "file")
    assert_same(left_right(), load(tmp_path / "file"))
    assert [path.name for path in tmp_path.iterdir()] == ["file"]


def test_other_files_are_refused(tmp_path):
    with np.load(STORED / "saved_v1_city.npz") as arrays:
        np.savez(tmp_path / "newer.npz", **{**arrays, "version": 99})
        np.savez(tmp_path / "pickled.npz", **{**arrays, "array0": np.array([print], object)})
    for path, message in [
        (tmp_path / "newer.npz", "Upgrade"),
        (tmp_path / "pickled.npz", "damaged"),
        (STORED / "learner_v1_probe.npz", "holds a toll learner"),
    ]:
        with pytest.raises(ValueError, match=message):
            load(path)


@pytest.mark.parametrize("seed", range(60))
def test_damage_is_reported_or_harmless(tmp_path, seed):
    rng, data = random.Random(seed), bytearray((STORED / "saved_v1_city.npz").read_bytes())
    data[rng.randrange(len(data))] ^= 1 << rng.randrange(8)
    (tmp_path / "file").write_bytes(data[: rng.randrange(len(data))] if seed % 5 == 0 else data)
    try:
        outcome = load(tmp_path / "file")
    except ValueError as error:
        outcome = str(error)
    if isinstance(outcome, str):
        assert "damaged" in outcome
    else:
        assert_same(outcome, load(STORED / "saved_v1_city.npz"))

import io
import os
import zipfile
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal, assert_equal

from mdpcg import Constraints, TollLearner

STORED = Path(__file__).parents[1] / "stored"
LIMITS = Constraints(np.eye(3), [2, 2, 9])
# The options, the noise and the rounds that leave a learner in each of its rules.
STATES = {
    "dual_ascent": ({"method": "dual_ascent", "step": 0.01}, 0, 3),
    "accelerated": ({"method": "accelerated", "step": 0.01}, 0, 3),
    "probe": ({}, 0, 0),
    "trial": ({}, 0, 2),
    "patient": ({}, -0.3, 5),
    "secant": ({"ceiling": [50, 50, np.inf], "tol": 1e-6}, 0, 4),
    "scout": ({}, 0.3, 3),
    "averaging": ({}, 0.3, 12),
}


def drive(learner, noise, rounds):
    """The right tolls are 10, 30 and 0. A negative noise is a rate of lag."""
    for _ in range(rounds):
        if noise < 0:
            learner.tell(usage=lagged(learner, -noise))
            continue
        wobble = noise * np.sin(learner.rounds * np.array([2.0, 5.0, 3.0]))
        learner.tell(flow=np.array([4, 8, 4]) / (1 + learner.ask() / 10) + wobble, epsilon=0.5)
    return learner


def lagged(learner, rate):
    goal = np.array([4, 8, 4]) / (1 + learner.ask() / 10)
    if not learner.rounds:
        return goal
    last = LIMITS.b + learner._ledger.stand_in
    return last + rate * (goal - last)


def learner_in(state):
    options, noise, rounds = STATES[state]
    return drive(TollLearner(LIMITS, **options), noise, rounds)


@pytest.mark.parametrize("state", STATES)
def test_a_saved_learner_resumes_exactly(state, tmp_path):
    original, path = learner_in(state), tmp_path / "state"
    original.save(path)
    assert (os.listdir(tmp_path), str(np.load(path)["rule"])) == (["state"], state)
    runs = [drive(each, STATES[state][1], 20).run for each in (original, TollLearner.load(path))]
    for name in ("tolls", "estimate", "average_tolls", "average_flow", "status", "step"):
        assert_array_equal(getattr(runs[0], name), getattr(runs[1], name))
    assert_equal(vars(runs[0].history), vars(runs[1].history))


def test_a_new_learner_without_limits_saves_too(tmp_path):
    TollLearner(Constraints(np.zeros((0, 4)), [])).save(tmp_path / "state")
    learner = TollLearner.load(tmp_path / "state")
    learner.tell(flow=np.ones(4))
    assert (learner.rounds, learner.ask().shape) == (1, (0,))


@pytest.mark.parametrize("state", STATES)
def test_stored_files_open_and_go_on_learning(state):
    version = 2 if state in ("trial", "patient") else 1
    learner = TollLearner.load(STORED / f"learner_v{version}_{state}.npz")
    assert learner.rounds == (STATES[state][2] or 1)
    assert learner.run.history.violation[0] == pytest.approx(np.hypot(2, 6))
    rounds = {"dual_ascent": 0, "accelerated": 1000}.get(state, 200)
    expected = [0.06, 0.18, 0] if state == "dual_ascent" else [10, 30, 0]
    assert_allclose(drive(learner, 0, rounds).estimate, expected, rtol=0.02)


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError("No space left on device")

    learner_in("trial").save(tmp_path / "state")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        learner_in("secant").save(tmp_path / "state")
    assert (os.listdir(tmp_path), TollLearner.load(tmp_path / "state").rounds) == (["state"], 2)


def test_damage_is_reported_or_harmless(tmp_path):
    whole, path = (STORED / "learner_v1_secant.npz").read_bytes(), tmp_path / "state"
    expected = TollLearner.load(STORED / "learner_v1_secant.npz").run
    rng, messages = np.random.default_rng(0), []
    for place in rng.integers(len(whole), size=150):
        for damaged in (whole[:place], whole[:place] + b"\xff" + whole[place + 1 :]):
            path.write_bytes(damaged)
            try:
                run = TollLearner.load(path).run
            except ValueError as error:
                messages.append(str(error))
            else:
                assert_equal([run.tolls, run.average_flow], [expected.tolls, expected.average_flow])
    assert len(messages) > 200
    assert all(message.startswith(f"{path} is damaged") for message in messages)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 3}, "format version 3.*Upgrade mdpcg"),
        ({"kind": "game"}, "holds a game, not a toll learner"),
        ({"rule.tolls": np.zeros(5)}, "damaged"),
        ({"rule.moves": np.zeros((2, 5))}, "damaged"),
        ({"rule.base": np.full(3, np.nan)}, "damaged"),
        ({"rounds": np.array([object()])}, "damaged"),
    ],
)
def test_other_files_are_refused(change, message, tmp_path):
    with np.load(STORED / "learner_v1_secant.npz") as arrays:
        np.savez(tmp_path / "other.npz", **{**arrays, **change})
    with pytest.raises(ValueError, match=message):
        TollLearner.load(tmp_path / "other.npz")


def test_a_huge_claimed_size_takes_no_memory(tmp_path):
    header = io.BytesIO()
    fields = {"descr": "<f8", "fortran_order": False, "shape": (10**13,)}
    np.lib.format.write_array_header_1_0(header, fields)
    with zipfile.ZipFile(tmp_path / "bomb", "w") as archive:
        archive.writestr("kind.npy", header.getvalue())
    with pytest.raises(ValueError, match="claims more data"):
        TollLearner.load(tmp_path / "bomb")

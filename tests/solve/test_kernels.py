"""The three kernels, against `score` and plain NumPy."""

import tracemalloc

import numpy as np
import pytest

import mdpcg
from mdpcg.kernels import Kernels, engine
from random_games import random_case
from small_games import choice, two_rooms


def random_policy(case, seed):
    shares = np.random.default_rng(seed).random(case.slope.shape) * np.isfinite(case.intercept)
    return shares / shares.sum(axis=2, keepdims=True)


@pytest.mark.parametrize("seed", range(12))
def test_the_kernels_match_the_textbook(kernels, seed):
    case = random_case(seed)
    game, policy = case.game(), random_policy(case, seed)
    sweeps = Kernels(game)

    flow = sweeps.propagate(3 * policy)
    np.testing.assert_allclose(flow, case.follow(policy), rtol=1e-12)

    surcharge = np.random.default_rng(seed).normal(size=flow.shape)
    check = mdpcg.score(game, flow=flow, surcharge=surcharge)
    q_values, values = sweeps.bellman(case.slope * flow + case.intercept + surcharge)
    np.testing.assert_allclose(q_values, check.q_values, rtol=1e-9)
    np.testing.assert_allclose(values, check.values, rtol=1e-9)

    way = case.follow(np.eye(flow.shape[2])[check.q_values.argmin(axis=2)]) - flow
    curvature = np.sum(case.slope * way**2)
    length = min(check.exploitability / curvature, 1) if curvature else 1
    moved, exploitability = sweeps.frank_wolfe_step(flow, surcharge=surcharge)
    assert exploitability == pytest.approx(check.exploitability, rel=1e-9)
    np.testing.assert_allclose(moved, flow + length * way, atol=1e-9 * case.mass)


def test_with_out_no_array_is_allocated():
    game = mdpcg.examples.grid_crowd(width=20)
    sweeps, flow = Kernels(game), np.ones(game.shape)
    q_values, values = np.empty(game.shape), np.empty(game.shape[:2])
    expected = sweeps.frank_wolfe_step(sweeps.propagate(flow))[0]
    tracemalloc.start()
    assert sweeps.propagate(flow, out=flow) is flow
    assert sweeps.frank_wolfe_step(flow, out=flow)[0] is flow
    found = sweeps.bellman(flow, out=(q_values, values))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < values.nbytes / 4
    assert found[0] is q_values
    np.testing.assert_array_equal(flow, expected)
    np.testing.assert_array_equal(values, sweeps.bellman(flow)[1])


@pytest.mark.parametrize(
    ("out", "error", "message"),
    [
        (np.zeros((2, 2, 2), np.float32), TypeError, "not float32"),
        ([0.0] * 8, TypeError, "not list"),
        (np.zeros(8), ValueError, r"needs \(2, 2, 2\)"),
        (np.zeros((2, 2, 2)).T, ValueError, "C-contiguous"),
        (np.broadcast_to(0.0, (2, 2, 2)), ValueError, "writeable"),
    ],
)
def test_an_out_that_would_be_copied_is_refused(out, error, message):
    with pytest.raises(error, match=message):
        Kernels(two_rooms()).propagate(1, out=out)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -1e31])
def test_a_call_that_raises_has_written_nothing(bad):
    sweeps, out, values = Kernels(choice([1, 1])), np.full((1, 1, 2), 7.0), np.full((1, 1), 7.0)
    for call in (
        lambda: sweeps.propagate([1, bad], out=out),
        lambda: sweeps.bellman([1, bad], out=(out, values)),
        lambda: sweeps.frank_wolfe_step([1, bad], out=out),
        lambda: sweeps.frank_wolfe_step([1, 0], surcharge=[1, bad], out=out),
    ):
        with pytest.raises(ValueError, match=r"\[1\] is"):
            call()
    assert {*out.flat, *values.flat} == {7}


def test_an_engine_needs_limits_that_fit():
    with pytest.raises(ValueError, match="A has 2 columns"):
        engine(two_rooms(), mdpcg.Constraints([[1, 0]], 1))

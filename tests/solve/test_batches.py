"""`solve_many` and `sweep_caps`, here and on the standard library's executors."""

import multiprocessing
import pickle
import threading
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest

import mdpcg
from mdpcg import ConvergenceWarning, Game, solve_many, sweep_caps
from mdpcg.examples import grid_crowd
from small_games import choice, room_cap, two_rooms


class Wire(Executor):
    """Runs each task at once from its pickle, and loses those whose numbers it is given."""

    def __init__(self, lose=()):
        self.sizes, self.lose = [], lose

    def submit(self, task):
        future, packed = Future(), pickle.dumps(task)
        if len(self.sizes) in self.lose:
            future.set_exception(ConnectionError("worker lost"))
        else:
            future.set_result(pickle.loads(packed)())
        self.sizes.append(len(packed))
        return future


def left_shares(results):
    """In `choice([1, 1])` a toll t on the left leaves (1 - t) / 2 there."""
    return [eq.flow[0, 0, 0] for eq in results]


@pytest.mark.parametrize("threads", [1, 2, 5])
@pytest.mark.parametrize("count", [0, 1, 7, 200])
def test_many_solves_come_back_in_order(count, threads):
    tolls = np.linspace(0, 0.9, count)
    results, again = (
        solve_many(choice([1, 1]), ([toll, 0] for toll in tolls), threads=threads) for _ in range(2)
    )
    assert left_shares(results) == pytest.approx((1 - tolls) / 2, abs=1e-4)
    assert [eq.potential for eq in results] == [eq.potential for eq in again]


@pytest.mark.parametrize("threads", [1, 2])
def test_a_bad_scenario_is_named_and_short_solves_warn_once(threads):
    surcharges = np.zeros((9, 1, 1, 2))
    with pytest.warns(ConvergenceWarning, match="9 of 9 solves") as caught:
        solve_many(choice([1, 2]), surcharges, threads=threads, max_steps=0)
    assert len(caught) == 1
    surcharges[6, 0, 0, 1] = np.nan
    with pytest.raises(ValueError, match=r"surcharges\[6\]\[0, 0, 1\] is nan"):
        solve_many(choice([1, 2]), surcharges, threads=threads)
    with pytest.raises(ValueError, match="threads is 0"):
        solve_many(choice([1, 2]), surcharges, threads=0)


def test_an_error_in_one_thread_stops_the_endless_solve_in_another():
    game = grid_crowd(width=5)
    with pytest.raises(ValueError, match=r"surcharges\[1\]"):
        solve_many(
            game, [None, np.nan], threads=2, method="frank_wolfe", tol=1e-300, max_steps=2**60
        )


@pytest.mark.parametrize(
    "pool",
    [
        lambda **setup: ThreadPoolExecutor(2, **setup),
        lambda **setup: ProcessPoolExecutor(2, multiprocessing.get_context("spawn"), **setup),
    ],
    ids=["threads", "processes"],
)
def test_an_executor_gives_the_serial_results_and_stays_open(pool, pytestconfig):
    game, tolls = two_rooms(), np.linspace(0, 3, 23)
    surcharges = [room_cap(game, 0).A.T @ [toll] for toll in tolls]
    kernels = (pytestconfig.getoption("kernels"),)
    with pool(initializer=mdpcg._core.use_kernels, initargs=kernels) as executor:
        results = solve_many(game, surcharges, executor=executor, chunk_size=5)
        curve = sweep_caps(game, lambda cap: room_cap(game, cap), [1.5, 1], executor=executor)
    assert [eq.state_mass[1, 0] for eq in results] == pytest.approx(2 - tolls / 2, abs=1e-3)
    serial = solve_many(game, surcharges, chunk_size=5)
    assert [eq.potential for eq in results] == [eq.potential for eq in serial]
    assert curve.largest_toll == pytest.approx([1, 2])


def test_the_game_travels_once_a_chunk_and_solves_start_warm(manhattan, monkeypatch):
    game, wire, packed = manhattan.game, Wire(), []
    size, reduce = len(pickle.dumps(game)), Game.__reduce__
    monkeypatch.setattr(Game, "__reduce__", lambda self: packed.append(self) or reduce(self))
    results = solve_many(game, [None] * 9, executor=wire, chunk_size=4)
    assert len(packed) == 1
    assert wire.sizes == pytest.approx([size] * 3, rel=0.05)
    assert [i for i, eq in enumerate(results) if eq.iterations] == [0, 4, 8]


def test_few_chunks_are_in_flight_and_scenarios_are_read_as_needed():
    read, ahead, lock = [], [], threading.Lock()

    class Counting(ThreadPoolExecutor):
        def submit(self, task):
            def counted():
                with lock:
                    ahead.append(len(read) - 2 * len(ahead))
                return task()

            return super().submit(counted)

    with Counting(1) as executor:
        scenarios = (read.append(i) for i in range(400))
        results = solve_many(
            choice([1, 1]), scenarios, executor=executor, chunk_size=2, in_flight=3
        )
    assert left_shares(results) == pytest.approx([0.5] * 400)
    assert max(ahead) <= 2 * 3


def test_a_bad_scenario_fails_in_its_place():
    surcharges = [[0.2, 0], [np.nan, 0], [1, 2, 3], "toll", [0.4, 0]]
    with pytest.warns(ConvergenceWarning, match=r"3 of 5 scenarios failed.*surcharges\[1\]"):
        results = solve_many(choice([1, 1]), surcharges, executor=Wire())
    assert [eq.status == "failed" for eq in results] == [False, True, True, True, False]
    assert left_shares(results) == pytest.approx([0.4, *[np.nan] * 3, 0.3], nan_ok=True, abs=1e-4)
    assert "has shape (3,)" in results[2].reason


def test_a_lost_chunk_is_tried_again_one_scenario_at_a_time():
    tolls, wire = np.linspace(0, 0.5, 6), Wire(lose=[0, 2])
    with pytest.warns(ConvergenceWarning, match="1 of 6 scenarios failed"):
        results = solve_many(
            choice([1, 1]), np.c_[tolls, 0 * tolls], executor=wire, chunk_size=3, in_flight=1
        )
    assert results.pop(1).reason == "ConnectionError: worker lost"
    assert left_shares(results) == pytest.approx(np.delete(1 - tolls, 1) / 2, abs=1e-4)


def test_an_executor_that_cannot_start_raises():
    closed = ThreadPoolExecutor(1)
    closed.shutdown()
    with pytest.raises(RuntimeError, match="after shutdown"):
        solve_many(choice([1, 1]), [0], executor=closed)
    with pytest.raises(TypeError, match=r"client.get_executor\(\)"):
        solve_many(choice([1, 1]), [0], executor=4)
    with pytest.raises(TypeError, match="Call it"):
        solve_many(choice([1, 1]), [0], executor=ThreadPoolExecutor)


@pytest.mark.parametrize("options", [{}, {"threads": 2}, {"executor": Wire(), "chunk_size": 2}])
def test_a_curve_of_caps_has_its_closed_form(options):
    game, caps = two_rooms(), np.array([2.5, 1.5, -1, 1, 0.5])
    with pytest.warns(ConvergenceWarning, match=r"caps\[2\] it is InfeasibleError"):
        curve = sweep_caps(game, lambda cap: room_cap(game, cap), caps, tol=1e-12, **options)
    held = np.where(caps < 0, np.nan, np.minimum(caps, 2))
    toll, left = 4 - 2 * held, 2 - held
    cost = 2 + held**2 + left**2 + 2 * left  # rent at stage 0, crowding at both, rent at stage 1
    for found, expected in [
        (curve.largest_toll, toll),
        (curve.toll_norm, toll),
        (curve.revenue, toll * held),
        (curve.earnings, -cost / 2),
        (curve.net_earnings, -(cost + toll * held) / 2),
    ]:
        assert found == pytest.approx(expected, abs=1e-4, nan_ok=True)


def test_a_sweep_finds_the_tolls_of_separate_solves(manhattan):
    curve = sweep_caps(manhattan.game, manhattan.idle_caps, [340, 320, 300, 280])
    for cap, result in zip(curve.caps, curve.results, strict=True):
        alone = mdpcg.minimum_tolls(manhattan.game, manhattan.idle_caps(cap))
        np.testing.assert_allclose(result.tolls, alone.tolls, atol=1e-2)


def test_a_sweep_of_no_caps_is_empty_and_bad_arguments_are_named():
    game = two_rooms()
    assert sweep_caps(game, lambda cap: room_cap(game, cap), []).revenue.shape == (0,)
    with pytest.raises(TypeError, match="function of the cap"):
        sweep_caps(game, room_cap(game, 1), [1])
    with pytest.raises(ValueError, match="flat list"):
        sweep_caps(game, lambda cap: room_cap(game, cap), 1)

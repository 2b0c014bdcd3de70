"""Time limits, step limits and callbacks."""

import numpy as np
import pytest

import mdpcg
from mdpcg import ConvergenceWarning, Solver, minimum_tolls, solve
from random_games import random_case
from reference import optimal_flow
from small_games import two_rooms


@pytest.mark.parametrize("method", ["newton", "frank_wolfe"])
@pytest.mark.parametrize("seed", range(8))
def test_a_stopped_solve_has_a_true_flow_and_gap(seed, method):
    case = random_case(seed, flat=0)
    game, best = case.game(), optimal_flow(case)
    for stop, status in [
        ({"time_limit": 0}, "time_limit"),
        ({"max_steps": 1}, "step_limit"),
        ({"callback": lambda now: now.iterations == 1}, "interrupted"),
    ]:
        with pytest.warns(ConvergenceWarning):
            result = solve(game, method=method, tol=1e-300, **stop)
        assert result.status == status
        assert mdpcg.score(game, flow=result.flow).imbalance < 1e-12 * case.mass
        slack = 1e-9 * case.absolute_cost(best)
        assert result.potential - case.potential(best) <= result.gap + slack


def test_a_time_limit_ends_an_endless_solve(manhattan):
    with pytest.warns(ConvergenceWarning):
        result = solve(
            manhattan.game, method="frank_wolfe", tol=1e-300, max_steps=2**60, time_limit=0.05
        )
    assert result.status == "time_limit"


def test_a_callback_that_only_looks_changes_nothing(manhattan):
    limits, seen = manhattan.idle_caps(300), []
    watched = minimum_tolls(manhattan.game, limits, callback=lambda now: seen.append(now) or 1)
    np.testing.assert_array_equal(watched.tolls, minimum_tolls(manhattan.game, limits).tolls)
    assert [now.iterations for now in seen] == list(range(watched.equilibrium.iterations + 1))


def test_the_callback_sees_what_stopping_gives(manhattan):
    seen = []

    def callback(now):
        seen.append(now)
        return now.iterations == 6

    with pytest.warns(ConvergenceWarning, match="callback"):
        result = minimum_tolls(manhattan.game, manhattan.idle_caps(300), callback=callback)
    assert (result.gap, result.violation) == pytest.approx((seen[-1].gap, seen[-1].violation))


@pytest.mark.filterwarnings("ignore::mdpcg.ConvergenceWarning")
def test_a_solve_in_slices_gets_there(manhattan):
    solver, whole = Solver(manhattan.game), solve(manhattan.game)
    slices = [solver.solve(max_steps=2) for _ in range(whole.iterations)]
    assert (slices[0].status, slices[-1].status) == ("step_limit", "converged")
    assert -whole.gap <= slices[-1].potential - whole.potential <= slices[-1].gap


def test_a_callback_may_raise_but_not_enter_its_own_solver():
    solver = Solver(two_rooms(rent=(0, 1)))
    with pytest.raises(ZeroDivisionError):
        solver.solve(callback=lambda now: 1 / (2 - now.iterations))
    with pytest.raises(RuntimeError, match="in use"):
        solver.solve(callback=lambda now: solver.solve())
    assert solver.solve().state_mass[1] == pytest.approx([1.5, 0.5], abs=1e-4)


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"time_limit": -1}, ValueError),
        ({"time_limit": np.nan}, ValueError),
        ({"time_limit": "1s"}, TypeError),
        ({"callback": True}, TypeError),
    ],
)
def test_bad_limits_are_refused(options, error):
    with pytest.raises(error, match=next(iter(options))):
        solve(two_rooms(), **options)

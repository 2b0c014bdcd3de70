"""Players who enter late or leave early, beside plain games that say the same."""

import numpy as np
import pytest

import mdpcg
from mdpcg import Game, MultiClassGame, solve
from mdpcg.costs import Affine

ROADS = [[[1], [1]]]


@pytest.mark.parametrize("method", ["newton", "frank_wolfe"])
@pytest.mark.parametrize("seed", range(3))
def test_arrivals_are_players_who_come_out_of_a_waiting_room(seed, method):
    rng = np.random.default_rng(seed)
    moves, start, late = rng.dirichlet(np.ones(4), (4, 2)), rng.random(4), rng.random((3, 4))
    slope, intercept = rng.uniform(0.5, 1, (2, 4, 2))
    game = Game(moves, start, Affine(slope, intercept), horizon=3, arrivals=late)

    wider = np.zeros((2, 5, 2, 5))
    wider[:, :4, :, :4] = moves
    for stage in (1, 2):
        wider[stage - 1, 4] = np.append(late[stage], late[stage + 1 :].sum()) / late[stage:].sum()
    cost = Affine(np.vstack([slope, [0, 0]]), np.vstack([intercept, [0, 0]]))
    plain = Game(wider, np.append(start + late[0], late[1:].sum()), cost)
    tol, near = (1e-12, 1e-5) if method == "newton" else (1e-4, 0.05)
    found = solve(game, method=method, tol=tol).flow
    assert found == pytest.approx(solve(plain, tol=1e-12).flow[:, :4], abs=near)


def test_classes_crowd_each_other_only_while_both_are_there():
    early = Game(ROADS, [2], Affine(0, 0), horizon=2)
    late = Game(ROADS, [0], Affine(0, 0), horizon=3, arrivals=[[0], [3], [0]])
    game = MultiClassGame({"early": early, "late": late}, state_cost=Affine(1, 0))
    parts = game.split(solve(game))
    assert parts["early"].state_mass.ravel() == pytest.approx([2, 2])
    assert parts["late"].state_mass.ravel() == pytest.approx([0, 3, 3])
    assert parts["early"].social_cost == pytest.approx(2 * (2 + 5))
    assert parts["late"].social_cost == pytest.approx(3 * (5 + 3))


def test_a_trajectory_begins_when_its_player_arrives():
    game = Game(ROADS, [1], Affine(1, 0), horizon=3, arrivals=[[0], [0], [3]])
    day = mdpcg.simulate(game, solve(game).policy, players=4000, rng=0, trajectories=True)
    assert (day.states >= 0).mean(axis=0) == pytest.approx([0.25, 0.25, 1], abs=0.03)
    assert ((day.states < 0) == (day.actions < 0)).all()


def test_arrivals_in_a_dead_end_are_refused():
    closed = Affine(1, [[[0], [0]], [[0], [np.inf]]])
    with pytest.raises(ValueError, match=r"arrivals\[1, 1\]"):
        Game(np.eye(2)[:, None], [1, 0], closed, horizon=2, arrivals=[[0, 0], [0, 1]])

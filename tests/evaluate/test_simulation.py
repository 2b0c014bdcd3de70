import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import binom

import mdpcg
from mdpcg import simulate
from random_games import random_case
from small_games import choice, two_rooms


@pytest.mark.parametrize("seed", range(15))
def test_counts_are_binomial_around_the_policys_flow(seed):
    case = random_case(seed)
    shares = np.random.default_rng(seed).random(case.slope.shape) * np.isfinite(case.intercept)
    policy = shares / shares.sum(axis=2, keepdims=True)
    day = simulate(case.game(), policy, players=100_000, rng=seed)
    counts = np.round(day.flow / case.mass * 100_000)
    low, high = binom.interval(1 - 1e-8, 100_000, np.minimum(case.follow(policy) / case.mass, 1))
    assert np.all((low <= counts) & (counts <= high))
    assert_allclose(day.state_mass, day.flow.sum(axis=2))
    assert_allclose(day.state_mass.sum(axis=1), case.mass)


def test_trajectories_are_possible_and_add_up_to_the_flow(manhattan):
    game = manhattan.game
    policy = mdpcg.solve(game).policy
    day = simulate(game, policy, players=2000, rng=1, trajectories=True)
    assert_array_equal(day.flow, simulate(game, policy, players=2000, rng=1).flow)
    assert_array_equal(day.states, game.pair_states[day.actions])
    for stage, moves in enumerate(game.transitions):
        assert moves.toarray()[day.actions[:, stage], day.states[:, stage + 1]].all()
        assert_allclose(5 * np.bincount(day.actions[:, stage], minlength=721), day.flow[stage])


def test_actions_are_numbered_within_their_state():
    day = simulate(two_rooms(horizon=3), 0.5, players=50, rng=0, trajectories=True)
    assert_array_equal(day.actions[:, :-1], day.states[:, 1:])


@pytest.mark.parametrize("source", [np.random.PCG64, np.random.MT19937, np.random.Philox])
def test_draws_come_from_the_callers_generator(source):
    rng, twin = np.random.Generator(source(5)), np.random.Generator(source(5))
    day = simulate(choice([1, 1]), [0.25, 0.75], players=100, rng=rng, trajectories=True)
    assert_array_equal(day.actions[:, 0], twin.random(100) >= 0.25)
    assert rng.random() == twin.random()


@pytest.mark.parametrize(
    ("policy", "options", "message"),
    [
        ([0.5, 0.4, 0], {}, "policy sums to 0.9"),
        ([0.5, 0, 0.5], {}, r"policy\[0, 0, 2\] is 0.5, but that action is forbidden"),
        ([1.5, -0.5, 0], {}, "cannot be negative"),
        ([1, 0, 0], {"players": 10**12}, "the limit is"),
    ],
)
def test_bad_arguments(policy, options, message):
    with pytest.raises(ValueError, match=message):
        simulate(choice([1, 1, 1], [0, 0, np.inf]), policy, **options)

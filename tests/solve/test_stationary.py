"""Steady states, beside policy iteration and closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mdpcg
from mdpcg import Constraints, Game, minimum_tolls, solve
from mdpcg.costs import Affine

SWITCH = np.tile(np.eye(2), (2, 1, 1))  # action a leads to state a


def policy_iteration(moves, costs, discount):
    """The values, or without a discount the mean cost of a step in a chain with one class."""
    states, policy = np.arange(len(moves)), np.zeros(len(moves), int)
    while True:
        system = np.eye(states.size) - discount * moves[states, policy]
        system[:, 0] = system[:, 0] if discount < 1 else 1
        found = np.linalg.solve(system, costs[states, policy])
        values = found * (states > 0 if discount == 1 else 1)
        q = costs + discount * moves @ values
        if (q[states, policy] <= q.min(axis=1) + 1e-12).all():
            return found if discount < 1 else found[0]
        policy = q.argmin(axis=1)


@pytest.mark.parametrize("discount", [0.5, 0.9, 0.999, 1])
@pytest.mark.parametrize("slope", [0, 1])
@pytest.mark.parametrize("seed", range(3))
def test_policy_iteration_finds_nothing_better(seed, slope, discount):
    rng = np.random.default_rng(seed)
    moves, start = rng.dirichlet(np.full(12, 0.3), (12, 4)), rng.random(12)
    game = Game.stationary(moves, start, Affine(slope, rng.random((12, 4))), discount=discount)
    result = solve(game, tol=1e-12)
    flow, costs = result.flow[0], game.cost(result.flow)[0]
    inflow = discount * np.einsum("sa,sat->t", flow, moves) + (1 - discount) * start
    assert flow.sum(axis=1) == pytest.approx(inflow, abs=1e-11)
    best = policy_iteration(moves, costs, discount)
    least = (1 - discount) * start @ best if discount < 1 else start.sum() * best
    assert np.sum(flow * costs) == pytest.approx(least, rel=1e-6)
    if discount < 1:
        assert result.values[0] == pytest.approx(best, rel=1e-5)


def test_a_periodic_chain_is_spread_evenly():
    ring = np.roll(np.eye(5), 1, axis=1)[:, None]
    result = solve(Game.stationary(ring, [10, 0, 0, 0, 0], Affine(1, 0)))
    assert result.state_mass[0] == pytest.approx([2] * 5)


def test_without_a_discount_closed_classes_share_the_mass_by_their_costs():
    islands = Game.stationary(np.eye(2)[:, None], [3, 0], Affine([[1], [2]], 0))
    assert solve(islands).state_mass[0] == pytest.approx([2, 1])


def test_with_a_discount_each_closed_class_keeps_those_who_enter_it():
    islands = Game.stationary(np.eye(2)[:, None], [3, 1], Affine([[1], [2]], 0), discount=0.99)
    assert solve(islands).state_mass[0] == pytest.approx([3, 1])


def test_the_toll_on_a_steady_cap_has_a_closed_form():
    game = Game.stationary(SWITCH, [3, 0], Affine(0, 0), state_cost=Affine([1, 2], 0))
    best = minimum_tolls(game, Constraints.state_caps(game, [1, np.inf]))
    assert best.tolls[0] == pytest.approx(2 * 2 - 1)


def test_the_social_optimum_evens_out_marginal_costs():
    game = Game.stationary(SWITCH, [1, 0], Affine(0, 0), state_cost=Affine([1, 0], [0, 1]))
    assert mdpcg.social_optimum(game).price_of_anarchy == pytest.approx(4 / 3, rel=1e-4)


def test_matrices_by_action_make_the_same_game():
    by_action = Game.from_actions(SWITCH.swapaxes(0, 1), [3, 0], Affine([1, 2], 0), discount=0.8)
    direct = Game.stationary(SWITCH, [3, 0], Affine([1, 2], 0), discount=0.8)
    assert solve(by_action).flow == pytest.approx(solve(direct).flow)


def walk(moves, costs, **options):
    count = len(moves)
    initial = np.eye(count)[-1]
    return Game.stationary(np.eye(count)[moves], initial, Affine(0, costs), **options)


@pytest.mark.parametrize("method", ["solve", "minimum_tolls", "score"])
def test_a_walk_to_a_goal_counts_its_steps(method):
    game = walk([[0, 0], [2, 0], [3, 1], [3, 2]], [[0], [1], [1], [1]])
    result = mdpcg.solve(game)
    if method == "minimum_tolls":
        result = mdpcg.minimum_tolls(game, mdpcg.Constraints.state_caps(game, 2)).equilibrium
    assert_allclose(result.policy[0, 1:], [[0, 1]] * 3)
    if method == "score":
        result = mdpcg.score(game, policy=result.policy)
    assert_allclose(result.values, [[0, 1, 2, 3]], atol=1e-6)
    assert_allclose(result.q_values[0], [[0, 0], [3, 1], [4, 2], [4, 3]], atol=1e-6)


def test_a_cheap_way_into_a_dearer_end_is_never_taken():
    """State 1 costs 1 a step for ever. State 2 can only go there, and state 3 has a choice."""
    result = mdpcg.solve(walk([[0, 0], [1, 1], [1, 1], [2, 0]], [[0, 0], [1, 1], [5, 3], [-9, 7]]))
    assert_allclose(result.values, [[0, 0, 2, 7]], atol=1e-6)
    assert result.q_values[0, 3].tolist() == [np.inf, pytest.approx(7)]
    assert result.policy[0, 2:].tolist() == [[0, 1], [0, 1]]


def test_logit_players_on_their_way_have_soft_values():
    """The goal gains log 2 a step, so on the way  exp(-V) = (exp(-V) + 1) / (2 e)."""
    result = mdpcg.solve(walk([[0, 0], [1, 0]], [[0], [1]], temperature=1))
    assert_allclose(result.values, [[0, np.log(2 * np.e - 1)]], atol=1e-6)
    assert result.policy[0, 1, 0] == pytest.approx(1 / (2 * np.e))


@pytest.mark.parametrize("leak", [0, 1e-16])
@pytest.mark.parametrize("seed", range(20))
def test_a_chance_one_rounding_from_certain_changes_nothing(seed, leak):
    rng = np.random.default_rng(seed)
    moves = np.eye(3)[np.column_stack([np.arange(3), rng.integers(3, size=3)])]
    rounded = moves.copy()
    rounded[:, 0] = (0.7 + 0.1 + 0.1 + 0.1) * np.eye(3) + leak * np.roll(np.eye(3), 1, axis=1)
    cost, change = Affine(1, rng.random((3, 2))), rng.normal(size=6)
    games = [Game.stationary(own, [1, 1, 1], cost) for own in (moves, rounded)]
    exact, near = (mdpcg.sensitivity(game, mdpcg.solve(game)) @ change for game in games)
    assert_allclose(near, exact, atol=1e-7)

"""Logit players, beside a softmax fixed point."""

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import expit, logsumexp

import mdpcg
from mdpcg import Constraints, Game, minimum_tolls, solve
from mdpcg.costs import Affine


def soft_response(game, costs):
    """The policy, values and flow of logit players who face these costs."""
    heat, later, policies, values = game.temperature, 0, [], []
    for stage in reversed(range(game.horizon)):
        q = costs[stage] + (
            game.transitions[stage] @ later if values else 0 * costs[0].ravel()
        ).reshape(costs[0].shape)
        later = -heat * logsumexp(-q / heat, axis=1)
        policies.insert(0, np.exp((later[:, None] - q) / heat))
        values.insert(0, later)
    flows = [game.initial[:, None] * policies[0]]
    for moves, policy in zip(game.transitions, policies[1:], strict=True):
        flows.append((moves.T @ flows[-1].ravel())[:, None] * policy)
    return np.array(policies), np.array(values), np.array(flows)


@pytest.mark.parametrize("temperature", [10, 1, 0.1, 1e-2, 1e-4])
def test_two_roads_split_as_the_logit_formula_says(temperature):
    game = Game([[[1], [1]]], [1], Affine([1, 2], [0.3, 0]), horizon=1, temperature=temperature)
    left = brentq(lambda x: x - expit((2 * (1 - x) - x - 0.3) / temperature), 0, 1, xtol=1e-14)
    assert solve(game, tol=1e-12).flow[0, 0, 0] == pytest.approx(left, abs=1e-6)


@pytest.mark.parametrize("temperature", [10, 1, 0.1, 1e-2])
def test_the_flow_is_the_softmax_response_to_its_own_costs(temperature, kernels):
    game = mdpcg.examples.grid_crowd(width=6, horizon=8).replace(temperature=temperature)
    result = solve(game, tol=1e-13)
    policy, values, flow = soft_response(game, game.cost(result.flow))
    assert result.flow == pytest.approx(flow, abs=1e-5 / temperature)
    assert result.policy == pytest.approx(policy, abs=1e-5 / temperature)
    assert result.values == pytest.approx(values, abs=1e-6)


def test_cold_players_come_near_the_plain_equilibrium():
    game = mdpcg.examples.grid_crowd(width=6, horizon=8)
    assert solve(game.replace(temperature=1e-4)).flow == pytest.approx(solve(game).flow, abs=0.01)


def test_the_toll_on_a_logit_choice_has_a_closed_form():
    game = Game([[[1], [1]]], [1], Affine(0, 0), horizon=1, temperature=0.5)
    assert minimum_tolls(game, Constraints([[1, 0]], 0.2)).tolls == pytest.approx([0.5 * np.log(4)])


def test_a_forbidden_action_gets_no_share():
    game = Game([[[1]] * 3], [1], Affine(0, [0, np.inf, 0]), horizon=2, temperature=10)
    assert solve(game).policy[:, 0].tolist() == [pytest.approx([0.5, 0, 0.5], abs=1e-6)] * 2

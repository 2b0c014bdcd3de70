import numpy as np
import pytest
from numpy.testing import assert_allclose

from mdpcg import Constraints, score
from small_games import choice, two_rooms


def test_a_policy_worked_by_hand():
    game = two_rooms()
    result = score(game, policy=0.5, limits=Constraints.state_caps(game, 0.75))
    assert_allclose(result.flow, 0.5)
    assert_allclose(result.q_values, [[[1, 3], [3, 5]], [[0.5, 0.5], [2.5, 2.5]]])
    assert_allclose(result.values, [[1, 3], [0.5, 2.5]])
    assert (result.social_cost, result.potential, result.exploitability) == (6, 5, 2)
    assert (result.imbalance, result.violation) == (0, 0.25)


@pytest.mark.parametrize(
    ("flow", "imbalance"), [([0.5, 0.25, 0], 0.25), ([1.5, -0.5, 0], 0.5), ([0.25, 0, 0.75], 0.75)]
)
def test_impossible_flows_are_measured(flow, imbalance):
    assert score(choice([1, 1, 1], [0, 0, np.inf]), flow=flow).imbalance == imbalance


def test_a_leak_between_stages_is_seen():
    assert score(two_rooms(), flow=[[[1, 0], [1, 0]], [[1, 0], [1, 0]]]).imbalance == 1


def test_a_forbidden_action_is_infinitely_exploitable():
    assert score(choice([1, 1], [0, np.inf]), policy=0.5).exploitability == np.inf


def test_bad_arguments():
    with pytest.raises(ValueError, match=r"policy sums to 0\.8 at stage 0, state 0"):
        score(two_rooms(), policy=0.4)
    with pytest.raises(TypeError, match="either flow= or policy="):
        score(two_rooms())

"""Bad input is refused at once, with the place, the value and the rule."""

import numpy as np
import pytest
import scipy.sparse as sp

import mdpcg
from mdpcg import Constraints, Game
from mdpcg.costs import Affine
from small_games import two_rooms

MOVES = np.random.default_rng(0).dirichlet(np.ones(3), (3, 2))
SQUARE = np.random.default_rng(0).dirichlet(np.ones(3), (3, 3))


def changed(array, index, value):
    array = np.array(array, dtype=float)
    array[index] = value
    return array


def build(transitions=MOVES, initial=(1, 1, 1), slope=1, intercept=0, horizon=3):
    return Game(transitions, initial, Affine(slope, intercept), horizon=horizon)


def corrupt(name, index, value):
    matrix = sp.csr_array(MOVES.reshape(6, 3))
    getattr(matrix, name)[index] = value
    return matrix


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"transitions": changed(MOVES, (1, 0, 2), np.nan)}, r"transitions\[1, 0, 2\] is nan"),
        (
            {"transitions": changed(MOVES, (1, 0), [1.5, -0.5, 0])},
            r"\[1, 0, 1\] is -0.5, but a pro",
        ),
        ({"transitions": [MOVES, 0.97 * MOVES]}, r"transitions\[1\]\[0, 0\] sums to 0.97, but"),
        ({"transitions": sp.csr_array(2 * MOVES.reshape(6, 3))}, r"transitions\[0\] sums to 2"),
        ({"transitions": changed(MOVES, (2, 1), 0)}, "sums to 0.*infinite intercept"),
        ({"transitions": MOVES.transpose(2, 1, 0)}, "sums to 1 over axis 0 instead"),
        ({"transitions": SQUARE.transpose(0, 2, 1)}, "sums to 1 over axis 1 instead"),
        ({"transitions": MOVES.transpose(1, 0, 2)}, r"shape \(2, 3, 3\).*another order"),
        ({"transitions": sp.csr_array(MOVES.reshape(6, 3).T)}, r"shape \(3, 6\).*another order"),
        ({"transitions": [MOVES] * 3}, "3 stages, but horizon=3 needs 2"),
        ({"transitions": [MOVES, SQUARE]}, r"transitions\[1\] has shape \(3, 3, 3\)"),
        ({"transitions": [[[1], [0.5, 0.5]]]}, "ragged"),
        ({"transitions": corrupt("indices", 0, 7)}, "malformed sparse"),
        ({"transitions": corrupt("indices", 0, -1)}, "malformed sparse"),
        ({"transitions": corrupt("indptr", 2, 99)}, "malformed sparse"),
        ({"transitions": corrupt("indptr", -1, -1)}, "malformed sparse"),
        ({"horizon": None}, "horizon is missing"),
        ({"horizon": 0}, "horizon is 0, but must be at least 1"),
        ({"horizon": 10**12}, "the limit is 1,000,000"),
        ({"initial": [1, -2, 1]}, r"initial\[1\] is -2, but mass cannot be negative"),
        ({"initial": [1, 1, np.nan]}, r"initial\[2\] is nan"),
        ({"initial": [0, 0, 0]}, "initial sums to 0"),
        ({"initial": [1, 1]}, "the 2 states of initial"),
        ({"initial": np.ones((3, 1))}, r"initial has shape \(3, 1\)"),
        ({"initial": np.ma.masked_equal([1, 2, 3], 2)}, "masked"),
        ({"slope": [1, -0.1]}, r"slope\[1\] is -0.1, but costs must not fall"),
        ({"slope": np.inf}, "slope is inf"),
        ({"slope": 1e200}, r"at most 1e\+30"),
        ({"slope": np.ones((2, 3))}, r"slope has shape \(2, 3\).*another order"),
        ({"intercept": [0, np.nan]}, r"intercept\[1\] is nan"),
        ({"intercept": -np.inf}, "intercept is -inf"),
        ({"intercept": changed(np.zeros((3, 3, 2)), (2, 1), np.inf)}, r"initial\[0\] is 1, but"),
        ({"intercept": np.inf}, "no allowed action"),
    ],
)
def test_bad_games(change, message):
    with pytest.raises(ValueError, match=message):
        build(**change)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: build(horizon=3.0), "horizon must be an integer"),
        (lambda: build(initial="abc"), "initial must hold real numbers"),
        (lambda: build(transitions=None), "not NoneType"),
        (lambda: build(transitions=MOVES + 0j), "not complex128"),
        (lambda: build(transitions=sp.csr_array(MOVES.reshape(6, 3) + 0j)), "not complex128"),
        (lambda: Game(MOVES, [1, 1, 1], 1.0, horizon=2), "cost must be of type Cost"),
        (lambda: mdpcg.solve(None), "game must be of type Game"),
        (lambda: mdpcg.minimum_tolls(build(), (1, 2)), "limits must be of type Constraints"),
        (lambda: Constraints.state_caps(build(), 1, states=[True, False, True]), "not booleans"),
    ],
)
def test_wrong_types(attempt, message):
    with pytest.raises(TypeError, match=message):
        attempt()


@pytest.mark.parametrize(
    ("states", "message"),
    [
        ([0, 0, 1, 1, 2, 3], r"states\[5\] is 3, but it must be a whole number from 0 to 2"),
        ([0, 0, 1, 1, 2, -1], r"states\[5\] is -1"),
        ([0, 0.5, 1, 1, 2, 2], r"states\[1\] is 0.5"),
        ([0, 1, 2], r"\(pairs, states\) = \(3, 3\)"),
        ([0, 0, 0, 1, 1, 1], "no allowed action"),
    ],
)
def test_bad_pairs(states, message):
    with pytest.raises(ValueError, match=message):
        Game.from_pairs(states, MOVES.reshape(6, 3), [1, 1, 1], Affine(1, 0), horizon=2)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: Constraints([[1, np.nan]], [1]), r"A\[0, 1\] is nan"),
        (lambda: Constraints([[1, 0]], [np.nan]), r"b\[0\] is nan"),
        (lambda: Constraints([[1, 0]], [-np.inf]), r"b\[0\] is -inf"),
        (lambda: Constraints([[1, 0]], [1, 2]), "A has 1 rows"),
        (lambda: Constraints([1, 0], 1), "must be a matrix"),
        (lambda: Constraints.stack([]), "one or more"),
        (lambda: Constraints.state_caps(two_rooms(), 1, stages=[2]), r"stages\[0\] is 2"),
        (lambda: Constraints.state_caps(two_rooms(), [1, 2, 3]), r"cap has shape \(3,\)"),
        (lambda: Constraints.state_floors(two_rooms(), np.inf), "floor is inf"),
        (lambda: mdpcg.minimum_tolls(two_rooms(), Constraints([[1]], 1)), "it needs 8"),
    ],
)
def test_bad_limits(attempt, message):
    with pytest.raises(ValueError, match=message):
        attempt()


@pytest.mark.parametrize(
    "attempt",
    [
        lambda: build(sp.coo_array((3 * 10**12, 3))),
        lambda: build(sp.eye(1000), np.ones(1000), horizon=10**6),
        lambda: build(np.broadcast_to(1 / 3, (10**11, 3, 2, 3)), horizon=None),
        lambda: build(slope=np.broadcast_to(1.0, (10**6, 10**6))),
        lambda: Constraints(sp.coo_array((10**12, 4)), 1),
        lambda: Constraints(sp.coo_array((1, 10**12)), 1),
    ],
)
def test_sizes_that_would_exhaust_memory_are_refused(attempt):
    with pytest.raises(ValueError, match="the limit is"):
        attempt()

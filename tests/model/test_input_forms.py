"""Every way of writing one game gives the same answer, and leaves the caller's arrays alone."""

import copy

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

import mdpcg
from mdpcg import Constraints, Game
from mdpcg.costs import Affine
from random_games import Case
from reference import optimal_flow

RNG = np.random.default_rng(0)
MOVES = RNG.multinomial(8, np.ones(5) / 5, (5, 3)) / 8  # exact in any float type
FLAT = MOVES.reshape(15, 5)
INITIAL = np.array([3.0, 0, 1, 2, 0])
SLOPE, INTERCEPT = RNG.integers(1, 5, (2, 4, 5, 3)).astype(float)
COST = Affine(SLOPE, INTERCEPT)
EXPECTED = optimal_flow(Case(np.array([MOVES] * 3), INITIAL, SLOPE, INTERCEPT))


def check(game, order=slice(None)):
    flow = mdpcg.solve(game, tol=1e-13).flow
    assert_allclose(flow.reshape(4, 15), EXPECTED.reshape(4, 15)[:, order], atol=1e-5)


def read_only(array):
    array = array.copy()
    array.setflags(write=False)
    return array


DENSE_FORMS = {
    "list": np.ndarray.tolist,
    "float32": lambda array: array.astype(np.float32),
    "float16": lambda array: array.astype(np.float16),
    "big-endian": lambda array: array.astype(">f8"),
    "objects": lambda array: array.astype(object),
    "fortran": np.asfortranarray,
    "strided": lambda array: np.repeat(array[::-1], 2, axis=-1)[::-1][..., ::2],
    "read-only": read_only,
}


@pytest.mark.parametrize("form", DENSE_FORMS.values(), ids=DENSE_FORMS)
def test_dense_forms(form):
    cost = Affine(form(SLOPE), form(INTERCEPT))
    check(Game(form(MOVES), form(INITIAL), cost, horizon=4))
    check(Game(form(FLAT), form(INITIAL), cost, horizon=np.int8(4)))
    check(Game(form(np.array([MOVES] * 3)), form(INITIAL), cost))
    check(Game([form(MOVES)] * 3, form(INITIAL), cost, horizon=4))


def test_integers():
    check(Game(MOVES, INITIAL.astype(np.uint8), Affine(SLOPE.astype(int), INTERCEPT), horizon=4))
    game = Game(np.eye(2, dtype=bool)[:, None], [1, 2], Affine(2, 0), horizon=3)
    assert mdpcg.solve(game).potential == pytest.approx(15)


@pytest.mark.parametrize("kind", ["array", "matrix"])
@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "bsr", "dia", "dok", "lil"])
def test_sparse_classes(layout, kind):
    matrix = getattr(sp, f"{layout}_{kind}")(FLAT)
    check(Game(matrix, INITIAL, COST, horizon=4))
    check(Game((matrix, MOVES, matrix), INITIAL, COST))
    assert_array_equal(Constraints(matrix, 1).A.toarray(), FLAT)


def untidy(layout, width):
    """FLAT with each entry split in two, stored zeros, and no order within a row."""
    columns = np.tile(np.r_[4:-1:-1, 0:5], 15).astype(width)
    values = FLAT[np.repeat(np.arange(15), 10), columns].astype(np.float32) / 2
    matrix = sp.csr_array((values, columns, np.arange(0, 151, 10, dtype=width)), shape=(15, 5))
    return matrix if layout == "csr" else matrix.asformat(layout)


@pytest.mark.parametrize("width", [np.int32, np.int64])
@pytest.mark.parametrize("layout", ["csr", "csc", "coo"])
def test_unsorted_and_repeated_entries_are_read_but_not_tidied(layout, width):
    matrix = untidy(layout, width)
    before = copy.deepcopy(matrix)
    check(Game(matrix, INITIAL, COST, horizon=4))
    assert_array_equal(Constraints(matrix, 0).A.toarray(), FLAT)
    assert matrix.nnz == 150
    assert_array_equal(matrix.data, before.data)


def test_repeated_entries_are_summed_without_overflow():
    matrix = sp.coo_array((np.array([100, 100], np.int8), ([0, 0], [0, 0])), shape=(1, 1))
    assert Constraints(matrix, 0).A[0, 0] == 200


def test_pairs_in_any_order():
    order = np.random.default_rng(1).permutation(15)
    cost = Affine(SLOPE.reshape(4, 15)[:, order], INTERCEPT.reshape(4, 15)[:, order])
    check(Game.from_pairs(order // 3, sp.csr_array(FLAT[order]), INITIAL, cost, horizon=4), order)
    check(Game.from_pairs(list(order // 3), np.array([FLAT[order]] * 3), INITIAL, cost), order)


@pytest.mark.parametrize("seed", range(10))
def test_ragged_actions_match_forbidden_ones(seed, kernels):
    kept = np.random.default_rng(seed).random((5, 3)) < 0.5
    kept[:, 1] = True
    case = Case(np.array([MOVES] * 3), INITIAL, SLOPE, np.where(kept, INTERCEPT, np.inf))
    cost = Affine(SLOPE[:, kept], INTERCEPT[:, kept])
    ragged = Game.from_pairs(np.nonzero(kept)[0], MOVES[kept], INITIAL, cost, horizon=4)
    padded = Game(MOVES * kept[..., None], INITIAL, Affine(SLOPE, case.intercept), horizon=4)
    expected = optimal_flow(case)
    assert_allclose(mdpcg.solve(ragged, tol=1e-13).flow, expected[:, kept], atol=1e-5)
    assert_allclose(mdpcg.solve(padded, tol=1e-13).flow, expected, atol=1e-5)


@pytest.mark.parametrize("transitions", [[], np.empty((0, 1, 2, 1)), [[[1], [1]]]])
def test_a_horizon_of_one(transitions):
    result = mdpcg.solve(Game(transitions, [3], Affine([1, 2], 0), horizon=1))
    assert_allclose(result.flow, [[[2, 1]]], atol=1e-4)


def test_float32_rounding_is_allowed_and_loses_no_mass():
    moves = np.random.default_rng(2).random((300, 2, 300), dtype=np.float32)
    moves /= moves.sum(axis=2, keepdims=True)
    result = mdpcg.solve(Game(moves, np.ones(300), Affine(1, 0), horizon=20))
    assert_allclose(result.state_mass.sum(axis=1), 300, rtol=1e-12)


def test_later_changes_to_the_input_do_not_reach_the_game():
    moves, initial, slope = sp.csr_array(FLAT), INITIAL.copy(), SLOPE.copy()
    rows, bounds = sp.csr_array(np.eye(60)), np.full(60, 9.0)
    game = Game(moves, initial, Affine(slope, INTERCEPT), horizon=4)
    limits = Constraints(rows, bounds)
    for array in (moves.data, moves.indices, initial, slope, rows.data, bounds):
        array[:] = -1
    check(game)
    assert mdpcg.score(game, flow=EXPECTED, limits=limits).imbalance < 1e-9
    assert not mdpcg.minimum_tolls(game, limits).tolls.any()


def test_sparse_input_is_never_made_dense():
    states = 300_000  # dense, one stage would take 720 GB
    ring = sp.csr_array((np.ones(states), (np.arange(states), np.roll(np.arange(states), 1))))
    game = Game(ring, np.ones(states), Affine(2, 0), horizon=2)
    best = mdpcg.minimum_tolls(game, Constraints.state_caps(game, 2))
    assert best.equilibrium.potential == pytest.approx(2 * states)


def test_state_caps_run_by_stage_then_state():
    game = Game(MOVES, INITIAL, COST, horizon=4)
    limits = Constraints.state_caps(game, [[1, 2], [3, 4]], states=[4, 0], stages=range(1, 3))
    assert_allclose(limits.A @ EXPECTED.ravel(), EXPECTED.sum(axis=2)[1:3][:, [4, 0]].ravel())
    assert_array_equal(limits.b, [1, 2, 3, 4])
    assert len(Constraints.state_caps(game, 1, states=[])) == 0

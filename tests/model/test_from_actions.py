"""One square matrix for each action: `Game.from_actions`, and `Game` when it is given them."""

import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp

import mdpcg
from mdpcg import Game, Loads, MultiClassGame, solve
from mdpcg.costs import Affine, Custom

STATES, ACTIONS = 4, 3
MOVES = np.random.default_rng(0).dirichlet(np.ones(STATES), (ACTIONS, STATES))
SPARSE = [sp.csr_array(matrix) for matrix in MOVES]
INITIAL, COST = np.arange(1.0, STATES + 1), Affine(1, 0)


def boxed(matrices):
    box = np.empty(len(matrices), object)
    for i, matrix in enumerate(matrices):
        box[i] = matrix
    return box


FORMS = {
    "array": MOVES,
    "nested": MOVES.tolist(),
    "dense": list(MOVES),
    "sparse": SPARSE,
    "mixed": (sp.coo_matrix(MOVES[0]), MOVES[1], sp.csc_array(MOVES[2])),
    "boxed dense": boxed(MOVES),
    "boxed sparse": boxed(SPARSE),
}


@pytest.mark.parametrize("form", FORMS)
def test_values_are_those_of_backward_induction(form):
    rewards, values = np.random.default_rng(1).random((STATES, ACTIONS)), np.zeros(STATES)
    for _ in range(5):
        values = (rewards + (MOVES @ values).T).max(1)
    game = Game.from_actions(FORMS[form], INITIAL, Affine(0, -rewards), horizon=5)
    assert game.shape == (5, STATES, ACTIONS)
    assert solve(game).values[0] == pytest.approx(-values)


def test_three_sparse_axes():
    try:
        moves = sp.coo_array(MOVES)
    except (TypeError, ValueError):
        pytest.skip("This SciPy has only two sparse axes.")
    game = Game.from_actions(moves, INITIAL, COST, horizon=2)
    assert game.transitions[0].toarray() == pytest.approx(np.hstack(MOVES).reshape(-1, STATES))


@pytest.mark.parametrize("horizon", [1, 3])
def test_it_is_the_game_of_the_transposed_array(horizon, tmp_path):
    loads = Loads(np.arange(horizon * STATES * ACTIONS)[None] % 2, COST)
    rest = {"horizon": horizon, "state_cost": Affine(2, 0), "loads": loads}
    flow = solve(Game(MOVES.transpose(1, 0, 2), INITIAL, COST, **rest)).flow
    game = MultiClassGame.from_actions(SPARSE, INITIAL, COST, **rest)
    assert type(game) is Game
    mdpcg.save(tmp_path / "game.npz", game)
    twins = [pickle.loads(pickle.dumps(game)), mdpcg.load(tmp_path / "game.npz")]
    for twin in (game, *twins, game.replace(cost=Affine(1, 0))):
        assert solve(twin).flow == pytest.approx(flow, abs=1e-6)


def changed(index, value):
    moves = MOVES.copy()
    moves[index] = value
    return moves


@pytest.mark.parametrize(
    ("matrices", "message"),
    [
        (changed((2, 1), 0.5), r"matrices\[2\]\[1\] sums to 2,"),
        ([sp.csr_array(m) for m in changed((1, 3), 0)], r"matrices\[1\]\[3\] sums to 0.*forbid"),
        (changed((2, 1, 3), -1), r"matrices\[2\]\[1, 3\] is -1"),
        (changed((0, 1, 3), np.nan), r"matrices\[0\]\[1, 3\] is nan"),
        (MOVES.transpose(0, 2, 1), r"matrices\[0\]\[0\] sums.*swap"),
        (MOVES.transpose(1, 0, 2), r"\(3, 4\).*use Game itself"),
        ([MOVES[0], np.eye(3)], r"matrices\[1\] has shape \(3, 3\)"),
        (SPARSE[0], r"matrices has shape \(4, 4\)"),
        ([], "matrices is empty"),
    ],
)
def test_errors_name_the_users_entry(matrices, message):
    with pytest.raises(ValueError, match=message):
        Game.from_actions(matrices, INITIAL, COST, horizon=3)


def test_the_horizon_is_needed():
    with pytest.raises(ValueError, match="horizon is missing"):
        Game.from_actions(MOVES, INITIAL, COST)


def test_a_forbidden_action_may_have_an_empty_row():
    intercept = np.zeros((STATES, ACTIONS))
    intercept[3, 1] = np.inf
    game = Game.from_actions(changed((1, 3), 0), INITIAL, Affine(1, intercept), horizon=3)
    assert not solve(game).flow[:, 3, 1].any()


def test_memory_stays_small_for_sparse_and_for_refused_input():
    count = 20_000
    stay, initial = sp.csr_array(sp.identity(count)), np.ones(count)
    full = sp.csr_array(np.full((500, 500), 1 / 500))
    tracemalloc.start()
    try:
        assert Game.from_actions([stay] * 2, initial, COST, horizon=2).transitions[0].nnz == 40_000
        with pytest.raises(ValueError, match="horizon x pairs"):
            Game.from_actions([stay] * 3000, initial, COST, horizon=2)
        with pytest.raises(ValueError, match="horizon x pairs"):
            Game.from_actions(np.broadcast_to(1.0, (10**8, 1, 1)), [1], COST, horizon=2)
        with pytest.raises(ValueError, match="number of entries"):
            Game.from_actions([full] * 4001, initial[:500], COST, horizon=2)
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("cost", "horizon"),
    [(COST, 9), *((Affine(1, np.ones((STATES, ACTIONS))), h) for h in (None, ACTIONS + 1))],
)
def test_game_points_to_from_actions(form, cost, horizon):
    with pytest.raises(ValueError, match=r"Game\.from_actions"):
        Game(FORMS[form], INITIAL, cost, horizon=horizon)


def test_other_input_gets_no_such_hint():
    with pytest.raises(ValueError, match="horizon is missing") as caught:
        Game(MOVES.transpose(1, 0, 2), INITIAL, COST)
    assert "from_actions" not in str(caught.value)


def test_a_users_own_error_is_left_alone():
    def broken(amount):
        raise ValueError("mine")

    with pytest.raises(ValueError, match=r"^mine$"):
        Game(np.full((2, 2, 2), 0.5), [1, 1], Custom(broken, broken), horizon=2)


def follows_the_chain(game):
    last = INITIAL @ MOVES[0] @ MOVES[1] @ MOVES[2]
    return solve(game).state_mass[-1] == pytest.approx(last)


@pytest.mark.parametrize("form", ["sparse", "mixed", "boxed sparse"])
@pytest.mark.parametrize("horizon", [None, ACTIONS + 1])
def test_what_may_be_stages_still_builds_and_warns_once(form, horizon, tmp_path):
    with pytest.warns(UserWarning, match=r"stages.*\(4, 4, 1\).*Game\.from_actions") as caught:
        game = Game(FORMS[form], INITIAL, COST, horizon=horizon)
    assert [warning.filename for warning in caught] == [__file__]
    mdpcg.save(tmp_path / "game.npz", game)
    twins = [pickle.loads(pickle.dumps(game)), mdpcg.load(tmp_path / "game.npz")]
    twins += [game, game.replace(cost=Affine(2, 1)), MultiClassGame([game])]
    assert all(map(follows_the_chain, twins))


@pytest.mark.parametrize("pack", [list, tuple, boxed])
def test_as_many_dense_matrices_as_states(pack):
    cube = MOVES[[0, 1, 2, 0]]
    by_state = Game(cube, INITIAL, COST, horizon=2).transitions[0].toarray()
    with pytest.warns(UserWarning, match=r"P\[state\].*Game\.from_actions"):
        game = Game(pack(cube), INITIAL, COST, horizon=2)
    assert game.transitions[0].toarray() == pytest.approx(by_state)
    by_action = Game.from_actions(pack(cube), INITIAL, COST, horizon=2).transitions[0].toarray()
    assert by_action == pytest.approx(np.hstack(cube).reshape(-1, STATES))


def test_stages_that_show_what_they_are_build_in_silence():
    shape = (ACTIONS + 1, STATES, 1)
    assert follows_the_chain(Game(SPARSE, INITIAL, Affine(1, np.zeros(shape))))
    assert follows_the_chain(Game(list(MOVES[:, :, None]), INITIAL, COST))
    assert follows_the_chain(Game(MOVES[:, :, None], INITIAL, COST))
    assert follows_the_chain(Game(SPARSE, INITIAL, COST, loads=Loads(np.ones((1, 16)), COST)))
    assert follows_the_chain(Game.from_pairs(range(STATES), SPARSE, INITIAL, COST))
    assert Game(SPARSE[:1], INITIAL, COST).shape == (2, STATES, 1)

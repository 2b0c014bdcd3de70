"""Names of states and actions, and the tables, plots and views that use them."""

import pickle
from html.parser import HTMLParser

import numpy as np
import pytest

import mdpcg
from mdpcg import Constraints, Game, MultiClassGame, minimum_tolls, solve
from mdpcg.costs import Affine
from random_games import random_case

pd = pytest.importorskip("pandas")

MOVES = np.tile(np.eye(2), (2, 1, 1))  # action a leads to state a
NAMES = {"state_names": ["centre", "suburb"], "action_names": ["in", "out"]}


def districts(moves=MOVES, intercept=((0,), (1,)), **names):
    """The suburb costs 1 more, which 100 more players in the centre make up for."""
    cost = Affine(0, intercept)
    return Game(moves, [100, 100], cost, horizon=2, state_cost=Affine(0.01, 0), **(NAMES | names))


def test_tables_hold_the_closed_form():
    game = districts()
    mass = pd.DataFrame(solve(game).table("state")).set_index(["stage", "state"])["mass"]
    assert mass[1].to_dict() == pytest.approx({"centre": 150, "suburb": 50}, abs=0.01)

    best = minimum_tolls(game, Constraints.state_caps(game, 120, states="centre", stages=[1]))
    (row,) = pd.DataFrame(best.table()).to_dict("records")
    assert row == {
        **{"row": 0, "kind": "cap", "stage": 1, "state": "centre", "bound": 120},
        **{"usage": pytest.approx(120), "toll": pytest.approx(0.6, abs=1e-4)},
    }
    flows = pd.DataFrame(best.equilibrium.table())
    assert list(flows) == ["stage", "state", "action", "flow", "policy", "q_value"]
    chosen = flows[flows.stage == 0].groupby("action").flow.sum()
    assert chosen.to_dict() == pytest.approx({"in": 120, "out": 80})


@pytest.mark.parametrize("seed", range(10))
def test_the_rows_of_a_table_add_up_to_the_state_masses(seed):
    result = solve(random_case(seed).game())
    flows, states = (pd.DataFrame(result.table(by)) for by in ("pair", "state"))
    summed = flows.groupby(["stage", "state"]).flow.sum()
    mass = states.set_index(["stage", "state"])["mass"]
    np.testing.assert_allclose(summed.reindex(mass.index, fill_value=0), mass, atol=1e-9)
    np.testing.assert_array_equal(flows.flow, result.flow.ravel())
    assert not np.shares_memory(result.table()["flow"], result.flow)


def test_a_table_of_mixed_limits_shows_floors_as_they_were_given():
    game = districts()
    own = Constraints(np.ones((1, 8)), np.inf)
    floor = Constraints.state_floors(game, 70, states=["suburb"], stages=[1])
    table = pd.DataFrame(minimum_tolls(game, Constraints.stack([own, floor])).table())
    assert table.kind.tolist() == ["other", "floor"]
    assert table.state.isna().tolist() == [True, False]
    assert table.loc[1, ["bound", "usage", "toll"]].tolist() == pytest.approx([70, 70, 0.4], 1e-3)
    assert len(pd.DataFrame(Constraints.state_caps(game, 1, stages=[]).table())) == 0


def test_classes_get_a_column():
    plain = Game(MOVES, [1, 1], Affine(1, 0), horizon=2)
    town = MultiClassGame({"buses": plain, "cars": districts()})
    result = solve(town)
    table = pd.DataFrame(result.table()).set_index(["class", "stage", "state", "action"]).flow
    assert table["cars", 0, "suburb", "in"] == town.split(result)["cars"].flow[0, 1, 0]
    assert table["buses", 1, "0", "1"] == town.split(result)["buses"].flow[1, 0, 1]
    assert town.state_names == ("buses: 0", "buses: 1", "cars: centre", "cars: suburb")
    assert town.state_caps(150, states=["suburb"]).table()["state"].tolist() == ["suburb"] * 2
    nested = solve(MultiClassGame({"town": town, 7: plain})).table("state")
    assert set(nested["class"]) == {"town: buses", "town: cars", "7"}


def test_classes_whose_states_differ_share_no_state_cost():
    with pytest.raises(ValueError, match="state_names differ"):
        MultiClassGame([districts(), districts(state_names=["b", "a"])], state_cost=Affine(1, 0))


def test_names_survive_every_way_of_making_a_result(tmp_path):
    game = districts(intercept=[0, np.inf])

    def saved(value):
        mdpcg.save(tmp_path / "file", value)
        return mdpcg.load(tmp_path / "file")

    def caps(cap):
        return Constraints.state_caps(game, cap, stages=[1])

    results = [
        solve(game.replace(cost=Affine(1, 0))),  # which needs a new network
        solve(pickle.loads(pickle.dumps(game.replace(initial=[1, 2])))),
        solve(saved(game)),
        saved(solve(game)),
        saved(minimum_tolls(game, caps(300))).equilibrium,
        mdpcg.solve_many(game, [0, 1], threads=2)[1],
        mdpcg.sweep_caps(game, caps, [300]).results[0].equilibrium,
        mdpcg.social_optimum(game).equilibrium,
    ]
    for result in results:
        assert result.table()["state"][:3].tolist() == ["centre", "centre", "suburb"]
        assert result.table()["action"][:3].tolist() == ["in", "out", "in"]
    assert saved(caps(1)).table()["state"].tolist() == ["centre", "suburb"]


@pytest.mark.parametrize("form", [tuple, np.array, pd.Index, pd.Series, iter])
def test_names_come_in_any_ordered_form(form):
    game = districts(state_names=form(["a", "b"]))
    assert (game.state_names, type(game.state_names[0])) == (("a", "b"), str)
    assert Constraints.state_caps(game, 1, states=form(["b"])).table()["state"][0] == "b"


def test_each_pair_has_a_name_that_other_states_may_share():
    def build(names):
        moves = [[1, 0], [0, 1], [0, 1]]
        return Game.from_pairs(
            [0, 0, 1], moves, [1, 0], Affine(1, 0), horizon=1, action_names=names
        )

    table = solve(build(["stay", "go", "stay"])).table()
    assert (table["state"].tolist(), table["action"].tolist()) == (
        [0, 0, 1],
        ["stay", "go", "stay"],
    )
    with pytest.raises(ValueError, match=r"action_names\[0\] and action_names\[1\] are both"):
        build(["stay", "stay", "go"])


LEAKY = MOVES * [[[1], [1]], [[0.5], [1]]]


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: districts(state_names=["a"]), "1 entries, but the game has 2 states"),
        (lambda: districts(action_names="ab"), "list of strings in order, not str"),
        (lambda: districts(state_names={"a", "b"}), "in order, not set"),
        (lambda: districts(state_names=[1, 0]), r"map\(str"),
        (lambda: districts(state_names=["a", "a"]), "both 'a'"),
        (lambda: districts(LEAKY), r"\[1, 0\] \(state 'suburb', action 'in'\) sums to 0.5"),
        (
            lambda: Game.from_actions(
                LEAKY.swapaxes(0, 1), [1, 1], Affine(1, 0), horizon=2, **NAMES
            ),
            r"matrices\[0\]\[1\] \(state 'suburb', action 'in'\)",
        ),
        (lambda: districts(intercept=[[0], [np.inf]]), "mass from state 'suburb' meets"),
        (lambda: Constraints.state_caps(districts(), 1, states=["center"]), "mean 'centre'"),
        (lambda: Constraints.state_caps(mdpcg.examples.braess(), 1, states="a"), "no names"),
        (
            lambda: minimum_tolls(districts(), Constraints.state_caps(districts(), [200, 1])),
            "cap of 1 on state 'suburb' at stage 0",
        ),
        (lambda: mdpcg.score(districts(), policy=[[1], [0.5]]), "state 'centre'"),
        (
            lambda: mdpcg.simulate(districts(intercept=[0, np.inf]), 0.5),
            r"\(state 'centre', action 'out'\) is 0.5",
        ),
        (lambda: solve(districts()).table("zone"), "'pair' or 'state'"),
    ],
)
def test_errors_use_the_names(attempt, message):
    with pytest.raises((ValueError, TypeError), match=message):
        attempt()


def test_a_city_names_its_zones(manhattan):
    table = pd.DataFrame(minimum_tolls(manhattan.game, manhattan.idle_caps(300)).table())
    assert table.state[:63].tolist() == list(manhattan.zones.names)
    first = pd.DataFrame(solve(manhattan.game).table()).iloc[63]
    near = manhattan.zones.ids.index(manhattan.zones.neighbors[0][0])
    assert first.action == f"move to {manhattan.zones.names[near]}"


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.cells = set(), []
        self.feed(text)

    def handle_starttag(self, tag, _):
        self.tags.add(tag)

    def handle_data(self, data):
        self.cells.append(data)


def test_a_notebook_shows_names_as_text():
    name = "<script>alert('$a$')</script>"
    game = districts(state_names=[name, "suburb"])
    limits = Constraints.state_caps(game, 120, stages=[1])
    run = mdpcg.learn_tolls(mdpcg.oracles.Equilibrium(game, limits), limits, rounds=9)
    for thing in (game, MultiClassGame([game]), solve(game), minimum_tolls(game, limits), run):
        page = Page(thing._repr_html_())
        assert name in page.cells
        assert page.tags == {"div", "p", "b", "table", "tr", "th", "td"}


def test_a_notebook_view_stays_short(manhattan):
    with pytest.warns(mdpcg.ConvergenceWarning):
        tolled, failed = mdpcg.sweep_caps(manhattan.game, manhattan.idle_caps, [300, 1]).results
    for thing in (manhattan.game, tolled, tolled.equilibrium, failed, failed.equilibrium):
        assert len(thing._repr_html_()) < 2000
    assert f"{tolled.tolls.max():.6g}" in Page(tolled._repr_html_()).cells


def test_the_plot_shows_the_mass_under_the_names(tmp_path):
    figure = pytest.importorskip("matplotlib.figure").Figure()
    result = solve(districts(state_names=["$a", r"$\b$"]))
    axis = mdpcg.report.plot_mass(figure.subplots(), result, states=[r"$\b$", 0], most=200)
    figure.savefig(tmp_path / "mass.png")  # which a name that is read as a formula would break
    np.testing.assert_allclose(axis.images[0].get_array(), [[100, 50], [100, 150]], atol=0.01)
    assert [label.get_text() for label in axis.get_yticklabels()] == [r"\$\b\$", r"\$a"]
    with pytest.raises(TypeError, match="not ndarray"):
        mdpcg.report.plot_mass(axis, result.flow)


def test_a_series_goes_by_its_index():
    by_name = pd.Series({"suburb": 150, "centre": 50})
    game = Game(MOVES, by_name, Affine(1, 0), horizon=2, state_names=iter(["centre", "suburb"]))
    assert game.initial.tolist() == game.replace(initial=by_name).initial.tolist() == [50, 150]
    assert Constraints.state_caps(game, by_name, stages=[1]).b.tolist() == [50, 150]
    assert Constraints.state_caps(game, by_name, states=np.array("centre")).b.tolist() == [50, 50]
    with pytest.raises(ValueError, match="no entry for 'centre'"):
        Constraints.state_caps(game, by_name[:1])
    with pytest.raises(TypeError, match="no order"):
        Constraints.state_caps(game, [1, 2], states={"centre", "suburb"})


def test_limits_for_states_in_another_order_are_refused():
    limits = Constraints.state_caps(districts(state_names=["suburb", "centre"]), 300, states=[0])
    with pytest.raises(ValueError, match="state 0 is 'suburb', but here that is state 1"):
        minimum_tolls(districts(), limits)


def test_plots_and_errors_know_of_classes():
    new_axis = pytest.importorskip("matplotlib.figure").Figure().add_subplot
    plain, town = mdpcg.examples.left_right(), MultiClassGame({"a": districts()})
    part = mdpcg.report.plot_mass(new_axis(), town.split(solve(town))["a"], states="suburb")
    whole = mdpcg.report.plot_mass(new_axis(), solve(MultiClassGame({"b": plain})), states=[2])
    assert [axis.get_yticklabels()[0].get_text() for axis in (part, whole)] == ["suburb", "b: 2"]
    with pytest.raises(ValueError, match="use game.state_caps"):
        Constraints.state_caps(town, 1, states="centre")

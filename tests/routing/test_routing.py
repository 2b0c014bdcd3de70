import numpy as np
import pytest

import mdpcg
from road_files import read_texts, tntp_texts, town


@pytest.fixture
def roads(tmp_path):
    return lambda *network: read_texts(tmp_path, *tntp_texts(*network))


@pytest.fixture(scope="module")
def sioux_falls(data):
    net, trips, flows = (
        data / f"routing/SiouxFalls_{part}.tntp" for part in ("net", "trips", "flow")
    )
    return mdpcg.routing.read_tntp(net, trips), np.loadtxt(flows, skiprows=1)


def test_sioux_falls_has_the_best_known_flows(kernels, sioux_falls):
    roads, known = sioux_falls
    result = roads.solve()
    assert result.potential == pytest.approx(4_231_335.287, rel=1e-9)
    np.testing.assert_array_equal(np.column_stack([roads.tails, roads.heads]), known[:, :2])
    np.testing.assert_allclose(result.link_flows, known[:, 2], rtol=1e-5)
    np.testing.assert_allclose(result.link_costs, known[:, 3], rtol=1e-4)
    by_stage = mdpcg.solve(result.game, tol=1e-10)
    np.testing.assert_allclose(
        result.game.loads[0].B @ by_stage.flow.ravel(), known[:, 2], rtol=1e-4
    )


def test_tolls_hold_the_five_busiest_links_to_their_caps(sioux_falls):
    roads, known = sioux_falls
    busiest = np.argsort(known[:, 2])[-5:]
    caps = {int(link): 0.9 * known[link, 2] for link in busiest}
    tolls = roads.solve(link_caps=caps).tolls
    assert set(np.flatnonzero(tolls)) == set(busiest)
    flows = roads.solve(surcharge=tolls).link_flows
    np.testing.assert_allclose(flows[busiest], 0.9 * known[busiest, 2], rtol=1e-5)


def test_marginal_cost_tolls_bring_about_the_system_optimum(sioux_falls):
    roads, _ = sioux_falls
    best = roads.solve(social=True)
    assert best.social_cost == pytest.approx(mdpcg.social_optimum(best.game).social_cost, rel=1e-9)
    np.testing.assert_allclose(
        roads.solve(surcharge=best.tolls).link_flows, best.link_flows, rtol=1e-4
    )


def excess_cost(links, trips, first_through, flows, tolls):
    """Checks the balance. Returns the share that shortest paths save, by Floyd and Warshall."""
    tails, heads, capacity, time, b, power = np.array(links).T
    tails, heads = tails.astype(int), heads.astype(int)
    count, costs = (
        max(tails.max(), heads.max()) + 1,
        time * (1 + b * (flows / capacity) ** power) + tolls,
    )
    balance = np.bincount(heads, flows, count) - np.bincount(tails, flows, count)
    distance = np.where(np.eye(count), 0, np.inf)
    np.minimum.at(distance, (tails, heads), costs)
    for node in range(first_through, count):
        distance = np.minimum(distance, distance[:, [node]] + distance[node])
    for (origin, destination), volume in trips.items():
        balance[origin] += volume
        balance[destination] -= volume
    assert np.abs(balance).max() < 1e-9 * sum(trips.values())
    return 1 - sum(volume * distance[pair] for pair, volume in trips.items()) / (flows @ costs)


def test_forty_zones_and_a_thousand_links(roads):
    network = town(15, 40, 40)
    assert len(network[0]) == 1000
    result = roads(*network).solve()
    assert abs(excess_cost(*network, result.link_flows, 0)) < 1e-5


@pytest.mark.parametrize("seed", range(8))
def test_capped_towns_are_at_equilibrium_and_match_their_game(roads, seed):
    network = town(4, 5, 800, seed)
    streets = roads(*network)
    caps = np.full(len(network[0]), np.inf)
    busiest = np.argsort(streets.solve().link_flows[:48])[-4:]
    caps[busiest] = 0.7 * streets.solve().link_flows[busiest]
    result = streets.solve(link_caps=caps)
    assert abs(excess_cost(*network, result.link_flows, result.tolls)) < 1e-6
    assert (result.link_flows <= caps * (1 + 1e-8)).all()
    by_stage = mdpcg.minimum_tolls(result.game, mdpcg.Constraints(result.game.loads[0].B, caps))
    assert by_stage.equilibrium.potential == pytest.approx(result.potential, rel=1e-7)
    rough = streets.solve(link_caps=caps, tol=1e-3)
    assert rough.potential - result.potential <= rough.gap


DETOUR = [
    (1, 2, 1, 1, 1, 1),
    *((a, b, 1, 0.1, 0, 4) for a, b in zip([1, *range(3, 102)], [*range(3, 102), 2], strict=True)),
]


def test_a_path_of_a_hundred_links_is_found_when_crowding_calls_for_it(roads):
    result = roads(DETOUR, {(1, 2): 20}).solve()
    assert result.link_flows[:2] == pytest.approx([9, 11])
    assert result.game.horizon == 100


def test_a_cap_that_only_a_long_path_can_meet(roads):
    result = roads(DETOUR, {(1, 2): 3}).solve(link_caps={(1, 2): 1})
    assert (result.link_flows[-1], result.tolls[0]) == pytest.approx((2, 8))
    assert result.unique_usage
    assert not roads(DETOUR, {(1, 2): 20}).solve(link_caps={5: 4}).unique_usage


def test_caps_that_no_route_meets_name_their_links(roads):
    with pytest.raises(mdpcg.InfeasibleError, match=r"cap of 1 on link 0 \(1 to 2\)") as caught:
        roads(DETOUR, {(1, 2): 3}).solve(link_caps={0: 1, 50: 1, 70: 5})
    assert caught.value.rows == (0, 50)


def test_no_route_passes_through_a_zone(roads):
    links = [(1, 2, 1, 1, 0, 1), (2, 3, 1, 1, 0, 1), (1, 4, 1, 5, 0, 1), (4, 3, 1, 5, 0, 1)]
    trips = {(1, 3): 7, (1, 2): 1, (2, 3): 2, (3, 3): 9}
    assert roads(links, trips, 1).solve().link_flows == pytest.approx([8, 9, 0, 0])
    result = roads(links, trips, 4).solve()
    assert result.link_flows == pytest.approx([1, 2, 7, 7])
    assert mdpcg.solve(result.game).potential == pytest.approx(73)
    with pytest.raises(ValueError, match="demand of 7 from zone 1 to zone 3 has no route.*THRU"):
        roads(links[:3], trips, 4)


def test_parallel_links_loops_and_free_circles(roads):
    links = [
        (1, 2, 1, 1, 1, 1),
        (1, 2, 2, 1, 1, 1),
        (2, 2, 1, 0, 0, 0),
        (2, 3, 0, 0, 0, 4),
        (3, 2, 1, 0, 0, 4),
    ]
    assert roads(links, {(1, 3): 6}).solve().link_flows == pytest.approx([2, 4, 0, 6, 0])
    assert roads(links[3:], {(2, 3): 6}).solve().link_flows == pytest.approx([6, 0])


def test_a_learner_finds_a_link_toll_from_counts_alone(roads):
    streets, limits = roads(DETOUR[:1] * 2, {(1, 2): 10}), mdpcg.Constraints([[1, 0]], 4)
    run = mdpcg.learn_tolls(
        lambda tolls, _: streets.solve(surcharge=limits.A.T @ tolls).link_flows, limits, rounds=30
    )
    assert run.estimate == pytest.approx([2], rel=1e-3)


def test_a_solve_that_is_cut_short_warns_and_bounds_its_error(roads):
    streets = roads(*town(4, 5, 800))
    with pytest.warns(mdpcg.ConvergenceWarning):
        rough = streets.solve(max_steps=2)
    assert 0 < rough.potential - streets.solve().potential <= rough.gap


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"link_caps": [1, 2]}, r"link_caps has shape \(2,\)"),
        ({"link_caps": {(2, 1): 5}}, "has 0 such links"),
        ({"link_caps": {500: 5}}, "from 0 to 100"),
        ({"link_caps": {3: np.nan}}, r"link_caps\[3\] is nan"),
        ({"link_caps": {3: [1, 2]}}, "one number"),
        ({"surcharge": -1}, "cannot be negative"),
    ],
)
def test_bad_options_are_refused(roads, options, message):
    with pytest.raises(ValueError, match=message):
        roads(DETOUR, {(1, 2): 3}).solve(**options)

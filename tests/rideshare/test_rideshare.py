import json

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mdpcg
from mdpcg.rideshare import Parameters, Zones, build


@pytest.fixture(params=["counts", "gravity"])
def published(request, data):
    """A Manhattan, and the answers of a separate implementation that Clarabel solved."""
    name = "counted_manhattan" if request.param == "counts" else "manhattan"
    expected = json.loads((data / "manhattan" / "expected.json").read_text())
    return request.getfixturevalue(name), expected[request.param]


def test_the_untolled_equilibrium(published, kernels):
    city, expected = published
    result = mdpcg.solve(city.game)
    assert result.flow.size == expected["pairs"]
    assert sum(matrix.nnz for matrix in city.game.transitions) == expected["nonzeros"]
    assert result.potential == pytest.approx(expected["potential"], rel=1e-7)
    assert result.social_cost == pytest.approx(expected["social_cost"], rel=1e-4)
    peaks = dict(zip(city.zones.ids, city.idle_drivers(result.flow).max(axis=0), strict=True))
    for zone, peak in expected["peak_idle_drivers"].items():
        assert peaks[int(zone)] == pytest.approx(peak, abs=0.05)


@pytest.mark.parametrize("cap", [350, 300, 250])
def test_the_minimum_tolls(published, cap, kernels):
    city, expected = published[0], published[1]["caps"][str(cap)]
    best = mdpcg.minimum_tolls(city.game, city.idle_caps(cap))
    assert best.equilibrium.potential == pytest.approx(expected["potential"], rel=1e-7)
    assert np.linalg.norm(best.tolls) == pytest.approx(expected["toll_norm"], rel=1e-3)
    assert np.count_nonzero(best.tolls) == expected["tolls_over_1e_4"]
    tolled = np.array(city.zones.ids)[best.tolls.reshape(12, 63).any(axis=0)]
    assert tolled.tolist() == expected["tolled_zones"]
    again = mdpcg.solve(city.game, surcharge=best.surcharge, tol=1e-12)
    assert_allclose(again.flow, best.equilibrium.flow, atol=1e-3)


MILE = np.degrees(1 / 3958.8)
LINE = Zones("abcd", [0, MILE, 3 * MILE, 9 * MILE], [0] * 4, ["b", "ac", "b", ""])


def test_a_small_city_worked_by_hand():
    trips = np.zeros((2, 4, 4, 2))
    trips[:, 0, 0, 0], trips[:, 0, 2, 1] = 30, 10
    city = build(LINE, trips, days=5, parameters=Parameters(levels=2, drivers=8, start_minute=1425))
    game = city.game
    assert city.times == ("23:45", "00:00")
    assert_array_equal(game.pair_states, [0, 1, 2, 3, 0, 1, 1, 2, 4, 5, 6, 7])
    assert_array_equal(game.initial, [2, 2, 2, 2, 0, 0, 0, 0])
    moves = game.transitions[0].toarray()
    assert_allclose(moves[0], [0.75, 0, 0, 0, 0, 0, 0.25, 0])
    assert_array_equal(moves[1:4], np.eye(8)[1:4])
    assert_allclose(moves[4:7, :3], [[0, 1, 0], [0.99, 0, 0.01], [0.01, 0, 0.99]])
    assert_array_equal(moves[8:], np.eye(8)[:4])
    fare = 0.75 * (6.75 + 1.75 * 0.8) + 0.25 * (6.75 + 1.75 * 3)
    assert_allclose(game.cost.slope[0], [fare / 20] + [0.01] * 7 + [0.001] * 4)
    assert_allclose(
        game.cost.intercept[0], [2.7 - fare, 1.6, 1.6, 1.6, 2, 2.02, 3.98, 4, 0, 0, 0, 0]
    )


def test_one_zone_one_stage_and_one_level():
    city = build(Zones([7], [0], [0], [[]]), [[[4]]], parameters=Parameters(levels=1, drivers=3))
    assert_allclose(city.idle_drivers(mdpcg.solve(city.game).flow), [[3]])


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: Zones([1, 1], [0, 0], [0, 0], [[], []]), "1 twice"),
        (lambda: Zones([1, 2], [0, 0], [0, 0], [[3], []]), r"neighbors\[0\] holds 3"),
        (lambda: Zones([1, 2], [0], [0, 0], [[], []]), "latitudes has 1 entries"),
        (lambda: Zones([1], [987654], [0], [[]]), "degrees lie from -90 to 90"),
        (lambda: build(LINE, np.ones((2, 3, 3))), r"must be \(stages, 4, 4\)"),
        (lambda: build(LINE, -np.ones((2, 4, 4))), r"trips\[0, 0, 0\] is -1"),
        (lambda: build(LINE, np.ones((2, 4, 4)), days=0), "days is 0"),
        (lambda: Parameters(deviation=2), "deviation is 2"),
        (
            lambda: mdpcg.rideshare.manhattan(parameters=Parameters(stage_minutes=5)),
            "cannot change",
        ),
    ],
)
def test_bad_cities(attempt, message):
    with pytest.raises(ValueError, match=message):
        attempt()

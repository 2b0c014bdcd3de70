"""A potential is refused if it bends down, and only then. Each case's curvature is known."""

import numpy as np
import pytest
from scipy.special import logsumexp, softmax

from mdpcg import Game, Loads, social_optimum, solve
from mdpcg.costs import Affine, Potential

REFUSAL = "not convex.*must be convex.*Weaken"


def potential(value, gradient, **options):
    return Potential(
        lambda y: value(y.ravel()), lambda y: gradient(y.ravel()).reshape(y.shape), **options
    )


def build(size, value, gradient, mass=1.0, **options):
    return Game(np.ones((1, size, 1)), [mass], potential(value, gradient, **options), horizon=1)


def quadratic(hessian, linear=0.0, constant=0.0):
    return (lambda y: y @ (hessian @ y / 2 + linear) + constant), (lambda y: hessian @ y + linear)


def with_eigenvalues(rng, eigenvalues):
    basis = np.linalg.qr(rng.normal(size=(len(eigenvalues),) * 2))[0]
    return basis * eigenvalues @ basis.T


@pytest.mark.parametrize("mass", [1e-6, 1, 1e9])
@pytest.mark.parametrize("place", ["cost", "state_cost", "loads"])
def test_a_product_of_two_amounts_is_refused(place, mass):
    product = potential(np.prod, np.flip)
    costs = {
        "cost": Affine(0, 0),
        place: Loads(np.eye(2), product) if place == "loads" else product,
    }
    moves, initial = np.ones((1, 2, 1)), [mass]
    if place == "state_cost":
        moves, initial = np.eye(2), [mass, mass]
    with pytest.raises(ValueError, match=REFUSAL):
        Game(moves, initial, horizon=1, **costs)


@pytest.mark.parametrize(
    "functions",
    [
        quadratic(-np.eye(2)),
        quadratic(np.array([[1, 1.001], [1.001, 1]])),
        quadratic(np.array([[0, 1], [1, 0]]), linear=1e6, constant=1e12),
        quadratic(np.array([[1e8, 2e4], [2e4, 1]])),
        (lambda y: np.sqrt(y.prod()), lambda y: np.sqrt(y[::-1] / y) / 2),
        (lambda y: y @ np.log(y) + 9 * y.prod(), lambda y: np.log(y) + 1 + 9 * y[::-1]),
    ],
)
def test_other_saddles_are_refused(functions):
    with pytest.raises(ValueError, match=REFUSAL):
        build(2, *functions)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("decades", [0, 2])
def test_one_negative_eigenvalue_among_hundreds_is_found(seed, decades):
    rng = np.random.default_rng(seed)
    units = 10 ** rng.uniform(-decades, decades, 300)
    hessian = with_eigenvalues(rng, [-0.01, *rng.random(299)]) * np.outer(units, units)
    with pytest.raises(ValueError, match=REFUSAL):
        build(300, *quadratic(hessian))


def convex_cases(rng, size, mass):
    factor = rng.normal(size=(max(size // 3, 1), size))
    singular, first = factor.T @ factor, np.eye(size)[0]
    units, hidden = 10 ** rng.uniform(-6, 6, size), 1e6 * mass * rng.random(size)
    sharp = 10 ** rng.uniform(0, 2.5) / mass
    return {
        "linear": quadratic(0 * singular, units),
        "singular": quadratic(singular),
        "float32 data": quadratic(singular.astype(np.float32).astype(float)),
        "huge constants": quadratic(singular, 1e12 * rng.normal(size=size), 1e20),
        "badly scaled": quadratic(singular * np.outer(units, units)),
        "cancelling": (
            quadratic(singular)[0],
            lambda y: singular @ (y + hidden) - singular @ hidden,
        ),
        "entropy": (lambda y: y @ np.log(y), lambda y: np.log(y) + 1),
        "relative entropy": (lambda y: y @ np.log(y / y.sum()), lambda y: np.log(y / y.sum())),
        "logsumexp": (lambda y: logsumexp(sharp * y), lambda y: sharp * softmax(sharp * y)),
        "cross entropy": (
            lambda y: logsumexp(sharp * y) - sharp * y[0],
            lambda y: sharp * (softmax(sharp * y) - first),
        ),
        "norm": (np.linalg.norm, lambda y: y / np.linalg.norm(y)),
        "kinks": (
            lambda y: np.abs(factor @ (y - mass / 2)).sum(),
            lambda y: np.sign(factor @ (y - mass / 2)) @ factor,
        ),
        "maximum": (np.max, lambda y: np.eye(size)[y.argmax()]),
        "hinge": (
            lambda y: np.sum(np.maximum(factor @ y, 0) ** 2) / 2,
            lambda y: np.maximum(factor @ y, 0) @ factor,
        ),
    }


@pytest.mark.parametrize("size", [1, 2, 3, 40])
@pytest.mark.parametrize("mass", [1e-8, 1, 1e8])
def test_convex_potentials_are_accepted(size, mass):
    for functions in convex_cases(np.random.default_rng(size), size, mass).values():
        build(size, *functions, mass=mass)


def test_the_search_is_short_and_stays_within_the_room():
    seen, hessian = [], with_eigenvalues(np.random.default_rng(0), np.linspace(0, 1, 50))

    def gradient(y):
        seen.append(y)
        return hessian @ y

    build(50, quadratic(hessian)[0], gradient, intercept=[np.inf] + [0] * 49)
    assert len(seen) < 160
    assert 0 < np.min(seen) <= np.max(seen) <= 1 + 1e-4


def test_curvature_in_an_entry_without_room_does_not_count():
    hessian = np.array([[1, 0, 5], [0, 2, 5], [5, 5, -1]])
    game = build(3, *quadratic(hessian), intercept=[0, 0, np.inf])
    assert solve(game).flow.ravel() == pytest.approx([2 / 3, 1 / 3, 0], abs=1e-4)


def test_the_social_optimum_of_a_singular_potential():
    # Pigou's roads, with the crowded one split in two.
    game = build(3, *quadratic(np.outer([1, 1, 0], [1, 1, 0])), intercept=[0, 0, 1])
    assert social_optimum(game, tol=1e-8).social_cost == pytest.approx(0.75)

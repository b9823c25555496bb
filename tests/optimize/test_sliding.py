"""Searches along inequalities and equalities, against brute force, closed forms and published optima."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import vega_jax as vj
from vega_jax._optimize.adaptive.constrained import quadratic

pytestmark = pytest.mark.usefixtures("x64")
KEYS = np.arange(10)


def nearest_by_enumeration(normals, point, low, high):
    """The projection of a point on a polytope, from every choice of faces."""
    candidates = []
    for faces in itertools.product(*[(np.nan, *ends) for ends in zip(low, high)]):
        on = np.isfinite(faces)
        moved = point - np.linalg.pinv(normals[on]) @ (normals @ point - faces)[on]
        if ((low - 1e-9 <= normals @ moved) & (normals @ moved <= high + 1e-9)).all():
            candidates.append(moved)
    return min(candidates, key=lambda moved: np.linalg.norm(moved - point))


def test_quadratic_programs_equal_enumeration():
    rng, solve = np.random.default_rng(0), jax.jit(quadratic.multipliers)
    for equalities in [0, 1, 2] * 8:
        normals, point = rng.normal(size=(5, 3)) * 10.0 ** rng.integers(-2, 3, (5, 1)), 5 * rng.normal(size=3)
        low, high = np.where(rng.random(5) < 0.5, -np.inf, -rng.random(5)), rng.random(5)
        low[:equalities] = high[:equalities] = 0
        found = point - normals.T @ solve(normals @ normals.T, normals @ point, low, high)
        np.testing.assert_allclose(found, nearest_by_enumeration(normals, point, low, high), atol=1e-7)


def test_a_pressure_vessel_with_plates_in_sixteenths_of_an_inch():
    """Yang, Huyck, Karamanoglu and Khan (2013) prove this optimum."""

    def cost(z):
        shell, head, radius, length = z[0] / 16, z[1] / 16, z[2], z[3]
        return radius * (0.6224 * shell * length + 1.7781 * head * radius) + shell**2 * (
            3.1661 * length + 19.84 * radius
        )

    def limits(z):
        volume = np.pi * z[2] ** 2 * (z[3] + 4 / 3 * z[2])
        return [0.0193 * z[2] - z[0] / 16, 0.00954 * z[2] - z[1] / 16, 1_296_000 - volume]

    options = {"constraints": limits, "integer": [True, True, False, False]}
    results = jax.vmap(lambda key: vj.minimize(cost, [1, 1, 10, 10], [99, 99, 200, 200], key, **options))(KEYS)
    assert np.isclose(results.fun, 6059.714335, rtol=1e-6).sum() >= 9


def test_the_least_variance_at_a_given_return_and_its_gradients():
    rng = np.random.default_rng(0)
    covariance, returns = np.cov(rng.normal(size=(5, 30))), rng.uniform(0, 1, 5)

    def searched(target):
        options = {"equalities": lambda w: [w.sum() - 1, w @ returns - target], "gradient": "implicit"}
        result = vj.minimize(lambda w: w @ covariance @ w, [-2] * 5, [2] * 5, **options)
        return (jnp.append(result.x, result.fun),) * 2

    def solved(target):
        normals = np.stack([np.ones(5), returns])
        directions = np.linalg.solve(covariance, normals.T)
        w = directions @ jnp.linalg.solve(normals @ directions, jnp.stack([1, target]))
        return (jnp.append(w, w @ covariance @ w),) * 2

    for found, right in zip(jax.jacfwd(searched, has_aux=True)(0.7), jax.jacfwd(solved, has_aux=True)(0.7)):
        np.testing.assert_allclose(found, right, atol=1e-3)


def test_curved_equalities_in_float32_and_ones_that_cannot_be_met():
    """The least of a linear function on a sphere."""

    def run(key, square):
        return vj.minimize(
            lambda z: z @ np.float32([1, 2, 2]), [-2] * 3, [2] * 3, key, equalities=lambda z: z @ z - square
        )

    with jax.enable_x64(False):
        results = jax.vmap(run)(KEYS, np.float32([1] * 9 + [-1]))
    np.testing.assert_allclose(results.fun[:9], -3, atol=1e-3)
    assert (abs(np.square(results.x[:9]).sum(1) - 1) <= 1.1e-5).all()
    assert results.status[9] == vj.Status.INFEASIBLE and np.isnan(results.fun[9])


def test_a_search_is_told_equalities():
    search = vj.Search([0, 0], [1, 1], equality_tol=1e-6)
    for _ in range(100):
        z = search.ask()
        search.tell(z, -z[:, 0] * z[:, 1] ** 2, equalities=z.sum(1) - 1)
    np.testing.assert_allclose(search.result.x, [1 / 3, 2 / 3], atol=2e-3)
    with pytest.raises(ValueError, match="give equalities to every tell"):
        search.tell(search.ask(), search.ask()[:, 0])

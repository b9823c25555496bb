"""Derivatives of the solution, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import vega_jax as vj

pytestmark = pytest.mark.usefixtures("x64")


def test_x_theta_and_the_minimum_move_as_ridge_regression_does():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(12, 3)) * [1, 1e3, 1], rng.normal(size=12)

    def fun(z, theta, y, ridge):
        return jnp.sum((y - X[:, :2] @ z - X[:, 2] * theta) ** 2) + ridge * (z @ z + theta**2)

    def inner(z, y, ridge):
        return X[:, 2] @ (y - X[:, :2] @ z) / (X[:, 2] @ X[:, 2] + ridge)

    def searched(y, ridge):
        result = vj.minimize(fun, [-9, -9], [9, 9], args=(y, ridge), inner=inner, gradient="implicit")
        return jnp.hstack([result.x, result.theta, result.fun])

    def solved(y, ridge):
        beta = jnp.linalg.solve(X.T @ X + ridge * np.eye(3), X.T @ y)
        return jnp.append(beta, fun(beta[:2], beta[2], y, ridge))

    for found, right in zip(jax.jacrev(searched, (0, 1))(y, 2.0), jax.jacrev(solved, (0, 1))(y, 2.0)):
        np.testing.assert_allclose(found, right, rtol=1e-4, atol=1e-9)


def nearest(target, radius, top, gradient="implicit"):
    """The point of a disc, cut off at a height, that is nearest a target."""
    lower, upper = jnp.array([-5.0, -5.0]), jnp.array([5.0, top])
    options = {"constraints": lambda z: jnp.stack([z @ z - radius**2, z[0] - 99]), "max_evaluations": 6000}
    return vj.minimize(lambda z: jnp.sum((z - target) ** 2), lower, upper, gradient=gradient, **options)


CASES = [  # the target, the top, and the answer as a function of all three
    ([0.3, 0.4], 4.0, lambda target, radius, top: target),
    ([1.999, 0.0], 4.0, lambda target, radius, top: target),
    ([3.0, 4.0], 4.0, lambda target, radius, top: radius * target / jnp.linalg.norm(target)),
    ([0.3, 4.0], 1.0, lambda target, radius, top: jnp.stack([target[0], top])),
    ([4.0, 4.0], 1.0, lambda target, radius, top: jnp.stack([jnp.sqrt(radius**2 - top**2), top])),
]
TARGETS, TOPS = (np.array([case[at] for case in CASES]) for at in (0, 1))


def test_x_moves_inside_on_a_constraint_on_a_bound_and_in_their_corner():
    found = jax.jit(jax.vmap(jax.jacfwd(lambda *given: nearest(*given).x, (0, 1, 2)), (0, None, 0)))(TARGETS, 2.0, TOPS)
    for at, (target, top, answer) in enumerate(CASES):
        for own, right in zip(found, jax.jacfwd(answer, (0, 1, 2))(np.array(target), 2.0, top)):
            np.testing.assert_allclose(own[at], right, atol=1e-5)


def test_the_envelope_counts_the_price_of_a_constraint():
    slope = jax.grad(lambda radius, target, top: nearest(target, radius, top, "envelope").fun)
    found = jax.jit(jax.vmap(slope, (None, 0, 0)))(2.0, TARGETS, TOPS)
    np.testing.assert_allclose(found, [0, 0, -6, 0, -4 * (4 - 3**0.5) / 3**0.5], atol=1e-5)


def test_a_second_derivative_with_whole_fixed_and_log_entries():
    def lowest(a):  # the first entry is 2, the second a, and the third a ** 3
        def fun(z):
            return (z[0] - a) ** 2 + jnp.log(z[2] / (a * z[1] ** 2)) ** 2 + a**3

        masks = {"integer": [True, False, False], "log": [False, False, True]}
        result = vj.minimize(fun, jnp.array([-5, a, 1e-3]), jnp.array([5, a, 1e6]), gradient="implicit", **masks)
        return jnp.append(result.x, result.fun)

    np.testing.assert_allclose(jax.jacfwd(jax.jacfwd(lowest))(2.2), [0, 0, 13.2, 15.2], atol=1e-4)


def test_at_a_kink_the_derivative_is_nan_and_not_a_wrong_number():
    place = lambda a: vj.minimize(lambda z: jnp.abs(z - a), -5.0, 5.0, gradient="implicit").x  # noqa: E731
    assert np.isnan(jax.grad(place)(1.0))

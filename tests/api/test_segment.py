"""`segment` and `fit_at` inside JAX programs."""

import functools

import chex
import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import pytest
from oracle import brute_force, rss_at

import vega_jax as vj

RNG = np.random.default_rng(0)
X = np.sort(RNG.uniform(0, 10, 40))
Y = np.abs(X - 4.4) + 0.2 * RNG.normal(size=40)
DX, DY = 0.01 * RNG.normal(size=(2, 40))


def outputs(x, y, **options):
    solution = vj.segment(0, x, y, 2, restarts=1, **options)
    return (
        solution.rss + solution.fitted[3] + solution.slopes[1] + 0.3 * solution.intercepts[0] + solution.breakpoints[0]
    )


@functools.cache
def gradients(continuous):
    return jax.jit(jax.vmap(jax.value_and_grad(functools.partial(outputs, continuous=continuous), (0, 1))))


@pytest.mark.parametrize("continuous", [False, True])
def test_gradients_match_finite_differences(x64, continuous):
    steps = np.array([0, 1e-3, -1e-3])[:, None]
    values, (in_x, in_y) = gradients(continuous)(X + steps * DX, Y + steps * DY)
    assert in_x[0] @ DX + in_y[0] @ DY == pytest.approx(float(values[1] - values[2]) / 2e-3, rel=1e-5)


def test_float32_agrees_with_float64_and_a_bad_member_spoils_nothing():
    x, y = np.stack([X, X, X[::-1]]), np.stack([Y, Y * np.nan, Y])
    values, narrow = gradients(False)(x, y)
    with jax.enable_x64():
        wide = np.array(gradients(False)(x, y)[1])
    assert narrow[0].dtype == np.float32 and np.isnan(values).tolist() == [False, True, True]
    np.testing.assert_allclose(narrow, wide, rtol=1e-3, atol=1e-3 * np.abs(wide).max(), equal_nan=False)


def test_inside_scan_with_statuses_and_without_retracing():
    @jax.jit
    @chex.assert_max_traces(1)
    def run(xs, ys):
        def step(_, xy):
            def loss(y):
                solution = vj.segment(0, xy[0], y, 3)
                return solution.rss, solution

            return None, jax.jacfwd(loss, has_aux=True)(xy[1])

        return jax.lax.scan(step, None, (xs, ys))[1]

    xs, ys = np.stack([X, X, X[::-1], X // 4]), np.stack([Y, Y + np.inf, Y, Y])
    run(xs + 1, ys)
    gradient, solution = run(xs, ys)
    assert solution.status.tolist() == [0, vj.Status.NOT_FINITE, vj.Status.UNSORTED, vj.Status.INFEASIBLE]
    assert np.isnan(solution.fitted[1:]).all() and solution.rss[0] == pytest.approx(brute_force(X, Y, 3, 5), rel=1e-4)
    np.testing.assert_allclose(gradient[0], 2 * (Y - solution.fitted[0]), atol=1e-4)


@pytest.mark.parametrize("continuous", [False, True])
def test_fit_at_with_every_option_and_its_gradients(x64, continuous):
    rng = np.random.default_rng(1)
    point = [np.array([3.3, 6.1]), rng.normal(size=40), rng.normal(size=40), rng.uniform(1, 2, 40)]
    direction = [rng.normal(size=part.shape) for part in point]
    waves = np.column_stack([np.cos(X * np.pi * 2 / 3), np.sin(X * np.pi * 2 / 3)])

    def ours(places, z, w, weights):
        return vj.fit_at(
            X, Y, places, continuous, degree=2, covariates=z, fixed_covariates=w, season=3, weights=weights
        ).rss

    def theirs(step):
        places, z, w, weights = (part + step * way for part, way in zip(point, direction))
        return rss_at(X, Y, places, 2, continuous, z, np.column_stack([w, waves]), weights)

    found = jax.jit(lambda: jax.jvp(ours, point, direction))()
    np.testing.assert_allclose(found, [theirs(0), (theirs(1e-6) - theirs(-1e-6)) / 2e-6], rtol=1e-5)


def test_fit_at_reports_an_empty_segment():
    solution = jax.vmap(lambda places: vj.fit_at(X, Y, places))(jnp.array([[3.0, 6.0], [6.0, 3.0], [3.0, 99.0]]))
    assert solution.status.tolist() == [0, -1, -1]
    np.testing.assert_allclose(solution.slopes[0, 0], np.polyfit(X[X < 3], Y[X < 3], 1)[0], rtol=1e-4)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"y": Y[1:]}, "one shape"),
        ({"segments": 9}, "at most 8"),
        ({"weights": Y[1:]}, "weights"),
        ({"segments": jnp.array(2)}, "static"),
    ],
)
def test_wrong_shapes_and_options_raise_when_traced(options, message):
    with pytest.raises(ValueError, match=message):
        vj.segment(**{"key": 0, "x": X, "y": Y, "segments": 2} | options)


def test_a_knots_second_derivative(x64):
    def knot_and_slope(step):
        solution = vj.segment(0, X, Y + 30 * step * DY, 2, continuous=True)
        return solution.breakpoints[0] + solution.slopes[1]

    slope = jax.jit(jax.jacfwd(knot_and_slope))
    assert jax.jacfwd(slope)(0.0) == pytest.approx(float(slope(1e-4) - slope(-1e-4)) / 2e-4, rel=1e-5)


@pytest.mark.parametrize("mask", ["where", "weights"])
def test_masked_rows_may_hold_anything_and_count_for_nothing(mask):
    rng, lengths = np.random.default_rng(2), [40, 31, 29, 22, 17, 12, 9, 3, 0]
    real = np.array([rng.permutation(40) < n if n % 2 else np.arange(40) < n for n in lengths])
    ys, junk = rng.normal(size=real.shape), rng.choice([np.nan, np.inf, -7, 1e30], (2, *real.shape))

    def loss(x, y, real):
        solution = vj.segment(0, x, y, 3, **{mask: real})
        return solution.rss + jnp.where(real, solution.fitted, 0).sum(), solution

    padded = np.where(real, X, junk[0]), np.where(real, ys, junk[1])
    (in_x, in_y), found = jax.jit(jax.vmap(jax.grad(loss, (0, 1), has_aux=True)))(*padded, real)
    assert found.status.tolist() == [0] * 7 + [vj.Status.INFEASIBLE, vj.Status.BAD_WEIGHTS]
    assert np.isfinite(in_x).all() and not in_x[~real].any() and not in_y[~real].any()
    for i, (kept, n) in enumerate(zip(real[:7], lengths)):
        least = brute_force(X[kept], ys[i, kept], 3, 5 if n >= 30 else max(n // 6, 3))
        assert found.rss[i] == pytest.approx(least, rel=1e-3)
        np.testing.assert_allclose(in_y[i, kept], 2 * (ys[i] - found.fitted[i])[kept] + 1, atol=2e-3)
        assert (
            kept[found.break_indices[i]].all()
            and (padded[0][i, found.break_indices[i]].astype("f4") == found.breakpoints[i]).all()
        )


@pytest.mark.parametrize("options", [{"season": 3.5}, {"family": "huber"}, {"family": "poisson"}], ids=str)
def test_fit_at_with_a_mask_is_the_fit_of_the_other_rows_and_predicts_the_masked(x64, options):
    y, kept = np.round(10 + 3 * Y), (np.arange(40) > 2) & (np.arange(40) < 35)
    masked = vj.fit_at(X, np.where(kept, y, np.nan), [4.4], True, where=kept, **options)
    alone = vj.fit_at(X[kept], y[kept], [4.4], True, **options)
    np.testing.assert_allclose([masked.rss, *masked.fitted[kept]], [alone.rss, *alone.fitted], rtol=1e-6)
    assert masked.break_indices == alone.break_indices + 3 and np.isfinite(masked.fitted).all()


def test_whole_numbers_beyond_32_bits_do_not_wrap():
    solution = vj.fit_at(X, np.where(X < 5, 5_000_000_000, 7_000_000_000), [5], degree=0)
    np.testing.assert_allclose(solution.intercepts, [5e9, 7e9], rtol=1e-6)


def test_no_sum_in_a_batch_of_joined_curves_has_eight_axes():
    """jaxlib 0.10 crashes on a large one, and takes the process with it."""

    def ranks(jaxpr):
        for equation in jaxpr.eqns:
            if equation.primitive.name.startswith("reduce_"):
                yield equation.invars[0].aval.ndim
        for inner in jax.extend.core.subjaxprs(jaxpr):
            yield from ranks(inner)

    x = np.arange(60.0)
    fit = jax.vmap(lambda y: vj.segment(0, x, y, 3, continuous=True, degree=2, season=4))
    assert 5 < max(ranks(jax.make_jaxpr(fit)(np.zeros((2, 60))).jaxpr)) < 8

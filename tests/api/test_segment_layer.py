"""`segment` and `fit_at` as a model's layer: channels, named covariates, a traced quantile, and predictions."""

import functools
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from oracle import design_at, loss_at, partitions, rss_at
from scipy import optimize

import vega_jax as vj

RNG = np.random.default_rng(0)
X = np.sort(RNG.uniform(0, 10, 40))
Y = np.abs(X - 4.4)[:, None] * [1, -2, 30] + [0.2, 0.5, 9] * RNG.normal(size=(40, 3))
DY, (A, B) = 0.01 * RNG.normal(size=(40, 3)), RNG.normal(size=(2, 40))


def total(places, y=Y, **model):
    return sum(rss_at(X, own, places, **model) for own in y.T)


def test_channels_share_the_breaks_of_least_total_loss():
    ys = np.stack([Y, np.where(np.eye(40, 3), np.nan, Y) + Y * [0, 0, 1]])
    found = jax.vmap(lambda y: vj.segment(0, X, y, 3))(ys)
    best = min(partitions(X, 3, 5), key=lambda breaks: total(X[breaks]))
    assert found.break_indices.tolist() == [best, [-1, -1]] and found.n_segments.tolist() == [3, 0]
    assert found.rss[0] == pytest.approx(total(X[best]), rel=1e-5) and found.slopes.shape == (2, 3, 3)
    design = design_at(X, X[best])
    np.testing.assert_allclose(found.fitted[0], design @ np.linalg.lstsq(design, Y)[0], atol=1e-3)
    np.testing.assert_allclose(found.predict(X), found.fitted, atol=1e-4)


def test_joined_channels_have_one_knot_that_moves_with_them_all(x64):
    def knot(y):
        return vj.segment(0, X, y, 2, continuous=True, restarts=1).breakpoints[0]

    def best(y):
        loss = functools.partial(total, y=y, continuous=True)
        return optimize.minimize_scalar(lambda place: loss([place]), (place - 1e-3, place + 1e-3), tol=1e-12).x

    place, gradient = jax.jit(jax.value_and_grad(knot))(Y)
    assert total([place], continuous=True) <= min(total([own], continuous=True) for own in np.linspace(2, 8, 200))
    assert place not in X and (gradient * DY).sum() == pytest.approx((best(Y + DY) - best(Y - DY)) / 2, rel=0.01)


def test_a_penalty_chooses_for_the_channels_together():
    y = RNG.normal(size=(40, 8)) + 1.2 * (np.arange(40) >= 25)[:, None] * np.resize([1, -1], 8)
    assert vj.segment(0, X, y, "auto", degree=0, penalty=40.0, max_segments=3).break_indices.tolist() == [25, 40]


def test_a_traced_tau_and_a_bad_one():
    losses = jax.vmap(lambda tau: vj.fit_at(X, Y[:, 0], [4.0], family="quantile", tau=tau))(np.array([0.2, 0.9, 1.0]))
    np.testing.assert_allclose(
        losses.loss[:2], [loss_at(X, Y[:, 0], [4], "quantile", tau=t) for t in (0.2, 0.9)], rtol=1e-3
    )
    assert losses.status.tolist() == [0, 0, vj.Status.NOT_FINITE]
    with pytest.raises(ValueError, match='tau belongs to family="quantile"'):
        jax.jit(lambda tau: vj.fit_at(X, Y[:, 0], [4.0], tau=tau))(0.3)


def test_predictions_take_named_covariates_a_season_and_a_link():
    x, counts = 1e5 + np.arange(40.0), RNG.poisson(np.exp(3 + 0.3 * A + np.arange(40) % 4 / 4))
    named, model = {"z": A, "a": B}, {"family": "poisson", "season": 4, "degree": 2}
    solution = jax.jit(lambda named: vj.fit_at(x, counts, [x[20]], fixed_covariates=named, **model))(named)
    fit = vj.fit(x, counts, breaks=[x[20]], fixed_covariates=named, **model)
    np.testing.assert_allclose(solution.fixed_coefficients[:2], fit.fixed_coefficients[["a", "z"]], rtol=1e-3)
    new, others = x[::-1] + 2.0, {"a": A, "z": B}
    expected = fit.predict(new, fixed_covariates=others)
    for own in (solution, pickle.loads(pickle.dumps(solution)), jax.tree.map(np.asarray, solution)):
        np.testing.assert_allclose(own.predict(new, fixed_covariates=others), expected, rtol=1e-3)
    with pytest.raises(ValueError, match="the fit has 2 fixed_covariates"):
        solution.predict(new)
    with pytest.raises(ValueError, match="lacks 'z'"):
        solution.predict(new, fixed_covariates={"a": A, "b": B})


def test_a_solution_is_still_a_tuple_of_nine():
    one = vj.fit_at(X, Y[:, 0], [4.0])
    by_hand = vj.Solution(*one)
    assert len(one) == 9 and jax.lax.cond(True, lambda: one, lambda: by_hand).rss == one._replace(status=0).rss
    jax.tree.map(np.subtract, one, vj.fit_at(X, Y[:, 0], [4.0], continuous=True))
    assert jax.grad(one.predict)(7.0) == pytest.approx(one.slopes[1]) and np.isnan(one.predict(np.inf))
    with pytest.raises(ValueError, match="by hand"):
        by_hand.predict(X)


def test_predict_matches_a_tables_columns_by_name():
    table = pd.DataFrame({"price": A, "ads": B})
    for given in (table, dict(table)):
        solution = vj.fit_at(X, 3 * A + X, [5.0], covariates=given)
        for new in (table, dict(table), table[["ads", "price"]]):
            np.testing.assert_allclose(solution.predict(X, new), 3 * A + X, atol=1e-3)
        assert solution.predict(2.0, {"ads": 0.0, "price": 1.0}) == pytest.approx(5, abs=1e-3)


def test_a_steep_trend_leaves_the_knots_gradient_as_it_is_in_either_precision():
    x = np.arange(100.0)
    y = abs(x - 30.4) / 10 - abs(x - 70.6) / 8 + 0.2 * np.random.default_rng(0).normal(size=100)

    def knots(y):
        return vj.segment(0, x.copy(), y, 3, continuous=True).breakpoints

    narrow = jax.jit(lambda y: jax.jvp(knots, (y,), (np.eye(100, dtype=np.float32)[28],))[1])
    np.testing.assert_allclose([narrow(y + slope * x) for slope in (0, 30, 300)], [[0.63, 0]] * 3, atol=0.01)
    with jax.enable_x64():
        assert "f64" in jax.jit(knots).lower(y.copy()).as_text()

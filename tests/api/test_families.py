"""Counts and robust fits, against SciPy and brute force."""

import functools

import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from oracle import loss_at, noise, partitions
from scipy import optimize, stats

import vega_jax as vj
from vega_jax._api.bootstrap import prepare
from vega_jax._solving.replicates import sample

X = np.arange(24.0)
SIZES = np.random.default_rng(0).integers(20, 60, 24)


def draw(family, eta, seed=0):
    """y, and the options that go with it."""
    rng, sizes = np.random.default_rng(seed), np.resize(SIZES, len(eta))
    if family == "poisson":
        return rng.poisson(sizes * np.exp(eta - 2)), {"family": family, "exposure": sizes}
    if family == "gamma":
        return rng.gamma(8, np.exp(eta) / 8), {"family": family}
    if family == "binomial":
        return rng.binomial(sizes, 1 / (1 + np.exp(-eta))), {"family": family, "trials": sizes}
    return eta + 0.2 * rng.standard_t(2, len(eta)), {"family": family} | (
        {"tau": 0.3} if family == "quantile" else {"delta": 0.2}
    )


@pytest.mark.parametrize(
    "family, degree", [("poisson", 0), ("binomial", 1), ("quantile", 0), ("huber", 0), ("gamma", 0)]
)
def test_jumps_match_brute_force(family, degree):
    x = np.sort(np.append(X[:20], [3, 3, 9, 15]))
    y, options = draw(family, 0.5 * (x > 11))
    fit = vj.fit(x, y, 3, degree=degree, min_size=4, **options)
    best = min(loss_at(x, y, x[breaks], degree=degree, **options) for breaks in partitions(x, 3, 4, degree))
    assert fit.loss == pytest.approx(best, rel=1e-6) and fit.search.proved == (
        family in ("poisson", "quantile", "gamma")
    )
    np.testing.assert_allclose(fit.fitted + fit.residuals, y, atol=1e-9)
    assert fit.rss == pytest.approx(np.sum(fit.residuals**2))


@pytest.mark.parametrize("family", ["poisson", "quantile", "gamma"])
def test_a_knot_is_the_best_of_every_gap(family):
    z = noise(1, n=24)
    y, options = draw(family, np.abs(X - 10.4) / 6 + 0.3 * z)
    fit = vj.fit(X, y, 2, continuous=True, fixed_covariates=z, min_size=4, **options)

    def loss(knot):
        return loss_at(X, y, [knot], continuous=True, fixed=z, **options)

    gaps = [optimize.minimize_scalar(loss, bounds=(row, row + 1), options={"maxiter": 9}).fun for row in range(3, 20)]
    assert fit.loss == pytest.approx(loss(*fit.breakpoints), rel=1e-7) and fit.loss <= min(gaps) * (1 + 1e-7)


def test_robust_replicates_are_solved_to_the_last_digits():
    y, options = draw("quantile", np.abs(X - 10.4))
    boot = vj.bootstrap(vj.fit(X, y, 2, continuous=True, **options), 8, audit=False)
    for i, (knot,) in enumerate(boot.breakpoints):
        losses = [loss_at(X, boot.sample(i), [knot + shift], continuous=True, **options) for shift in (0, -1e-3, 1e-3)]
        assert boot.loss[i] == pytest.approx(min(losses), rel=1e-7)


def test_joined_lines_that_dive_under_rare_counts_have_their_best_coefficients():
    rng = np.random.default_rng(3)
    shares = np.sort(rng.uniform(size=rng.integers(35, 110)))
    x, y = np.exp(9 * shares), rng.poisson(np.exp(np.interp(shares, [0, 0.3, 0.7, 1], 0.3 * rng.normal(size=4)) - 1))
    fit = vj.fit(x, y, 4, continuous=True, family="poisson")
    with np.errstate(all="ignore"):  # SciPy's trial steps overflow
        assert fit.loss <= loss_at(x, y, fit.breakpoints, "poisson", continuous=True) * (1 + 1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_a_knot_beside_a_run_of_zeros_is_at_its_end(seed):
    """A line that dives there leaves the zeros no loss, and the other rows a line of their own."""
    x, rng = np.arange(100.0), np.random.default_rng(seed)
    busy = (x >= rng.integers(40, 85)) ^ (seed == 3)
    y = busy * (1 + rng.poisson(5 * seed, 100))
    fit = vj.fit(x, y, 2, continuous=True, family="poisson", key=seed)
    assert fit.loss <= loss_at(x[busy], y[busy], [], "poisson") + 1e-5


def test_replicates_beside_a_run_of_zeros_let_a_steep_line_take_the_first_counts():
    x = np.arange(100.0)
    y = np.random.default_rng(0).poisson(5 * (x > 60))
    boot = vj.bootstrap(vj.fit(x, y, 2, family="poisson"), 16, audit=False)
    for i, loss in enumerate(boot.loss):
        with np.errstate(all="ignore"):  # SciPy's trial steps overflow
            assert loss <= np.nanmin([loss_at(x, boot.sample(i), [row], "poisson") for row in (63, 64, 65)]) + 1e-5


def test_replicates_move_two_knots_at_once():
    """These replicates have local optima that neither knot can leave alone. SciPy starts at the best of a fine grid."""
    x = np.arange(200.0)
    y = np.random.default_rng(0).poisson(np.exp(np.interp(x, [0, 60, 130, 199], [1.5, 3, 2, 2.8])))
    boot = vj.bootstrap(vj.fit(x, y, 3, family="poisson", continuous=True), 64, audit=False)
    for i, knots in {15: [58.0, 135.0], 50: [56.0, 138.0]}.items():
        loss = functools.partial(loss_at, x, boot.sample(i), family="poisson", continuous=True)
        assert boot.loss[i] == pytest.approx(optimize.minimize(loss, knots, method="Nelder-Mead").fun, rel=1e-6)


@pytest.fixture(scope="module")
def counts():
    x = np.arange(100.0)
    y, options = draw("poisson", 1.6 * (x >= 60))
    return x, y, options, vj.fit(x, y, degree=0, **options)


def test_counts_from_the_choice_to_the_file(counts, tmp_path):
    x, y, options, fit = counts
    sizes = options["exposure"]
    rates = [y[rows].sum() / sizes[rows].sum() for rows in (x < 60, x >= 60)]
    assert fit.break_indices.tolist() == [60] and fit.evidence.stands_out.all() and 0.7 < fit.dispersion < 1.4
    np.testing.assert_allclose(fit.intercepts, np.log(rates), rtol=1e-8)
    np.testing.assert_allclose(fit.predict(x, exposure=sizes), fit.fitted)
    boot = vj.bootstrap(fit, 400)
    assert boot.standard_error("jumps") == pytest.approx(
        [np.hypot(y[:60].sum() ** -0.5, y[60:].sum() ** -0.5)], rel=0.2
    )
    assert boot.loss[3] == pytest.approx(vj.fit(x, boot.sample(3), 2, degree=0, **options).loss)
    assert "rate ratio" in boot.summary() and boot.plot(ax=Figure().subplots()).get_ylabel() == "y / exposure"
    fit.save(tmp_path / "fit.json")
    assert vj.bootstrap(vj.load(tmp_path / "fit.json"), 400).summary() == boot.summary()


def test_overdispersion_is_not_taken_for_breaks():
    rng, x = np.random.default_rng(0), np.arange(100.0)
    table = vj.fit_many(rng.negative_binomial(3, 0.1, (20, 100)), x, degree=0, family="poisson")
    assert (table.groupby("series").size() == 1).sum() >= 18 and (table.loss > 300).all()


def test_the_test_for_a_break(counts):
    x, y, options, _ = counts
    assert vj.test_break(x, y, degree=0, replicates=99, **options).p_value == 0.01
    assert vj.test_break(x, draw("poisson", 0 * x)[0], degree=0, replicates=99, **options).p_value > 0.05


@pytest.mark.parametrize(
    "family, mean, size, spread",
    [
        ("poisson", 0.3, 1, 1),
        ("poisson", 20, 1, 6),
        ("poisson", 5e4, 1, 30),
        ("binomial", 0.9, 10, 3),
        ("binomial", 0.7, 5000, 1),
        ("binomial", 0.5, 64, 20),
        ("binomial", 0.6, 1000, 400),
    ],
)
def test_resampled_counts_have_the_fitted_mean_and_dispersion(family, mean, size, spread):
    rng, x = np.random.default_rng(0), np.arange(100.0)
    if family == "poisson":
        y, options = rng.poisson(rng.gamma(mean / (spread - 1 + 1e-6), spread - 1 + 1e-6, 100)), {}
    else:
        firmness = (size - 1) / (spread - 1 + 1e-9) - 1
        y, options = rng.binomial(size, rng.beta(mean * firmness, (1 - mean) * firmness, 100)), {"trials": size}
    fit = vj.fit(x, y, 1, degree=0, family=family, **options)
    job = prepare(fit, 1, "independent", 0)[1]
    drawn = np.array([sample(job.estimate, job.scheme, job.stream, i) for i in range(200)])
    variance = max(fit.dispersion, 1) * y.mean() * (1 - y.mean() / size if options else 1)
    assert (drawn % 1 == 0).all() and drawn.min() >= 0 and (not options or drawn.max() <= size)
    assert abs(drawn.mean() - y.mean()) < 0.03 * variance**0.5 and drawn.var() == pytest.approx(variance, rel=0.06)


def test_spikes_move_neither_a_robust_fit_nor_its_interval():
    x = np.arange(100.0)
    y = 3 * (x >= 40) + noise(0, n=100) + 200 * np.isin(x, [7, 22, 70, 71, 90])
    fit = vj.fit(x, y, degree=0, family="quantile")
    assert "fitted median" in fit.plot(ax=Figure().subplots()).get_legend_handles_labels()[1]
    assert fit.break_indices == pytest.approx([40], abs=1) and np.ptp(vj.bootstrap(fit, 200).interval("jumps")) < 1.6
    assert vj.fit(x, y, degree=0, family="huber").break_indices == pytest.approx([40], abs=1)


@pytest.mark.parametrize(
    "y, options",
    [
        (np.where(X < 12, 0, SIZES), {"family": "poisson", "degree": 0}),
        (0 * X, {"family": "poisson", "degree": 0}),
        (np.append(X[:12] > 5, np.resize([0, 1, 1], 12)), {"family": "binomial"}),
    ],
)
def test_zeros_and_separation_give_a_finite_loss_and_a_warning(y, options):
    fit = vj.fit(X, y, 2, min_size=12, **options)
    assert np.isfinite([fit.loss, *fit.slopes, *fit.fitted]).all() and "nan" not in fit.summary()
    np.testing.assert_allclose(fit.fitted[:12], y[:12], atol=1e-5)
    assert any("no finite coefficients" in note for note in fit.warnings)


@pytest.mark.parametrize(
    "options, message",
    [
        (
            {"y": pd.Series(np.where(X == 3, -1, 1), X + 100), "family": "poisson"},
            r"negative count at position 3 \(row 103",
        ),
        ({"family": "poisson", "exposure": X[::-1]}, "exposure is 0 or less at position 23"),
        ({"family": "binomial", "trials": 20}, "more successes than trials at position 21"),
        ({"y": X / 30, "family": "binomial", "trials": 30}, "y is a share"),
        ({"exposure": SIZES}, 'exposure belongs to family="negative_binomial" or "poisson"'),
        ({"tau": 0.9}, 'tau belongs to family="quantile"'),
        ({"family": "quantile", "tau": 1}, "tau must be"),
        ({"family": "huber", "delta": 0}, "delta must be"),
        ({"family": "weibull"}, "family must be one of"),
        ({"family": "gamma"}, "y is 0 or less.*position 0"),
        ({"family": "huber", "method": "exact"}, 'method="exact".*family="huber"'),
        ({"family": "poisson", "fitness": "moments"}, 'fitness="moments".*family="poisson"'),
        ({"y": np.ones((24, 2)), "family": "poisson"}, "several responses"),
        ({"criterion": "wbic"}, "joinpoint"),
    ],
)
def test_bad_input_is_named(no_compiling, options, message):
    with pytest.raises(ValueError, match=message):
        vj.fit(**{"x": X, "y": X} | options)


def test_a_scheme_must_suit_the_family(counts, nile):
    for fit, resample in ((counts[-1], "wild"), (nile, "independent")):
        with pytest.raises(ValueError, match=f'resample="{resample}" does not suit'):
            vj.bootstrap(fit, resample=resample)


@pytest.mark.parametrize("family", ["binomial", "quantile", "gamma"])
def test_gradients_at_given_knots_match_finite_differences(x64, family):
    y, options = draw(family, np.abs(X - 10.4) / 6)

    @jax.jit
    def measures(point):
        solution = vj.fit_at(X, point[1:], point[:1], True, **options)
        return solution.loss + solution.slopes @ np.array([1.0, 2.0])

    point, direction = np.append(10.4, 0.9 * y + 0.1), noise(0, n=25)
    numeric = (measures(point + 1e-4 * direction) - measures(point - 1e-4 * direction)) / 2e-4
    assert jax.jit(jax.grad(measures))(point) @ direction == pytest.approx(float(numeric), rel=1e-3)


def test_segment_finds_what_fit_does_and_its_knot_follows_the_data():
    y, options = draw("poisson", np.abs(X - 10.4) / 4)

    def knot(y):
        solution = vj.segment(0, np.float32(X), y, 2, continuous=True, restarts=1, **options)
        return solution.breakpoints[0], solution

    gradient, solution = jax.jit(jax.vmap(jax.grad(knot, has_aux=True)))(np.array([y, -y], np.float32))
    assert solution.status.tolist() == [vj.Status.OK, vj.Status.BAD_COUNTS] and not gradient[1].any()
    fits = [vj.fit(X, y + step * (X == 8), 2, continuous=True, **options) for step in (0, 0.01)]
    assert float(solution.loss[0]) == pytest.approx(fits[0].loss, rel=1e-4)
    assert float(gradient[0, 8]) == pytest.approx((fits[1].breakpoints - fits[0].breakpoints)[0] / 0.01, rel=0.02)


@pytest.mark.parametrize("family", ["poisson", "binomial", "quantile", "huber"])
def test_a_break_explains_its_share_of_the_familys_own_loss(family):
    y, options = draw(family, 3.0 * (X >= 8) - 2 * (X >= 16) - 1)
    fit = vj.fit(X, y, breaks=[8, 16], **options)
    without = [loss_at(X, y, [place], **options) for place in (16, 8)]
    np.testing.assert_allclose(fit.evidence.explained, 1 - fit.loss / np.array(without), atol=3e-4)


@pytest.mark.parametrize("empty, named", [("c", "for shop[c]:"), ("a", "for shop[b] and shop[c]:")])
def test_a_category_of_zeros_is_named(empty, named):
    shop = pd.Series(np.resize(["a", "b", "c"], 24), name="shop", dtype="category")
    fit = vj.fit(X, SIZES * (shop != empty), 1, family="poisson", fixed_covariates=shop)
    assert any(named in note for note in fit.warnings)
    assert not any(
        "No finite" in note for note in vj.fit(X, SIZES, 1, family="poisson", fixed_covariates=shop).warnings
    )


def test_a_coefficient_of_just_0_is_not_called_collinear():
    fit = vj.fit(X, np.repeat(SIZES[:12], 2), 1, degree=0, family="poisson", fixed_covariates=["a", "b"] * 12)
    assert abs(fit.fixed_coefficients.iloc[0]) < 1e-12 and not any("collinear" in note for note in fit.warnings)


def test_gamma_is_the_glm_with_a_log_link():
    """Against Fisher scoring, with Pearson's dispersion and Student's intervals, as R's `glm` has them."""
    rng, x = np.random.default_rng(0), np.arange(100.0)
    weights = rng.uniform(0.5, 3, 100)
    y = 1e-4 * rng.gamma(3 * weights, np.exp(0.01 * x + 1.2 * (x >= 60)) / (3 * weights))
    design, eta = np.column_stack([x**0, x, x >= 60, np.maximum(x - 60, 0)]), np.log(y)
    inverse = np.linalg.inv(design.T * weights @ design)
    for _ in range(50):
        beta = inverse @ design.T @ (weights * (eta + y * np.exp(-eta) - 1))
        eta = design @ beta
    dispersion = weights @ (y * np.exp(-eta) - 1) ** 2 / 96
    errors = np.sqrt(dispersion * np.diag(inverse))[2:]

    fit = vj.fit(x, y, breaks=[60], family="gamma", weights=weights, errors="iid")
    np.testing.assert_allclose([*fit.fitted, fit.dispersion], [*np.exp(eta), dispersion], rtol=1e-7)
    np.testing.assert_allclose(fit.changes().ratio_high, np.exp(beta[2:] + stats.t.ppf(0.975, 96) * errors), rtol=1e-7)
    assert vj.bootstrap(fit, 1000).standard_error("jumps") == pytest.approx(errors[:1], rel=0.1)


@pytest.mark.parametrize("gross", [1e8, 1e20, 1e-30])
def test_gamma_levels_are_means_beside_a_gross_value(gross):
    x = np.arange(100.0)
    y = np.where(x == 20, gross, np.random.default_rng(0).gamma(10, 0.1, 100))
    fit = vj.fit(x, y, 2, degree=0, family="gamma")
    assert np.exp(fit.intercepts) == pytest.approx([part.mean() for part in np.split(y, fit.break_indices)], rel=1e-6)
    assert "Break 1" in fit.summary()
    single = vj.fit_at(np.float32(x), np.float32(y), np.float32([50]), degree=0, family="gamma")
    assert np.exp(single.intercepts) == pytest.approx([y[:50].mean(), y[50:].mean()], rel=0.01)


def test_a_count_that_leaves_the_others_no_digits_is_named():
    y = np.where(X == 8, 1e20, np.random.default_rng(0).poisson(10, 24))
    assert any("1e+20, at 8" in note for note in vj.fit(X, y, 2, degree=0, family="poisson").warnings)


def test_the_gamma_test_keeps_its_size_in_lognormal_noise():
    series = np.random.default_rng(0).lognormal(size=(60, 100))
    tests = [vj.test_break(range(100), y, degree=0, family="gamma", replicates=99, key=i) for i, y in enumerate(series)]
    assert sum(test.p_value <= 0.05 for test in tests) <= 6


@pytest.mark.parametrize("family", ["gamma", "poisson"])
def test_one_spike_is_named_by_a_fit_and_makes_no_significant_break(family):
    rng, x = np.random.default_rng(0), np.arange(100)
    y = rng.gamma(5, 2, 100) if family == "gamma" else rng.poisson(10, 100).astype(float)
    assert "Isolated" not in vj.fit(x, y, 2, degree=0, family=family).summary()
    without = vj.test_break(np.delete(x, 30), np.delete(y, 30), degree=0, family=family, replicates=99)
    y[30] = 300
    assert "far above their neighbours, at 30," in vj.fit(x, y, 2, degree=0, family=family).warnings[0]
    with pytest.warns(UserWarning, match="left out isolated values .* at 30"):
        test = vj.test_break(x, y, degree=0, family=family, replicates=99)
    assert test.statistic == pytest.approx(without.statistic) and test.p_value > 0.05

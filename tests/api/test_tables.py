"""`table`, `effect` and `forecast`, against least squares and IRLS in plain NumPy."""

import numpy as np
import pandas as pd
import pytest
import scipy.signal
from scipy import optimize, stats

import vega_jax as vj

X = np.arange(100.0)
AFTER = X >= 60
rng = np.random.default_rng(0)
Z = 1e6 + rng.normal(size=100)
LINES = np.column_stack([~AFTER, X * ~AFTER, AFTER, X * AFTER, Z - 1e6])
Y = LINES @ [1, 0.05, 6, -0.02, 0.5] + rng.normal(size=100)


def textbook(design, y, weights=1.0):
    """Coefficients, their covariance, and the degrees of freedom."""
    bread = np.linalg.inv(design.T * weights @ design)
    beta = bread @ (design.T * weights @ y)
    free = len(y) - design.shape[1]
    return beta, bread * np.sum(weights * (y - design @ beta) ** 2) / free, free


def autoregression(rng, correlation, n):
    return scipy.signal.lfilter([1], [1, -correlation], rng.normal(size=n + 100))[100:]


def test_independent_errors_are_those_of_a_linear_model():
    weights = 1 + X % 3
    table = vj.fit(X, Y, 2, fixed_covariates={"z": Z - 1e6}, weights=weights, errors="iid").table(0.9)
    beta, covariance, free = textbook(LINES, Y, weights)
    errors = np.sqrt(covariance.diagonal())
    half = stats.t.ppf(0.95, free) * errors
    expected = np.array([beta, errors, 2 * stats.t.sf(abs(beta / errors), free), beta - half, beta + half]).T
    np.testing.assert_allclose(table[["estimate", "std_error", "p_value", "low", "high"]], expected, rtol=1e-6)
    assert table.segment.tolist() == [1, 1, 2, 2, pd.NA] and table.term.tolist()[-2:] == ["slope", "z"]
    assert "given the breaks" in str(table)


def test_a_collinear_covariate_is_held_at_zero_and_a_distant_one_keeps_its_digits():
    table = vj.fit(X, Y, breaks=[60], fixed_covariates={"z": Z, "twice": 2 * Z}, errors="iid").table()
    expected = np.sqrt(textbook(LINES, Y)[1].diagonal())
    np.testing.assert_allclose(table.std_error[[1, 3, 4]], expected[[1, 3, 4]], rtol=1e-6)
    assert table.estimate[5] == 0 and np.isnan(table.std_error[5])


@pytest.mark.parametrize("family", ["poisson", "binomial", "gamma"])
def test_independent_errors_are_those_of_a_generalised_linear_model(family):
    rng, means = np.random.default_rng(1), np.exp(1 + 0.01 * X - 0.5 * AFTER)
    y = {"poisson": rng.poisson(means * rng.gamma(3, size=100)), "binomial": 1 * (rng.random(100) < means / 8)}
    y = y.get(family, rng.gamma(4, means))
    design, eta = LINES[:, :4], np.zeros(100) + np.log(y.mean())
    for _ in range(60):
        mean = 1 / (1 + np.exp(-eta)) if family == "binomial" else np.exp(eta)
        slope = mean * (1 - mean) if family == "binomial" else mean
        weights = np.ones(100) if family == "gamma" else slope
        beta, covariance, _ = textbook(design, eta + (y - mean) / slope, weights)
        eta = design @ beta
    covariance = np.linalg.inv(design.T * weights @ design) if family == "binomial" else covariance
    table = vj.fit(X, y, breaks=[60], family=family, errors="iid").table()
    np.testing.assert_allclose(table[["estimate", "std_error"]].T, [beta, np.sqrt(covariance.diagonal())], rtol=2e-6)


@pytest.mark.parametrize("degree", [1, 2])
def test_a_searched_knot_has_the_errors_of_nonlinear_least_squares(degree):
    def plateau(x, level, bend, knot):
        return level + bend * np.minimum(x - knot, 0) ** degree

    y = plateau(X, 5, -1 / 10**degree, 55.4) + np.random.default_rng(2).normal(0, 0.3, 100)
    table = vj.fit(X, y, 2, degree=degree, continuous=True, flat=[-1], errors="iid").table()
    found, covariance = optimize.curve_fit(plateau, X, y, [5, -0.1, table.estimate.iloc[-1]], xtol=1e-13)
    own = table.iloc[[degree + 1, degree, -1]]
    np.testing.assert_allclose(own[["estimate", "std_error"]].T, [found, np.sqrt(covariance.diagonal())], rtol=1e-3)


def test_many_segments_have_the_errors_that_one_design_would_give():
    x = np.arange(1000.0)
    y = 8 * (x // 40 % 2) + np.random.default_rng(3).normal(size=1000)
    fit = vj.fit(x, y, degree=0, penalty=30, errors="iid")
    design = 1.0 * (np.searchsorted(fit.breakpoints, x, "right")[:, None] == np.arange(25))
    assert fit.table().segment.tolist() == list(range(1, 26))
    np.testing.assert_allclose(fit.table().std_error, np.sqrt(textbook(design, y)[1].diagonal()))


def test_errors_under_an_autoregression_are_near_the_true_ones():
    x = np.arange(1000.0)
    design = np.column_stack([x**0, x])
    influence = np.linalg.pinv(design)
    truth = np.sqrt((influence @ scipy.linalg.toeplitz(0.6**x / 0.64) @ influence.T).diagonal())
    table = vj.fit(x, autoregression(np.random.default_rng(4), 0.6, 1000), 1).table()
    np.testing.assert_allclose(table.std_error, truth, rtol=0.15)


def test_an_effect_is_the_total_against_the_earlier_trend():
    fit = vj.fit(X, Y, breaks=[60], fixed_covariates={"z": Z - 1e6}, errors="iid")
    beta, covariance, free = textbook(LINES, Y)
    rows = (X >= 70) & (X <= 89)
    contrast = np.array([-rows.sum(), -X[rows].sum(), rows.sum(), X[rows].sum(), 0])
    half = stats.t.ppf(0.975, free) * np.sqrt(contrast @ covariance @ contrast)
    effect = fit.effect(70, 89).iloc[0]
    assert effect[["estimate", "low", "high"]].tolist() == pytest.approx(contrast @ beta + np.array([0, -half, half]))
    earlier = fit.predict(X, fixed_covariates=Z - 1e6, counterfactual=True)
    np.testing.assert_allclose(earlier, beta[0] + beta[1] * X + beta[4] * (Z - 1e6))
    assert effect.rows == 20 and effect.counterfactual == pytest.approx(earlier[rows].sum())


def test_each_of_two_effects_on_counts_is_against_the_trend_just_before_it():
    exposure = 10 + X
    y = np.random.default_rng(5).poisson(exposure * np.select([X < 30, X < 60], [2, 1], 3))
    effects = vj.fit(X, y, degree=0, breaks=[30, 60], family="poisson", exposure=exposure).effect()
    parts = [slice(0, 30), slice(30, 60), slice(60, 100)]
    expected = [
        y[new].sum() - exposure[new].sum() * y[old].sum() / exposure[old].sum() for old, new in zip(parts, parts[1:])
    ]
    assert effects.estimate.tolist() == pytest.approx(expected)
    assert (effects.low < effects.estimate).all() and (effects.estimate < effects.high).all()


def test_a_forecast_is_near_that_of_the_true_autoregression():
    noise = autoregression(np.random.default_rng(6), 0.8, 1000)
    noise[-1] += 2
    months = pd.date_range("1940", periods=1040, freq="MS")
    ahead = vj.fit(pd.Series(10 + noise, months[:1000]), segments=1, degree=0).forecast(months[1000:])
    steps = np.arange(1, 41)
    np.testing.assert_allclose(ahead["mean"], 10 + noise[-1] * 0.8**steps, atol=0.35)
    np.testing.assert_allclose(ahead.high - ahead.low, 3.92 * np.sqrt((1 - 0.64**steps) / 0.36), rtol=0.12)
    assert ahead.index.equals(months[1000:])


def test_a_walk_is_forecast_from_its_last_value_whatever_breaks_it_was_given():
    y = np.random.default_rng(7).normal(size=100).cumsum()
    ahead = vj.fit(X, y, degree=0).forecast(np.arange(100, 112))
    widths = (ahead.high - ahead.low).to_numpy()
    assert abs(ahead["mean"].iloc[0] - y[-1]) < 1.5 and widths[0] < 6 and widths[-1] > 10


def test_a_forecast_of_counts_has_their_quantiles_at_the_new_exposure():
    y = np.random.default_rng(8).poisson(4, 100)
    fit = vj.fit(X, y, 1, degree=0, family="poisson", exposure=np.full(100, 2), errors="iid")
    ahead = fit.forecast([100, 101], exposure=[0.5, 5])
    means = y.mean() * np.array([0.25, 2.5])
    np.testing.assert_allclose(ahead["mean"], means)
    np.testing.assert_allclose(ahead[["low", "high"]].T, stats.poisson.interval(0.95, means), atol=1)
    with pytest.raises(ValueError, match="needs exposure="):
        fit.forecast([100])


def test_harmonics_a_share_for_min_size_and_a_series_alone():
    fit = vj.fit(pd.Series(Y + 9 * AFTER, X + 1900, name="flow"), segments=2, season=12, harmonics=2, min_size=0.15)
    waves = [own(2 * np.pi * k * X / 12) for k in (1, 2) for own in (np.cos, np.sin)]
    np.testing.assert_allclose(fit.fixed_coefficients, textbook(np.column_stack([*waves, LINES[:, :4]]), Y)[0][:4])
    assert fit.min_size == 15 and fit.breakpoints.tolist() == [1960]
    assert f"R² {1 - fit.rss / np.var(Y + 9 * AFTER) / 100:.3f}" in fit.summary()


def test_tables_name_their_units():
    days = pd.date_range("2000", periods=100, freq="MS")
    fit = vj.fit(pd.Series(Y, days, name="sales"), breaks=[days[60]])
    assert fit.changes().unit.tolist() == ["sales", "sales per day"] and "slope change per year" in fit.summary()
    trend = vj.joinpoint(2000 + X[:20], np.exp(abs(X[:20] - 12) / 10 + Y[:20] / 100), segments=2)
    assert trend.percent_change()[["start", "end"]].to_numpy().tolist() == [[2000, 2012], [2012, 2019], [2000, 2019]]
    legend = [text.get_text() for text in trend.plot().get_legend().get_texts()]
    assert f"2012 to 2019: {trend.percent_change().estimate[2]:+.2f}% a year" in legend


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: vj.fit(X), "y is missing"),
        (lambda: vj.fit(pd.Series(Y), 2), "segments=2"),
        (lambda: vj.fit(X, Y, min_size=0.7), "share up to 0.5"),
        (lambda: vj.fit(X, Y, harmonics=2), "give its period"),
        (lambda: vj.fit(X, Y, season=7, harmonics=4), "too many"),
        (lambda: vj.fit(X, Y, season=7, harmonics=[1, 2]), "one for each period"),
        (lambda: vj.fit(X, Y, 2).effect(), "breaks="),
        (lambda: vj.fit(X, Y, 2).predict(X, counterfactual=True), "breaks="),
        (lambda: vj.fit(X, Y, breaks=[60]).effect(end=50), "no row"),
        (lambda: vj.fit(X, Y, breaks=[60]).effect("2020-01"), "start must be one number"),
        (lambda: vj.fit(X, Y, 2).forecast([99]), "after the last"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_step_in_the_median_of_whole_numbers_is_not_taken_for_a_change():
    rng = np.random.default_rng(9)
    fits = [vj.fit(X, rng.poisson(1.68, 100), degree=0, breaks=[50], family="quantile") for _ in range(30)]
    changes = pd.concat(own.changes() for own in fits)
    assert (changes.estimate != 0).sum() > 5 and (changes.p_value > 0.05).all()
    assert "y moves in steps of 1" in fits[0].summary()
    clear = vj.fit(X, rng.poisson(1.68, 100) + 3 * AFTER, degree=0, breaks=[60], family="quantile")
    assert clear.changes().low[0] > 0
    assert "steps" not in vj.fit(X, np.round(X + Y), breaks=[60], family="quantile").summary()


def test_what_rests_on_a_segment_of_zeros_has_no_interval():
    y = np.random.default_rng(10).poisson(3 * ~AFTER)
    fit = vj.fit(X, y, degree=0, breaks=[60], family="poisson")
    assert fit.table().std_error.isna().tolist() == [False, True]
    assert fit.table().std_error[0] == pytest.approx(y.sum() ** -0.5, rel=0.3)
    assert fit.effect().estimate[0] == pytest.approx(-40 * y[:60].mean(), rel=1e-4)
    assert np.isnan([fit.changes().p_value[0], fit.effect().low[0], fit.forecast(100).high.iloc[0]]).all()


def test_a_fit_that_leaves_no_residual_has_no_errors():
    fit = vj.fit([1, 2], [1, 3])
    assert fit.table().std_error.isna().all() and fit.forecast(3).isna().to_numpy().tolist() == [[False, True, True]]


def test_a_joinpoint_fit_has_the_errors_of_weighted_least_squares():
    rates, errors = np.exp(X[:20] / 10 + Y[:20] / 10), 1 + X[:20] % 3
    expected = textbook(LINES[:20, :2], np.log(rates), (rates / errors) ** 2)[1].diagonal() ** 0.5
    np.testing.assert_allclose(vj.joinpoint(X[:20], rates, errors, 1).table().std_error, expected)


@pytest.mark.parametrize(("end", "rows"), [("2000-03", 31), ("2000", 40), ("2000-03-02", 2), (pd.Period("2000Q1"), 31)])
def test_an_effect_runs_to_the_end_of_a_period(end, rows):
    noons = pd.date_range("2000-01-01 12:00", periods=100)
    assert vj.fit(noons, Y, breaks=[noons[60]]).effect(end=end).rows[0] == rows


def test_monday_is_one_trading_day_after_friday():
    days, y = pd.bdate_range("2024-01-01", periods=107), autoregression(np.random.default_rng(11), 0.8, 100)
    dated, counted = (vj.fit(x[:100], y, 1, degree=0).forecast(x[100:]) for x in (days, np.arange(107)))
    np.testing.assert_allclose(dated, counted, atol=0.1)


def test_a_new_subject_spreads_as_those_at_its_x_do():
    rng, (who, x) = np.random.default_rng(12), np.divmod(np.arange(2000), 10)
    ahead = vj.fit(x, rng.normal(size=200)[who] * x + rng.normal(size=2000), 1, subject=who).forecast([9, 12])
    np.testing.assert_allclose(ahead.high - ahead.low, 3.92 * np.hypot([9, 12], 1), rtol=0.15)


def test_a_medians_errors_follow_the_size_of_the_noise():
    x, sizes = np.arange(2000), np.array([1, 5])
    y = np.random.default_rng(13).normal(size=2000) * sizes.repeat(1000)
    table = vj.fit(x, y, degree=0, breaks=[1000], family="quantile").table()
    np.testing.assert_allclose(table.std_error, sizes * np.sqrt(np.pi / 2 / 1000), rtol=0.25)


def test_separate_units_have_errors_that_hold_for_noise_of_any_size():
    engel = vj.datasets.load_engel()
    design = np.column_stack([engel.income**0, engel.income])
    influence = np.linalg.pinv(design)
    residuals, leverages = engel.foodexp - design @ influence @ engel.foodexp, (design.T * influence).sum(0)
    table = vj.fit(engel.income, engel.foodexp, 1, time=False).table()
    np.testing.assert_allclose(table.std_error, np.sqrt(influence**2 @ (residuals**2 / (1 - leverages))))


def test_a_faint_slow_drift_under_white_noise_widens_a_levels_error():
    rng, x = np.random.default_rng(14), np.arange(400)
    noises = (0.1 * autoregression(rng, 0.9, 400) + rng.normal(size=400) for _ in range(40))
    errors = [vj.fit(x, y, 1, degree=0).table().std_error[0] for y in noises]
    assert np.mean(errors) == pytest.approx(np.sqrt(2 / 400), rel=0.2)  # 0.7 of that without the drift


@pytest.mark.parametrize("errors", ["auto", "iid"])
def test_a_run_of_zeros_does_not_dilute_the_noise_of_other_counts(errors):
    y = np.random.default_rng(15).negative_binomial(2, 1 / 6, 100) * (X >= 75)
    options = {"degree": 0, "family": "poisson", "errors": errors}
    fit, alone = vj.fit(X, y, breaks=[75], **options), vj.fit(X[75:], y[75:], 1, **options)
    assert fit.table().std_error[1] == pytest.approx(alone.table().std_error[0], rel=0.2)
    assert fit.forecast(100).high.iloc[0] == pytest.approx(alone.forecast(100).high.iloc[0], rel=0.2)


def test_a_quantile_is_forecast_given_the_last_rows():
    y = autoregression(np.random.default_rng(16), 0.9, 400)
    ahead = vj.fit(np.arange(400), y, 1, degree=0, family="quantile", tau=0.9).forecast(400)
    assert ahead["mean"].iloc[0] == pytest.approx(0.9 * y[-1] + stats.norm.ppf(0.9), abs=0.4)


def test_a_jump_that_is_measured_after_a_gap_is_told_of():
    kept = abs(X - 55) > 5
    assert "is measured at 61" in vj.fit(X[kept], Y[kept], breaks=[50]).summary()
    assert "is measured at" not in vj.fit(X, Y, breaks=[50]).summary()


def test_a_run_of_zeros_makes_no_correlation_in_the_counts_after_it():
    y = np.append(np.zeros(100), np.random.default_rng(189).negative_binomial(2, 1 / 6, 20))
    options = {"degree": 0, "family": "poisson"}
    fit, alone = vj.fit(np.arange(120), y, breaks=[100], **options), vj.fit(np.arange(100, 120), y[100:], 1, **options)
    assert "no serial correlation found" in fit.summary()
    np.testing.assert_allclose(fit.forecast([120, 121]), alone.forecast([120, 121]), rtol=0.2, atol=0.5)


def test_a_line_that_rises_out_of_zeros_is_not_forecast():
    y = np.random.default_rng(0).poisson(5 * ~AFTER)
    assert vj.fit(X, y, breaks=[60], family="poisson").forecast(100)["mean"].iloc[0] < 1e-4
    y[-1] = 1
    assert vj.fit(X, y, breaks=[60], family="poisson").forecast(100).isna().all(axis=None)


@pytest.mark.parametrize("family", ["quantile", "huber"])
def test_a_robust_forecast_does_not_carry_on_a_gross_last_value(family):
    y = np.append(np.random.default_rng(5).normal(10, 1, 59), 9999)
    ahead = vj.fit(X[:60], y, 1, degree=0, family=family).forecast(60)
    np.testing.assert_allclose(ahead.iloc[0], stats.norm.ppf([0.5, 0.025, 0.975], 10), atol=0.5)


def test_the_median_of_mostly_zeros_is_forecast_as_zero():
    rng = np.random.default_rng(0)
    y = np.where(rng.random(60) < 0.7, 0, rng.gamma(1, 10, 60))
    np.testing.assert_allclose(
        vj.fit(X[:60], y, 1, degree=0, family="quantile").forecast([60, 99])["mean"], 0, atol=1e-6
    )


@pytest.mark.parametrize("family", ["gaussian", "quantile", "huber"])
@pytest.mark.parametrize("quiet, rows", [(0, 80), (0.1, 60), (0.1, 88)])
def test_a_quiet_past_does_not_narrow_a_forecast(family, quiet, rows):
    rng = np.random.default_rng(0)
    y = np.append(rng.normal(0, quiet, rows), rng.poisson(20, 100 - rows))
    fit = vj.fit(X, y, 2, degree=0, family=family)
    mean, low, high = fit.forecast(100).iloc[0]
    assert abs(mean - 20) < 4 and np.diff(stats.poisson.cdf([low, high], 20)) > 0.9 and high - low < 35
    assert quiet or fit.ar_order == 0


def test_a_noisy_last_segment_has_no_spikes_to_a_robust_forecast():
    y = np.random.default_rng(0).normal(20 * AFTER + X % 4, np.where(AFTER, 4.5, 0.1))
    low, high = vj.fit(X, y, 2, degree=0, family="quantile", season=4).forecast(100).iloc[0, 1:]
    assert np.diff(stats.norm.cdf([low, high], 20, 4.5)) > 0.85


@pytest.mark.parametrize("last", [3, 300, 999, 9999])
def test_among_tied_values_a_gross_one_moves_neither_huber_nor_its_forecast(last):
    y = np.append(np.random.default_rng(0).choice([2.0, 3, 4], 99, p=[0.1, 0.8, 0.1]), last)
    fit = vj.fit(X, y, degree=0, family="huber")
    assert fit.n_segments == 1
    np.testing.assert_allclose(fit.forecast(100).iloc[0], [3, 2, 4], atol=0.2)


def test_the_doubt_about_a_line_of_counts_widens_its_forecast_however_vast():
    ahead = vj.fit(X, np.append(np.zeros(94), [5, 8, 5, 8, 5, 4]), breaks=[94], family="poisson").forecast([105, 110])
    assert (ahead.high > stats.poisson.ppf(0.975, ahead["mean"])).all() and ahead.high.is_monotonic_increasing


def test_a_step_of_the_season_without_rows_is_not_made_up():
    days, week = pd.bdate_range("2021-01-04", periods=100), pd.date_range("2021-05-24", periods=7)
    fit = vj.fit(days, Y, 2, season=7)
    for found in fit.predict(week), fit.seasonal_effect(week), fit.forecast(week).high:
        assert np.isnan(found).tolist() == [False] * 5 + [True] * 2
    assert np.isfinite(vj.fit(days, Y, 2, season=7, harmonics=1).predict(week)).all()


def test_a_step_of_the_season_is_unseen_in_either_order_of_periods_and_by_one_group_alone():
    seen = X % 6 != 0
    for season in [4, 6], [6, 4]:
        assert np.isnan(vj.fit(X[seen], Y[seen], 1, season=season).predict([102, 103])).tolist() == [True, False]
    fit = vj.fit(np.append(X, X[seen]), np.append(Y, Y[seen]), 1, groups=["a"] * 100 + ["b"] * seen.sum(), season=6)
    assert np.isnan(fit.predict([102, 102, 103], groups=[*"abb"])).tolist() == [False, True, False]
    assert np.isnan(fit.seasonal_effect([102, 103])).tolist() == [[False, True], [False, False]]


@pytest.mark.parametrize("degree, last", [(0, [20.9, 19.1, 20.2]), (1, [20.3, 19.1, 20.8, 19.6, 20.4])])
def test_a_few_rows_after_zeros_are_forecast_as_they_would_be_alone(degree, last):
    start = 100 - len(last)
    fit = vj.fit(X, np.append(np.zeros(start), last), breaks=[start], degree=degree)
    np.testing.assert_allclose(fit.forecast(100), vj.fit(X[start:], last, 1, degree=degree).forecast(100), atol=0.5)


@pytest.mark.parametrize("start", [60, 90])
def test_a_run_of_zeros_does_not_dilute_the_errors_of_least_squares(start):
    y = np.where(start <= X, np.random.default_rng(0).normal(20, 1, 100), 0)
    assert 0.8 < vj.fit(X, y, breaks=[start], degree=0).table().std_error[1] / stats.sem(y[start:]) < 1.6

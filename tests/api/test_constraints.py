"""Known breaks, flat segments, shared breaks and joinpoints, against NumPy and brute force."""

import itertools

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from oracle import design_at, noise, partitions, rss_at
from scipy import optimize, stats

import vega_jax as vj

X = np.arange(30.0)


def rss_of(y, *columns):
    design = np.column_stack([np.ones(len(y)), *columns])
    return np.sum((y - design @ np.linalg.lstsq(design, y)[0]) ** 2)


def same_after_saving(fit, folder):
    fit.save(folder / "fit.json")
    loaded = vj.load(folder / "fit.json")
    return type(loaded) is type(fit) and loaded.summary() == fit.summary() and loaded.to_frame().equals(fit.to_frame())


def test_a_known_date_has_the_textbook_intervals_and_wider_ones_under_correlation(tmp_path, monkeypatch):
    days, x = pd.date_range("2024-01-01", periods=120), np.arange(120.0)
    y = x / 20 - 2 * (x >= 60) + noise(0, 0.6)
    fit, plain = (vj.fit(days, y, breaks="2024-03-01", errors=errors) for errors in ("auto", "iid"))
    design = np.column_stack([x**0, x, x >= 60, np.maximum(x - 60, 0)])
    beta, rss = np.linalg.lstsq(design, y)[:2]
    half = stats.t.ppf(0.975, 116) * np.sqrt(np.diag(np.linalg.inv(design.T @ design)) * rss / 116)
    np.testing.assert_allclose(plain.changes()[["estimate", "high"]].T, [beta[2:], (beta + half)[2:]], rtol=1e-8)
    widths = fit.changes().high - fit.changes().low
    assert (widths > 3 * half[2:]).all()
    boot = vj.bootstrap(fit, 2000)
    monkeypatch.setattr("vega_jax._inference.wald.errors._FEWEST_TIMES", np.inf)  # the sieve's autoregressions alone
    sieved = fit.changes().high - fit.changes().low
    np.testing.assert_allclose(sieved, [np.ptp(boot.interval(name)) for name in ("jumps", "slope_changes")], rtol=0.1)
    assert (widths >= sieved).all()
    assert "earlier trend, carried on" in boot.plot(ax=Figure().subplots()).get_legend_handles_labels()[1]
    assert "Break 1, as given" in boot.summary() and same_after_saving(fit, tmp_path)


def test_further_breaks_are_searched_beside_a_known_one():
    y = noise(1, n=30) + 2 * (X >= 22)
    fit = vj.fit(X, y, 4, breaks=[9], min_size=4)
    best = min(rss_at(X, y, X[breaks]) for breaks in partitions(X, 4, 4) if 9 in breaks)
    assert 9 in fit.breakpoints and fit.rss == pytest.approx(best) and len(fit.changes()) == 2


@pytest.mark.parametrize("degree", [1, 2])
def test_a_plateau_is_the_best_on_a_fine_grid(degree, tmp_path):
    y = -(np.maximum(17.3 - X, 0) ** degree) / 17**degree * 9 + 0.5 * noise(degree, n=30)
    fit = vj.fit(X, y, 2, continuous=True, degree=degree, flat=[-1])

    def loss(knot):
        return rss_of(y, np.maximum(knot - X, 0) ** degree)

    assert fit.rss == pytest.approx(loss(*fit.breakpoints)) and fit.rss <= min(map(loss, np.arange(4, 25, 0.01))) + 1e-9
    assert fit.slopes[1] == 0 and same_after_saving(fit, tmp_path)


def test_a_plateau_is_chosen_and_bootstrapped():
    fit = vj.fit(X, np.minimum(X, 12.5) + 0.3 * noise(0, n=30), continuous=True, flat=[-1])
    boot = vj.bootstrap(fit, 100)
    assert fit.n_segments == 2 and not boot.slopes[:, 1].any() and boot.interval()[0, 0] < 12.5 < boot.interval()[0, 1]


def test_responses_share_their_breaks(tmp_path):
    ys = pd.DataFrame({"a": noise(0, n=30) + 4 * (X >= 10), "b": 1e4 * (noise(1, n=30) - 4 * (X >= 20))})
    fit = vj.fit(X, ys, degree=0)
    variances = [np.median((np.diff(y) - np.median(np.diff(y))) ** 2) / 0.91 for _, y in ys.items()]  # of the noise
    best = min(
        np.divide([rss_at(X, y, X[at], 0) for _, y in ys.items()], variances).sum() for at in partitions(X, 3, 4, 0)
    )
    assert fit.break_indices.tolist() == [10, 20] and fit.loss == pytest.approx(best) and fit.search.proved
    np.testing.assert_allclose(fit.intercepts, ys.groupby(X // 10).mean())
    np.testing.assert_allclose(fit.predict(X) + fit.residuals, ys)
    boot = vj.bootstrap(fit, 50)
    assert boot.interval("jumps").shape == (2, 2, 2) and "-- b --" in boot.summary()
    rss = [rss_at(X, y, boot.breakpoints[7], 0) for y in boot.sample(7).T]
    assert boot.loss[7] == pytest.approx(np.divide(rss, variances).sum())
    assert len(boot.plot(path=tmp_path / "plot.png").figure.axes) == 2 and same_after_saving(fit, tmp_path)


def test_responses_share_a_knot():
    ys = np.column_stack([np.abs(X - 14.3) + noise(0, n=30), np.maximum(X - 14.3, 0) / 5 + 0.2 * noise(1, n=30)])
    fit = vj.fit(X, ys, 2, continuous=True, errors="iid")

    def loss(knot):
        return sum(rss_at(X, y, [knot], continuous=True) / y.var() for y in ys.T)

    assert (
        fit.loss == pytest.approx(loss(*fit.breakpoints)) and fit.loss <= min(map(loss, np.arange(12, 17, 0.01))) + 1e-9
    )


def test_joinpoints_lie_on_the_best_years(tmp_path):
    year, logs = 2000 + X[:20], np.interp(X[:20], [0, 2, 11, 19], [3, 3.4, 3.5, 2.9]) + 0.02 * noise(0, n=20)
    rate, errors = np.exp(logs), np.linspace(0.4, 0.8, 20)
    trend, weights = vj.joinpoint(year, rate, errors), (rate / errors) ** 2
    pairs = [year[[a, b]] for a, b in itertools.combinations(range(2, 18), 2) if b - a > 2]
    best = min(pairs, key=lambda knots: rss_at(year, logs, knots, continuous=True, weights=weights))
    assert trend.breakpoints.tolist() == best.tolist() == [2002, 2011] and trend.criteria.name == "wbic"
    root = np.sqrt(weights)
    slopes = np.cumsum(np.linalg.lstsq(design_at(year, best, continuous=True) * root[:, None], logs * root)[0][1:])
    table = trend.percent_change()
    np.testing.assert_allclose(table.estimate, 100 * np.expm1([*slopes, slopes @ [2, 9, 8] / 19]), rtol=1e-7)
    assert table.index[-1] == "average" and (table.low < table.estimate).all() and same_after_saving(trend, tmp_path)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"breaks": [30]}, "break at 30 is not inside the data"),
        ({"breaks": [0]}, "break at 0 is not inside the data"),
        ({"x": X // 2, "breaks": [4.5, 5]}, "4.5 and 5 have no x between them"),
        ({"breaks": [29]}, "break at 29 leaves a segment with 1 distinct x"),
        ({"breaks": ["2020-01-01"]}, "breaks must be numbers"),
        ({"breaks": [9, 20], "segments": 2}, "segments must be 3 or more"),
        ({"breaks": [9], "segments": 3, "method": "exact"}, "beside known breaks"),
        ({"flat": [0, 1], "continuous": True}, "flat segments 0 and 1 are joined"),
        ({"flat": [0, -1], "continuous": True, "segments": 2}, "flat segments 0 and 1 are joined"),
        ({"flat": [2], "segments": 2}, "flat names segment 2"),
        ({"flat": [0], "degree": 0}, "degree=0"),
        ({"y": np.ones((2, 30))}, "a column for each response"),
    ],
)
def test_bad_input_is_named(no_compiling, options, message):
    with pytest.raises(ValueError, match=message):
        vj.fit(**{"x": X, "y": X} | options)


@pytest.mark.parametrize(
    "given, message",
    [
        ((X, X), "rate is 0 or less.* position 0"),
        ((X, X + 1, X), "standard_errors is 0"),
        ((X // 2, X + 1), "two rates"),
    ],
)
def test_bad_rates_are_named(no_compiling, given, message):
    with pytest.raises(ValueError, match=message):
        vj.joinpoint(*given)


@pytest.mark.parametrize("flat, knots", [([-1], [2.5]), ([0], [0.4]), ([1], [1.6, 2.3]), ([0, -1], [0.5, 3.4])])
def test_a_flat_segment_needs_only_one_x(flat, knots):
    x, segments = np.repeat(np.arange(3.0 + len(knots)), 6), len(knots) + 1

    def ramps(knots):
        ends = [0, *knots, x[-1]]
        return [np.clip(x, ends[k], ends[k + 1]) for k in range(segments) if not {k, k - segments} & set(flat)]

    y = 5 * sum(ramps(knots)) + 0.2 * noise(0, n=len(x))
    best = optimize.minimize(lambda own: rss_of(y, *ramps(own)), knots, method="Nelder-Mead", tol=1e-9)
    fit = vj.fit(x, y, segments, continuous=True, flat=flat)
    np.testing.assert_allclose([*fit.breakpoints, fit.rss], [*best.x, best.fun], rtol=1e-5)
    if segments == 2:
        boot = vj.bootstrap(fit, 100)
        assert boot.interval()[0, 0] < best.x[0] < boot.interval()[0, 1]
        assert not any("clusters" in note for note in boot.warnings)


def test_a_flat_segment_of_one_x_may_follow_a_jump_but_a_sloped_one_may_not():
    x = np.repeat(np.arange(5.0), 6)
    y = x + 9 * (x == 4) + 9 * (x == 0) + 0.1 * noise(0, n=30)
    assert vj.fit(x, y, 3, flat=[-1]).breakpoints.tolist() == [2, 4]
    assert np.isfinite(vj.fit(x, y, breaks=[4], flat=[-1]).changes().high).all()
    statuses = [int(vj.fit_at(x, y, [place], flat=[-1]).status) for place in (4, 1)]
    assert statuses == [vj.Status.OK, vj.Status.INFEASIBLE]


def test_a_plateau_that_the_data_never_reach_is_warned_of():
    x = np.repeat(np.arange(4.0), 6)
    fit = vj.fit(x, x**2 + 0.1 * noise(0, n=24), 2, continuous=True, flat=[-1])
    assert fit.breakpoints.tolist() == [3] and any("end of the data" in note for note in fit.warnings)

"""`change="variance"` and `"both"`."""

import itertools
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from oracle import optimal_partitioning
from scipy import stats

import vega_jax as vj
from vega_jax._cli.main import main

REPORTED = Path(__file__).parents[3] / "shared/data/reported"
X = np.arange(400.0)
SCALES = np.repeat([1.0, 3.0, 1.0], [150, 100, 150])


def deviance_of(x, y, change, degree, weights):
    """-2 ln L of the rows from a start to a stop."""

    def left(rows):
        return y[rows] - np.polyval(np.polyfit(x[rows], y[rows], degree, w=np.sqrt(weights[rows])), x[rows])

    overall = left(slice(None))

    def deviance(start, stop):
        rows = slice(start, stop)
        residuals = left(rows) if change == "both" else overall[rows]
        scale = np.sqrt(np.mean(weights[rows] * residuals**2) / weights[rows])
        return -2 * stats.norm.logpdf(residuals, scale=scale).sum()

    return deviance


@pytest.mark.parametrize(("change", "degree"), [("variance", 1), ("both", 0), ("both", 1)])
def test_the_optimum_is_that_of_brute_force(change, degree):
    rng = np.random.default_rng(degree)
    x, weights = np.sort(rng.uniform(0, 9, 36)), rng.uniform(5, 20, 36)
    y = 1e3 + 50 * x + 40 * rng.normal(size=36) * np.repeat([1, 4, 2], 12)
    deviance = deviance_of(x, y, change, degree, weights)
    table = {(i, j): deviance(i, j) for i, j in itertools.combinations(range(37), 2) if j - i >= 4}
    best = min(
        sum(table.get(own, np.inf) for own in itertools.pairwise([0, *breaks, 36]))
        for breaks in itertools.combinations(range(36), 2)
    )
    options = {"change": change, "degree": degree, "weights": weights, "min_size": 4}
    fit = vj.fit(x, y, 3, **options)
    assert fit.loss == pytest.approx(best) and fit.search.proved
    squares = np.split(weights * fit.residuals**2, fit.break_indices)
    assert fit.scales == pytest.approx([np.sqrt(own.mean()) for own in squares])
    fit = vj.fit(x, y, penalty=3, **options)
    best = optimal_partitioning(lambda j: np.array([table.get((i, j), np.inf) for i in range(j)]), 36, 3, 4)
    assert fit.loss + 3 * (fit.n_segments - 1) == pytest.approx(best)


def test_heavy_tails_skew_and_ties_are_no_change_of_variance():
    rng = np.random.default_rng(1)
    size = 8, 400
    ys = np.concatenate([rng.standard_t(2.5, size), rng.lognormal(0, 1, size), rng.poisson(0.4, size)])
    assert (vj.fit_many(ys, change="variance").n_segments == 1).all()
    table = vj.fit_many(SCALES * rng.standard_t(4, size), change="variance")
    assert (table.groupby("series").n_segments.first() == 3).sum() >= 7


@pytest.mark.parametrize("change", ["variance", "both"])
def test_a_constant_run_has_a_finite_likelihood(change):
    y = np.random.default_rng(2).normal(size=400)
    y[100:160] = 0
    fit = vj.fit(X, y, change=change, degree=0)
    assert fit.break_indices == pytest.approx([100, 160], abs=1) and np.isfinite(fit.loss) and fit.scales[1] < 0.1
    assert "nan" not in vj.bootstrap(fit, 20).summary()
    assert vj.fit(X, 0 * y + 3, change=change, degree=0).scales.tolist() == [0]


@pytest.fixture(scope="module")
def burst():
    return vj.fit(X, X / 100 + SCALES * np.random.default_rng(3).normal(size=400), change="variance")


def test_intervals_band_and_file(burst, tmp_path):
    boot = vj.bootstrap(burst, 300)
    assert boot.standard_error("scales") == pytest.approx([1, 3, 1] / np.sqrt([300, 200, 300]), rel=0.25)
    low, high = boot.interval("break_indices").T
    assert (low <= [150, 250]).all() and (high >= [150, 250]).all() and burst.evidence.stands_out.all()
    assert boot.loss[7] == pytest.approx(vj.fit(X, boot.sample(7), 3, change="variance").loss)
    wide, narrow = np.ptp(boot.prediction_interval([200, 350]), axis=1)
    assert wide / narrow == pytest.approx(burst.scales[1] / burst.scales[2], rel=0.15)
    assert "mean ± 2 SD" in [text.get_text() for text in boot.plot(ax=Figure().subplots()).get_legend().texts]
    burst.save(tmp_path / "fit.json")
    assert vj.load(tmp_path / "fit.json").summary() == burst.summary()


def test_a_fit_of_the_mean_points_here_and_the_flag_follows(burst, tmp_path, capsys):
    y = burst.fitted + burst.residuals
    assert 'change="variance"' in vj.fit(X, y).warnings[-1] and not burst.warnings
    pd.DataFrame({"x": X, "y": y}).to_csv(tmp_path / "y.csv", index=False)
    assert main(["fit", str(tmp_path / "y.csv"), "--change", "variance", "--json", "--bootstrap", "300"]) == 0
    (entry,) = json.loads(capsys.readouterr().out)["series"]
    assert entry["scales"] == pytest.approx(burst.scales) and len(entry["bootstrap"]["intervals"]["scales"]) == 3


def test_the_test_for_a_break(burst):
    y = burst.fitted + burst.residuals
    assert vj.test_break(X, y, change="variance", replicates=99).p_value == 0.01
    assert (
        vj.test_break(X, np.random.default_rng(4).standard_t(3, 400), change="variance", replicates=99).p_value > 0.05
    )


def test_a_long_series_with_few_changes_and_with_many():
    rng, x = np.random.default_rng(5), np.arange(12_000)
    y = rng.normal(size=12_000) * np.where(x % 200 < 100, 1, 4)
    many = vj.fit(x, y, change="variance", penalty=25)
    assert many.n_segments == 120 and many.evidence.stands_out.mean() > 0.95
    y = rng.normal(size=12_000) * np.where(abs(x - 7000) < 500, 2, 1)
    few = vj.fit(x, y, change="variance")
    assert few.break_indices.tolist() == vj.fit(x, y, change="variance", penalty=40).break_indices.tolist()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"change": "spread"}, "change must be one of"),
        ({"change": "variance", "family": "huber"}, 'takes no family="huber"'),
        ({"change": "both", "continuous": True}, "takes no continuous"),
        ({"change": "both", "season": 7}, "takes no fixed_covariates or season"),
        ({"change": "both", "min_size": 2}, "give 3 or more"),
    ],
)
def test_what_does_not_go_with_it(options, message):
    with pytest.raises(ValueError, match=message):
        vj.fit(X, np.sin(X), **options)


@pytest.mark.skipif(not REPORTED.exists(), reason="needs the shared data")
def test_the_ftse_and_us_growth_come_out_as_in_r():
    ftse, growth = (pd.read_csv(REPORTED / f"{own}.csv", parse_dates=[0]) for own in ("ftse_variance", "us_gdp_growth"))
    fit = vj.fit(ftse.date, ftse["return"], change="variance", penalty=3 * np.log(len(ftse)))
    dates = ["2006-05-12", "2006-06-16", "2007-07-18", "2008-09-15", "2008-12-09", "2009-05-06"]
    assert list(pd.DatetimeIndex(fit.breakpoints).strftime("%F")) == dates
    fit = vj.fit(growth.date, growth.g, change="variance")
    assert pd.Timestamp(fit.breakpoints[0]) == pd.Timestamp("1984-07") and fit.scales[0] == pytest.approx(4.3, abs=0.06)


def test_neither_a_steep_trend_nor_coarse_rounding_hides_a_change():
    rng = np.random.default_rng(6)
    fit = vj.fit(X, X + SCALES * rng.normal(size=400) / 50, change="variance")
    assert fit.break_indices == pytest.approx([150, 250], abs=8)
    ticks = rng.choice([-1, 1], 400) * (rng.random(400) < np.where(X < 200, 0.01, 0.3))
    assert vj.fit(X, ticks, 2, change="variance").break_indices == pytest.approx([200], abs=10)


def test_a_burst_is_not_set_aside_and_too_few_segments_are_told_of():
    y = np.random.default_rng(7).normal(size=400)
    fit = vj.fit(X, y * np.where(abs(X - 103.5) < 4, 30, 1), change="variance", min_size=5)
    assert fit.break_indices.tolist() == [100, 108] and not fit.outliers.size
    assert "still vary in size" in vj.fit(X, y * np.where(X % 64 < 32, 1, 6), 2, change="variance").warnings[-1]

"""`penalty=`, and all that follows a fit with hundreds of breaks."""

import json

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from oracle import bellman, loss_at, noise, optimal_partitioning, rss_at
from scipy import special

import vega_jax as vj
from vega_jax._cli.main import main

N = 9000  # too many rows to try every place at once
X = np.arange(N, dtype=float)
PENALTY = 2 * np.log(N)


def steps(seed, count, size, n=N):
    """Levels that change by about `size` at random rows, and those rows."""
    rng = np.random.default_rng(seed)
    breaks = 10 * np.sort(rng.choice(np.arange(1, n // 10), count, replace=False))
    levels = size * (np.arange(count + 1) % 2 + rng.uniform(-0.2, 0.2, count + 1))
    return np.repeat(levels, np.diff([0, *breaks, n])), breaks


def back_from(stop, values):
    return np.cumsum(values[:stop][::-1])[::-1]


def squares_to(y, x=None, weights=None):
    """For levels, or with x for lines. Sums are about the last row, so they keep their digits."""
    weights = np.ones(len(y)) if weights is None else weights

    def losses(stop):
        v = y - y[stop - 1]
        mass, total = back_from(stop, weights), back_from(stop, weights * v)
        rss = back_from(stop, weights * v * v) - total**2 / mass
        if x is not None:
            u = x - x[stop - 1]
            runs = back_from(stop, weights * u)
            spread = back_from(stop, weights * u * u) - runs**2 / mass
            with np.errstate(divide="ignore", invalid="ignore"):
                explained = (back_from(stop, weights * u * v) - runs * total / mass) ** 2 / spread
            rss = np.where(np.diff(x, prepend=-np.inf)[:stop] * spread > 0, rss - explained, np.inf)
        return rss

    return losses


def total(fit, penalty):
    return fit.loss + penalty * (fit.n_segments - 1)


SIGNALS = {
    "clear": steps(0, 60, 3)[0],
    "faint": steps(1, 3, 0.15)[0],
    "none": 0 * X,
    "ramp": X / N * 2,
    "spikes": 9.0 * (X % 2999 == 77),
}


@pytest.mark.parametrize("name", SIGNALS)
def test_a_penalty_gives_the_optimum_of_levels(name):
    y = SIGNALS[name] + np.random.default_rng(2).normal(size=N)
    fit = vj.fit(X, y, degree=0, penalty=PENALTY, min_size=1)
    assert total(fit, PENALTY) == pytest.approx(optimal_partitioning(squares_to(y), N, PENALTY), rel=1e-10)
    assert fit.loss == pytest.approx(np.sum(fit.residuals**2)) and fit.search.proved == (name != "none")


def test_many_breaks_in_many_rows_are_all_found():
    mean, breaks = steps(3, 300, 12, 60_000)
    fit = vj.fit(np.arange(60_000), mean + np.random.default_rng(0).normal(size=60_000), degree=0, penalty=40)
    assert fit.break_indices.tolist() == breaks.tolist() and fit.min_size == 4


@pytest.mark.parametrize("offset", [0, 1e8])
def test_weighted_lines_on_tied_x_beside_a_vast_jump(offset):
    rng = np.random.default_rng(4)
    x, weights = np.sort(rng.integers(0, 250, 400)).astype(float), rng.uniform(0.5, 2, 400)
    y = abs(x % 30 - 15) + offset * (x > 100) + rng.normal(size=400) / np.sqrt(weights)
    fit = vj.fit(x, y, weights=weights, penalty=12, min_size=4)
    best = optimal_partitioning(squares_to(y, x, weights), 400, 12, 4)
    assert total(fit, 12) == pytest.approx(best, rel=1e-6) and fit.n_segments > 10 and fit.search.proved


def test_covariates_and_shared_breaks():
    rng = np.random.default_rng(5)
    x, z = np.arange(60.0), rng.normal(size=60)
    y = z * np.repeat([3, -3, 3], 20) + rng.normal(size=60)

    def with_covariate(stop):
        return np.array([rss_at(x[i:stop], y[i:stop], [], 0, covariates=z[i:stop]) for i in range(stop)])

    fit = vj.fit(x, y, degree=0, covariates=z, penalty=5, min_size=3)
    assert total(fit, 5) == pytest.approx(optimal_partitioning(with_covariate, 60, 5, 3))
    ys = np.stack([y, 100 * z + 300 * (x > 9)], 1)
    each = [squares_to(own / own.std()) for own in ys.T]
    fit = vj.fit(x, ys, degree=0, penalty=3, min_size=3, errors="iid")
    assert total(fit, 3) == pytest.approx(optimal_partitioning(lambda stop: sum(f(stop) for f in each), 60, 3, 3))


@pytest.mark.parametrize("family", ["poisson", "binomial", "gamma"])
def test_a_penalty_gives_the_optimum_of_a_deviance(family):
    rng = np.random.default_rng(6)
    mean, sizes = np.repeat(rng.uniform(0.02, 0.9, 25), 20), rng.integers(5, 20, 500)
    if family == "gamma":
        y, sizes, options = rng.gamma(3, mean), np.ones(500), {}
    else:
        y = (rng.poisson(mean * sizes) if family == "poisson" else rng.binomial(sizes, mean)) * (np.arange(500) > 30)
        options = {"exposure" if family == "poisson" else "trials": sizes}

    def less_likelihood(y, sizes):
        if family == "gamma":
            return 2 * sizes * np.log(y / sizes)
        failures = special.xlogy(sizes - y, 1 - y / sizes) if family == "binomial" else 0
        return -2 * (special.xlogy(y, y / sizes) + failures)

    fit = vj.fit(np.arange(500), y, degree=0, family=family, penalty=8, min_size=2, **options)
    best = optimal_partitioning(lambda stop: less_likelihood(back_from(stop, y), back_from(stop, sizes)), 500, 8, 2)
    assert total(fit, 8) == pytest.approx(best - less_likelihood(y, sizes).sum(), rel=1e-8)
    assert np.isfinite(fit.intercepts).all() and "penalty of 8" in fit.summary()


def test_a_penalty_chooses_among_the_fits_of_any_other_model(tmp_path):
    x = np.arange(120.0)
    y = 5.0 * (x // 8 % 2) + np.random.default_rng(7).standard_t(3, 120) / 5
    fit = vj.fit(x, y, degree=0, family="quantile", penalty=3)
    assert fit.break_indices.tolist() == list(range(8, 120, 8))
    assert fit.loss == pytest.approx(loss_at(x, y, fit.breakpoints, "quantile", degree=0))
    fit.save(tmp_path / "fit.json")
    assert vj.load(tmp_path / "fit.json").summary() == fit.summary()


def test_max_segments_limits_a_penalty_and_says_so():
    x, y = X[:100], steps(8, 8, 9, 100)[0] + noise(0, 0, 100)
    fit = vj.fit(x, y, degree=0, penalty=10, max_segments=5)
    assert total(fit, 10) == pytest.approx(min(bellman(x, y, k, 5, 0) + 10 * (k - 1) for k in range(2, 6)))
    assert "raise max_segments" in fit.warnings[0]


@pytest.mark.parametrize("segments", [101, 117, 199])
def test_hundreds_of_segments_can_be_asked_for(segments):
    x, y = X[:1000], steps(9, 80, 4, 1000)[0] + noise(1, 0, 1000)
    fit = vj.fit(x, y, segments, degree=0)
    assert fit.n_segments == segments and fit.loss == pytest.approx(bellman(x, y, segments, 4, 0), rel=1e-3)


def test_more_segments_than_a_perfect_series_has():
    mean, breaks = steps(10, 20, 4, 1000)
    fit = vj.fit(X[:1000], mean, 110, degree=0)
    assert fit.n_segments == 110 and np.isin(breaks, fit.break_indices).all()


@pytest.fixture(scope="module")
def many():
    y = pd.Series(SIGNALS["clear"] + np.random.default_rng(2).normal(size=N), name="load")
    return vj.fit(X, y, degree=0, penalty=30)


def test_evidence_for_many_breaks_is_that_of_merging_neighbours(many):
    y = many.fitted + many.residuals
    for k in (0, 17, 59):
        without = sum(np.var(part) * len(part) for part in np.split(y, np.delete(many.break_indices, k)))
        assert many.evidence.explained.iloc[k] == pytest.approx(1 - many.loss / without)
    assert many.evidence.stands_out.all()
    walk = vj.fit(X, np.cumsum(noise(3, 0, N)), degree=0, penalty=3000)
    assert walk.n_segments > 30 and walk.evidence.stands_out.mean() < 0.1 and "random walk" in walk.summary()


def test_a_summary_lists_the_largest_breaks_and_says_where_the_rest_are(many):
    text = many.summary()
    assert len(text.splitlines()) < 60 and "Breaks: 60" in text and "fit.evidence" in text
    assert f" {many.breakpoints[many.evidence.explained.argmax()]:.0f} " in text


def test_a_bootstrap_of_many_breaks(many):
    boot = vj.bootstrap(many, 200)
    low, high = boot.interval("break_indices").T
    truth = steps(0, 60, 3)[1]
    assert np.mean((low <= truth) & (truth <= high)) >= 0.9 and np.median(high - low) <= 2
    errors = boot.standard_error("intercepts") * np.sqrt(np.diff([0, *truth, N]))
    assert np.median(errors) == pytest.approx(1, abs=0.1) and boot.audit.at_optimum > 0.8
    y = boot.sample(3)
    assert boot.loss[3] == pytest.approx(sum(np.var(own) * len(own) for own in np.split(y, boot.break_indices[3])))
    assert len(boot.summary().splitlines()) < 110 and len(boot.to_frame()) == 60 * 2 + 61
    for kind in ("fit", "breaks"):
        ax = boot.plot(kind, ax=Figure().subplots())
        assert len(ax.lines) < 5 and len(ax.get_legend().texts) < 7


def test_many_breaks_are_saved_and_have_a_flag(many, tmp_path, capsys):
    many.save(tmp_path / "fit.json")
    assert vj.load(tmp_path / "fit.json").summary() == many.summary()
    pd.DataFrame({"x": X, "y": many.fitted + many.residuals}).to_csv(tmp_path / "y.csv", index=False)
    assert main(["fit", str(tmp_path / "y.csv"), "--degree", "0", "--penalty", "30", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["series"][0]["break_indices"] == many.break_indices.tolist()


def test_each_of_many_series_has_the_penalty_in_its_own_units():
    ys = np.stack([size * (steps(11, 5, 4, 100)[0] + noise(4, 0, 100)) for size in (0.01, 1, 100)])
    counts = vj.fit_many(ys, degree=0, penalty=15).groupby("series").n_segments.first().tolist()
    assert counts == [vj.fit(X[:100], y, degree=0, penalty=15).n_segments for y in ys] and counts[:2] == [1, 6]


def test_a_value_that_blurs_the_penalty_is_told_of():
    y = noise(5, 0, 100)
    y[50] = 1e9
    fit = vj.fit(X[:100], y, degree=0, penalty=10)
    assert not fit.search.proved and any("rounding may have made" in note for note in fit.warnings)

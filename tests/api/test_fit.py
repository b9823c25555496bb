import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracle import brute_force, noise, rss_at

import vega_jax as vj
from vega_jax._inference.noise.outliers import Suspects
from vega_jax._solving import best_curves, estimates

X = np.arange(60.0)
Y = np.where(X < 25, 0.1 * X, 8 - 0.05 * X) + 0.2 * np.random.default_rng(1).normal(size=60)


@given(st.integers(0, 10**6), st.integers(1, 4), st.integers(1, 5))
def test_matches_brute_force_on_unsorted_tied_data(seed, segments, min_size):
    rng = np.random.default_rng(seed)
    x, y, weights = rng.integers(0, 14, 18), rng.normal(size=18), rng.uniform(0.5, 2, 18)
    order = np.argsort(x, kind="stable")
    expected = brute_force(x[order], y[order], segments, min_size, weights=weights[order])
    if expected is None:
        with pytest.raises(ValueError, match="hold at most"):
            vj.fit(x, y, segments, min_size=min_size)
        return
    fit = vj.fit(x, y, segments, min_size=min_size, weights=weights)
    assert fit.rss == pytest.approx(expected, rel=1e-9)
    assert np.sum(weights * (y - fit.fitted) ** 2) == pytest.approx(expected, rel=1e-9)
    np.testing.assert_array_equal(fit.breakpoints, x[order][fit.break_indices])


def test_the_nile(nile):
    assert (nile.n, nile.n_segments, nile.breakpoints.tolist()) == (100, 2, [1899])
    data = vj.datasets.load_nile()
    np.testing.assert_allclose([nile.slopes[1], nile.intercepts[1]], np.polyfit(data.year[28:], data.volume[28:], 1))
    assert "after 1898" in nile.summary() and nile.to_frame()["rows"].tolist() == [28, 72]


def test_one_segment_is_always_allowed():
    assert vj.fit([1, 2, 3], [1, 2, 4]).slopes == pytest.approx([1.5])


@pytest.mark.parametrize(
    "options, message",
    [
        ({"y": Y[:-1]}, "60 values and y has 59"),
        ({"y": Y * np.nan}, "no usable rows"),
        ({"x": [], "y": []}, "no usable rows"),
        ({"y": np.append(Y[1:], np.inf)}, "infinite at position 59"),
        ({"y": [*Y[1:], "high"]}, "text at position 59"),
        ({"segments": 13}, "at most 12"),
        ({"segments": 0}, "at least 1"),
        ({"segments": 2.5}, "whole number"),
        ({"segments": 100_001}, "limit is 100,000"),
        ({"segments": 101, "continuous": True, "degree": 2}, "limit is 100 for this model"),
        ({"max_segments": 100_001}, "max_segments"),
        ({"penalty": 0}, "positive number"),
        ({"penalty": "bic"}, "positive number"),
        ({"penalty": 1, "segments": 2}, "penalty chooses"),
        ({"penalty": 1, "criterion": "bic"}, "penalty chooses"),
        ({"x": 0 * X}, "one distinct"),
        ({"weights": -X}, "negative"),
        ({"weights": 0 * X}, "all zero"),
        ({"degree": 4}, "degree"),
        ({"degree": 0, "continuous": True}, "degree=0"),
        ({"method": "exact", "continuous": True}, "continuous"),
        ({"method": "exact", "season": 7}, "season"),
        ({"criterion": "cv"}, "'bic', 'mdl'"),
        ({"season": 1}, "two steps"),
        ({"x": pd.date_range("2020", periods=60, freq="W"), "season": 52}, "season=365.25"),
        ({"covariates": np.zeros((2, 60))}, "60 rows"),
        ({"x": pd.Series(X), "y": pd.Series(Y)[::-1]}, "different orders"),
    ],
)
def test_bad_input_is_refused_before_compiling(no_compiling, options, message):
    with pytest.raises(ValueError, match=message):
        vj.fit(**{"x": X, "y": Y} | options)


def test_a_very_long_series_with_correlated_noise():
    x = np.arange(60_000.0)
    y = 3.0 * (x >= 21_003) - 4.0 * (x >= 40_111) + 0.3 * noise(0, 0.5, len(x))
    fit = vj.fit(x, y, max_segments=5)
    assert fit.break_indices.tolist() == [21_003, 40_111] and fit.ar_order == 1
    assert fit.rss == pytest.approx(rss_at(x, y, fit.breakpoints), rel=1e-9)


def test_a_long_series_with_a_suspect_row_that_the_fit_explains(monkeypatch):
    for module in (best_curves, estimates):
        monkeypatch.setattr(module, "LONG", 50)
    x, y = np.arange(100.0), np.random.default_rng(0).normal(size=100)
    y = y + 8 * (x >= 50) + 30 * (x == 20)
    monkeypatch.setattr(Suspects, "confirmed", lambda self, *_: self.found & False)
    fit = vj.fit(x, y, continuous=True)
    assert not len(fit.outliers) and len(fit.criteria) == 10
    assert fit.rss == pytest.approx(vj.fit(x, y, fit.n_segments, continuous=True).rss)

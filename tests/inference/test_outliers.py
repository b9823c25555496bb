import numpy as np
import pytest
from oracle import brute_force, noise

import vega_jax as vj

X = np.arange(60.0)
Y = noise(0, n=60) + 8 * (X >= 30)


def spiked(rows, size=-60.0, y=Y):
    return y + size * np.isin(X, rows)


@pytest.mark.parametrize("rows", [[0], [10], [26], [20, 21], [7, 44], [59]])
@pytest.mark.parametrize("size", [-25, 1e6])
def test_spikes_neither_make_nor_move_a_break(rows, size):
    fit, kept = vj.fit(X, spiked(rows, size)), ~np.isin(X, rows)
    assert (fit.outliers.tolist(), fit.break_indices.tolist(), fit.n) == (rows, [30], 60)
    assert fit.rss == pytest.approx(brute_force(X[kept], Y[kept], 2, 5))
    assert fit.to_frame()["rows"].tolist() == [30, 30] and f"Outliers: {len(rows)}, left out" in fit.summary()


def test_they_are_listed_in_the_callers_order_and_keep_their_residuals():
    y = spiked([10], y=np.where(X == 50, np.nan, Y))[::-1]
    with pytest.warns(UserWarning, match="dropped 1 of 60"):
        fit = vj.fit(X[::-1], y)
    assert fit.outliers.tolist() == [49] and fit.residuals[49] == pytest.approx(-60, abs=3)
    np.testing.assert_allclose(fit.fitted + fit.residuals, y)


def test_a_bootstrap_counts_rows_as_its_fit_does():
    boot = vj.bootstrap(vj.fit(X, spiked([10])), 200)
    assert boot.interval("break_indices").tolist() == [[30, 30]] and boot.sample(0)[10] == spiked([10])[10]


@pytest.mark.parametrize("options", [{"segments": 2}, {"segments": 2, "criterion": "bic"}])
def test_with_k_given_the_fit_is_least_squares_and_warns(options):
    fit = vj.fit(X, spiked([10]), **options)
    assert fit.rss == pytest.approx(brute_force(X, spiked([10]), 2, 5)) and fit.outliers.tolist() == [10]
    assert "outliers, at 10, were fitted" in " ".join(fit.warnings)


def test_a_spike_on_steep_slopes():
    fit = vj.fit(X, spiked([12], 20, 30 * np.abs(X - 29.5) + noise(1, n=60)))
    assert fit.outliers.tolist() == [12] and fit.break_indices.tolist() == [30]


@pytest.mark.parametrize(
    "y",
    [
        Y,
        np.abs(X - 20),
        1.2**X,
        noise(0, n=60) + 30 * (X % 12 == 11),
        np.isin(X, [9, 40]).astype(float),
        noise(0, n=60) * np.where(X < 30, 1, 30),
    ],
    ids=["jump", "corner", "growth", "every December", "rare events", "growing noise"],
)
def test_what_is_no_outlier(y):
    assert vj.fit(X, y).outliers.size == 0


def test_fit_many_counts_them():
    table = vj.fit_many(np.array([Y, spiked([10])]))
    assert table.outliers.tolist() == [0, 0, 1, 1] and (table.n == 60).all()


@pytest.mark.parametrize(
    "rows, size, start", [([30], 40, 30), ([30, 31], 40, 30), ([29], -40, 30), ([29, 30], -40, 31)]
)
def test_outliers_beside_a_step_go_to_the_nearer_segment_and_widen_its_interval(rows, size, start):
    fit = vj.fit(X, spiked(rows, size), degree=0)
    boot = vj.bootstrap(fit, 200)
    assert (fit.outliers.tolist(), fit.breakpoints.tolist(), fit.break_indices.tolist()) == (rows, [start], [start])
    assert (boot.break_indices == start).all() and abs(fit.fitted[start] - fit.fitted[start - 1]) > 7
    assert boot.interval().tolist() == boot.interval("break_indices").tolist() == [[rows[0], rows[-1] + 1]]

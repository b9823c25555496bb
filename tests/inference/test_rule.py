"""The default choice of K, on each kind of series that it must get right."""

import numpy as np
import pandas as pd
import pytest
from oracle import brute_force, noise

import vega_jax as vj

X = np.arange(120.0)


def steps(levels, n=120):
    return np.array(levels, float)[np.arange(n) * len(levels) // n]


def chosen(rows, **options):
    return vj.fit_many(np.array(rows), **options).groupby("series").n_segments.first()


@pytest.mark.parametrize("n, memory, least", [(12, 0, 27), (24, 0, 27), (56, 0, 27), (60, 0.6, 24)])
def test_noise_alone_has_no_break(n, memory, least):
    assert (chosen([noise(seed, memory, n) for seed in range(30)]) == 1).sum() >= least


@pytest.mark.parametrize("levels", [[0, 6, 1, 8, 3, 10], [0, 10, 310]])
def test_a_true_model_is_found_whole(levels):
    assert (chosen([steps(levels) + noise(seed) for seed in range(10)]) == len(levels)).sum() >= 9


def test_a_small_jump_on_a_steep_trend():
    assert vj.fit(X, 10 * X + steps([0, 6]) + noise(0)).break_indices.tolist() == [60]


def test_a_smooth_curve_gets_its_one_bend_and_no_more():
    x = X[:58]
    y = np.logaddexp(0, (30 - x) / 2) + 0.002 * noise(0, 0.9, 58)
    fit = vj.fit(x, y)
    assert fit.break_indices == pytest.approx([30], abs=3) and "a wandering path" in fit.summary()


def test_a_fall_in_wandering_noise_is_not_swallowed():
    y = np.cumsum(noise(1)) - np.interp(X, [60, 66], [0, 30])
    assert np.abs(vj.fit(X, y).break_indices - 63).min() <= 4


def test_a_cycle_hides_no_break():
    months = pd.date_range("2001", periods=120, freq="MS")
    y = 5 * np.cos(X * np.pi / 6) + noise(0) - 6 * (X >= 80)
    fit = vj.fit(months, y)
    assert fit.break_indices == pytest.approx([80], abs=6) and "allowing for a cycle" in fit.summary()


@pytest.mark.parametrize("n", [6, 7, 9])
def test_short_series_are_searched(n):
    y = 4.0 * (X[:n] >= 3) + 0.05 * noise(0, n=n)
    fit = vj.fit(X[:n], y, degree=0)
    assert fit.break_indices.tolist() == [3] and fit.rss == pytest.approx(brute_force(X[:n], y, 2, 2, degree=0))


@pytest.mark.parametrize("n, decimals", [(15, 2), (100, 0), (100, 2)])
def test_rounding_earns_no_break(n, decimals):
    assert vj.fit(X[:n], np.round(1.0037 * X[:n], decimals)).n_segments == 1


def test_rounded_x_earns_no_break_and_whole_number_steps_are_real():
    assert vj.fit(np.round(2000 + X / 12, 3), np.pi * X).n_segments == 1
    assert vj.fit(X, steps([0, 1, 0])).break_indices.tolist() == [40, 80]


def test_the_papers_analysis_and_a_given_k_keep_bic():
    y = steps([0, 3]) + noise(0, 0.5)
    assert vj.fit(X, y, errors="iid").criteria.equals(vj.fit(X, y, errors="iid", criterion="bic").criteria)
    assert [vj.fit(X, y, 2).criteria.name, vj.fit(X, y).criteria.name] == ["bic", "auto"]


def test_the_odd_row_of_whole_numbers_earns_no_break_under_hubers_loss():
    rows = [np.round(steps([10, 11]) + 0.2 * noise(seed)) for seed in range(20)]
    assert (chosen(rows, degree=0, family="huber") == 2).all()

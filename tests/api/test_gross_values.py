"""Cells such as 9999999 and 9.97e36 in robust fits. The right fit is the one with a merely large value there."""

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from oracle import loss_at, noise
from scipy import special

import vega_jax as vj

X = np.arange(120.0)
Y = 10 + 3 * (X >= 70) + noise(0)


def with_cells(value, rows=(33,), y=Y):
    return np.where(np.isin(X, rows), value, y)


@pytest.mark.parametrize("family", ["quantile", "huber"])
@pytest.mark.parametrize("value, rows", [(9999999, [33]), (9.97e36, [33]), (-1e30, [0, 50, 51, 90])])
def test_gross_values_change_nothing_but_the_loss(family, value, rows, tmp_path):
    y = with_cells(value, rows)
    fit = vj.fit(X, y, degree=0, family=family)
    assert fit.breakpoints.tolist() == [70] and fit.evidence.stands_out.all() and not fit.warnings
    fit.save(tmp_path / "fit.json")
    loaded = vj.load(tmp_path / "fit.json")
    delta, residuals = loaded._options.settings.delta, y - fit.fitted
    loss = abs(residuals).sum() / 2 if family == "quantile" else special.huber(delta, residuals).sum()
    assert fit.loss == pytest.approx(loss) and loaded.summary() == fit.summary()
    np.testing.assert_allclose(fit.residuals, residuals)

    mild = with_cells(np.sign(value) * 100, rows)
    left = mild - fit.fitted
    own = abs(left).sum() / 2 if family == "quantile" else special.huber(delta, left).sum()
    assert own == pytest.approx(loss_at(X, mild, [70], family, delta=delta, degree=0), rel=1e-7)
    ax = fit.plot(ax=Figure().subplots())
    assert np.ptp(ax.get_ylim()) < 20 and "off the scale" in ax.get_legend_handles_labels()[1]


def test_intervals_and_the_test_see_past_a_gross_value():
    options = {"degree": 0, "family": "quantile"}
    y = with_cells(9.97e36)
    ((low, high),) = vj.bootstrap(vj.fit(X, y, **options), 200).interval("jumps")
    assert 2 < low < 3 < high < 4 and vj.test_break(X, y, replicates=99, **options).p_value == 0.01


def test_a_constant_series_with_a_fill_value():
    fit = vj.fit(X, with_cells(9.97e36, y=0 * X + 5), degree=0, family="quantile")
    assert fit.intercepts == pytest.approx([5])


def test_rounded_data_keep_their_step_and_its_interval():
    y = np.round(5 + 3 * (X >= 70) + 0.5 * noise(0))
    assert vj.fit(X, with_cells(9999, y=y), degree=0, family="quantile").breakpoints.tolist() == [70]
    known = [vj.fit(X, own, degree=0, family="quantile", breaks=[70]).changes() for own in (y, with_cells(9999, y=y))]
    assert known[1].high[0] - 3 == pytest.approx(known[0].high[0] - 3, rel=0.2)


def test_fill_values_that_make_a_segment_leave_the_others_right():
    fit = vj.fit(X, with_cells(9.97e36, range(30, 40)), 4, degree=0, family="quantile")
    assert fit.breakpoints.tolist() == [30, 40, 70] and fit.predict([10, 50, 90]) == pytest.approx(
        [10, 10, 13], abs=0.5
    )


def test_a_vast_step_is_not_clipped():
    y = noise(0) + 1e6 * (X >= 109)
    fit = vj.fit(X, with_cells(1e30, y=y), 2, degree=0, family="quantile")
    assert fit.breakpoints.tolist() == [109] and fit.intercepts[1] == pytest.approx(np.median(y[109:]), abs=1e-2)


@pytest.mark.parametrize(
    "y, options, note",
    [
        (with_cells(9999999), {"family": "quantile", "tau": 0.9, "segments": 4}, "follows 1e+07, at 33"),
        (with_cells(9.97e36, range(30, 40)), {"family": "quantile"}, "too large to fit"),
        (with_cells(9.97e36, range(30, 40)), {}, "lost to rounding"),
    ],
)
def test_a_gross_value_that_is_fitted_is_named(y, options, note):
    assert any(note in own for own in vj.fit(X, y, degree=0, **options).warnings)


@pytest.mark.parametrize("family", ["quantile", "huber"])
def test_segment_sees_past_them_in_float32(family):
    x, y = X[50:91], Y[50:91]
    ys = np.array([np.where(x == 55, value, y) for value in (100, 9999999, 1e30)] + [y + 1e4 * (x >= 82)])
    found = jax.vmap(lambda y: vj.segment(0, x, y, 2, degree=0, family=family))(ys)
    assert found.breakpoints.ravel().tolist() == [70, 70, 70, 82]
    np.testing.assert_allclose(found.intercepts[1:3, 1], found.intercepts[0, 1], atol=0.05)
    assert found.intercepts[3, 1] == pytest.approx(1e4 + np.median(y[-9:]), abs=0.5)
    if family == "quantile":
        np.testing.assert_allclose(found.loss, abs(ys - found.fitted).sum(1) / 2, rtol=1e-3)


def test_quantile_regression_sees_past_them():
    mild, gross = (vj.quantile_regression(X, with_cells(value)) for value in (100, 9.97e36))
    np.testing.assert_allclose(gross.coefficients, mild.coefficients, rtol=1e-7)
    assert gross.loss == pytest.approx(9.97e36 / 2)

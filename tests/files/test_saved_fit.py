import json

import numpy as np
import pytest
from matplotlib.figure import Figure
from oracle import ROOT, noise

import vega_jax as vj


def test_a_saved_fit_comes_back_whole(awkward, tmp_path):
    awkward.save(tmp_path / "fit.json")
    json.loads((tmp_path / "fit.json").read_text(), parse_constant=pytest.fail)
    loaded = vj.load(tmp_path / "fit.json")
    assert loaded.summary() == awkward.summary() and loaded.criteria.equals(awkward.criteria)
    assert loaded.to_frame().equals(awkward.to_frame())
    np.testing.assert_array_equal(loaded.residuals, awkward.residuals)


def test_format_1_still_opens():
    fit = vj.load(ROOT / "tests" / "files" / "fixtures" / "format1.json")
    assert (
        fit.n == 59 and np.isnan(fit.fitted[5]) and list(fit.coefficients) == ["intercept", "slope", "price", "price:x"]
    )
    # Its series was made as |day - 20.5| + 2 price + 3 promotion + cos(2 pi day / 4), from 2024-01-01.
    assert fit.predict(["2024-02-10"], {"price": [1.0]}, {"promotion": [1.0]}) == pytest.approx([25.5], abs=0.05)
    assert "a knot at 2024-01-21" in fit.summary() and fit.plot(ax=Figure().subplots()).lines


@pytest.mark.parametrize(
    "damage, message",
    [
        (lambda text: text[:200], "damaged"),
        (lambda text: text.replace("1120.0", "1121.0"), "checksum"),
        (lambda text: text.replace('"season"', '"reason"'), "'season' is missing"),
        (lambda text: text.replace('"format": 3', '"format": 4'), "newer"),
        (lambda text: "[]", "not a saved fit"),
    ],
)
def test_a_newer_or_damaged_file_is_refused_by_name(nile, tmp_path, damage, message):
    nile.save(path := tmp_path / "nile.json")
    path.write_text(damage(path.read_text()))
    with pytest.raises(ValueError, match=f"nile.json.*{message}"):
        vj.load(path)


@pytest.mark.parametrize("added", [9 * (np.arange(40) >= 37) + 50 * (np.arange(40) == 8), np.zeros(40)])
def test_outliers_and_other_answers_are_saved_too(added, tmp_path):
    fit = vj.fit(np.arange(40), noise(0, n=40) + added)
    fit.save(tmp_path / "fit.json")
    loaded = vj.load(tmp_path / "fit.json")
    assert ("changed the answer" if added.any() else "best candidate") in fit.summary() == loaded.summary()
    assert loaded.outliers.tolist() == ([8] if added.any() else []) and loaded.evidence.equals(fit.evidence)
    np.testing.assert_array_equal(vj.bootstrap(loaded, 9).slopes, vj.bootstrap(fit, 9).slopes)


def test_format_2_still_opens():
    fit = vj.load(ROOT / "tests" / "files" / "fixtures" / "format2.json")
    # Its series was made as 5 (x >= 20) + 40 (x == 8) + 0.1 sin(x * x), for x from 0 to 39.
    assert (fit.n, fit.outliers.tolist(), fit.break_indices.tolist()) == (40, [8], [20])
    assert fit.predict([8, 30]) == pytest.approx([0, 5], abs=0.1)


def test_format_2_still_holds_counts_known_breaks_and_shared_ones():
    counts, shared = (
        vj.load(ROOT / "tests" / "files" / "fixtures" / f"format2_{n}.json") for n in ("counts", "shared")
    )
    # For x from 0 to 19: 20 cases among 100, and 40 from a known break at 10; and +-5 (x >= 10), with noise.
    assert counts.breakpoints.tolist() == [10] and counts.predict([3, 15], exposure=10) == pytest.approx([2, 4])
    assert shared.break_indices.tolist() == [10] and shared.jumps.ravel() == pytest.approx([5, -5], abs=0.1)


def test_format_3_still_holds_elapsed_time_and_a_season_that_was_searched_for():
    fit = vj.load(ROOT / "tests" / "files" / "fixtures" / "format3.json")
    # For 12 rows, 30 seconds apart: 5 from the third minute on, with noise.
    assert fit.breakpoints.tolist() == [180 * 10**9] and fit.predict(["0:04:00"]) == pytest.approx([5], abs=0.1)
    assert "no season found" in fit.summary()

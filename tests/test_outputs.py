"""Saved fits, tables and plots."""

import json

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from oracle import ROOT

import vega_jax as vj
from vega_jax._analysis import output


@pytest.fixture(scope="module")
def awkward():
    rng = np.random.default_rng(0)
    dates = pd.Series(pd.date_range("2021-03-01", periods=80, tz="Europe/Berlin"), name="<b>$\\nope$")
    y = pd.Series(rng.normal(size=80) + 6 * (np.arange(80) > 40), name="$a_b$")
    return vj.fit(dates, y, degree=0, covariates={"=SUM(A1)": rng.normal(size=80)})


def test_a_saved_fit_comes_back_whole(awkward, tmp_path):
    awkward.save(tmp_path / "fit.json")
    json.loads((tmp_path / "fit.json").read_text(), parse_constant=pytest.fail)
    loaded = vj.load(tmp_path / "fit.json")
    assert loaded.summary() == awkward.summary() and loaded.criteria.equals(awkward.criteria)
    assert loaded.to_frame().equals(awkward.to_frame())
    np.testing.assert_array_equal(loaded.residuals, awkward.residuals)


def test_format_1_still_opens():
    fit = vj.load(ROOT / "tests" / "fixtures" / "format1.json")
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
        (lambda text: text.replace('"format": 1', '"format": 2'), "newer"),
        (lambda text: "[]", "not a saved fit"),
    ],
)
def test_a_newer_or_damaged_file_is_refused_by_name(nile, tmp_path, damage, message):
    nile.save(path := tmp_path / "nile.json")
    path.write_text(damage(path.read_text()))
    with pytest.raises(ValueError, match=f"nile.json.*{message}"):
        vj.load(path)


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (path := tmp_path / "kept.json").write_text("old")
    with pytest.raises(ValueError, match="JSON"):
        output.write_json(float("nan"), path)
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


def test_names_stay_text(awkward, tmp_path):
    awkward.to_csv(tmp_path / "table.csv")
    assert "'=SUM(A1)" in pd.read_csv(tmp_path / "table.csv")
    ax = awkward.plot(path=tmp_path / "plot.svg")  # as mathematics, the name of x would not parse
    assert ax.get_ylabel() == "$a_b$" and not ax.yaxis.label.get_parse_math()
    table = vj.fit_many(pd.DataFrame({"<b>": np.arange(9.0) ** 2}), segments=1)
    assert "<b>" not in table._repr_html_() and "<table" in awkward._repr_html_()


@pytest.mark.parametrize("suffix, start", [("png", b"\x89PNG"), ("pdf", b"%PDF"), ("svg", b"<?xml")])
def test_plot_formats(nile, tmp_path, suffix, start):
    nile.plot(path=tmp_path / f"plot.{suffix}")
    assert (tmp_path / f"plot.{suffix}").read_bytes().startswith(start)


def test_each_plot_shows_its_numbers(nile):
    boot = vj.bootstrap(nile, 200)

    def drawn(plot, *arguments, **options):
        ax = plot(*arguments, ax=Figure().subplots(), **options)
        assert ax.get_xlabel() and ax.get_ylabel()
        return ax

    np.testing.assert_allclose(drawn(nile.plot, "criterion").lines[0].get_ydata(), nile.criteria)
    np.testing.assert_allclose(drawn(nile.plot, "residuals").lines[0].get_ydata(), nile.residuals)
    assert drawn(boot.plot).patches[0].get_x() == boot.interval()[0, 0]
    assert drawn(boot.plot, "breaks").patches[0].get_data().values.sum() == pytest.approx(1)
    result = vj.minimize(jnp.sum, [0, 0], [2, 3], algorithm=vj.EliteWeighted(population_size=20), max_generations=2)
    np.testing.assert_array_equal(drawn(vj.plot_convergence, result).lines[0].get_ydata(), result.history)
    corners = [patch.get_xy() for patch in drawn(vj.plot_cells, result, [0, 0], [2, 3]).patches]
    assert sum(abs(c[:-1, 0] @ c[1:, 1] - c[1:, 0] @ c[:-1, 1]) / 2 for c in corners) == pytest.approx(6)

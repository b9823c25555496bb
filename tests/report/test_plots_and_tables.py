import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from oracle import noise

import vega_jax as vj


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


def test_a_summary_gives_levels_at_starts_and_slopes_in_a_unit_that_suits():
    days = 30.0 * np.arange(100)
    y = np.where(days < 1500, 7 + days / 365.25, 90 - 2 * (days - 1500) / 365.25)
    fit = vj.fit(pd.Timestamp("2001") + pd.to_timedelta(days, "D"), y)
    rows = [line.split()[-2:] for line in fit.summary().splitlines() if line.startswith("      ")]
    assert rows == [["7", "1"], ["90", "-2"]] and "per year" in fit.summary()
    assert fit.slopes == pytest.approx(np.array([1, -2]) / 365.25)


def test_tiny_places_have_exponents():
    assert "starts at 3e-29" in vj.fit(np.arange(60) * 1e-30, np.arange(60) // 30).summary()


def test_overlapping_intervals_get_bars_that_stay_apart():
    ax = vj.bootstrap(vj.fit(np.arange(120), noise(0), 3), 200, "shuffle").plot(ax=Figure().subplots())
    first, second = (patch.get_bbox() for patch in ax.patches)
    assert first.overlaps(second.translated(0, first.y0 - second.y0)) and not first.overlaps(second)

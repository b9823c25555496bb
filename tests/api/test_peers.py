"""The series that we ship, against R's answers in `peers/`, and against what is published about them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import vega_jax as vj

R = pd.read_csv(Path(__file__).with_name("peers") / "answers.csv", comment="#").groupby("name").value.apply(list)
NILE, ENGEL = vj.datasets.load_nile(), vj.datasets.load_engel()
US = vj.datasets.load_macrodata().set_index("date")
GROWTH = 400 * np.log(US.realgdp).diff().dropna()
SPOTS = vj.datasets.load_sunspots().tail(100).round()


@pytest.mark.parametrize(("degree", "model"), [(0, "1"), (1, "year")])
def test_jumps_are_strucchanges(degree, model):
    fits = [vj.fit(NILE.year, NILE.volume, k, degree=degree, min_size=15, errors="iid") for k in (1, 2, 3, 4)]
    assert [own.rss for own in fits] == pytest.approx(R[f"strucchange rss {model}"], rel=1e-9)
    assert [own.criteria[own.n_segments] for own in fits] == pytest.approx(R[f"strucchange bic {model}"])
    assert fits[-1].break_indices.tolist() == R[f"strucchange breaks {model}"]


def test_a_threshold_is_strucchanges():
    firms = vj.datasets.load_grunfeld()
    fit = vj.fit(firms.value, firms.invest, 2, degree=0, covariates=firms.capital, min_size=15)
    assert [fit.to_frame()["end"][0]] == R["strucchange threshold"]
    np.testing.assert_allclose(np.ravel(fit.coefficients), R["strucchange regimes"])


def test_a_knot_and_its_error_are_segmenteds():
    fit = vj.fit(np.arange(len(US)), np.log(US.cpi), 2, continuous=True, errors="iid")
    assert [fit.rss] == pytest.approx(R["segmented rss"])
    assert fit.table().iloc[-1][["estimate", "std_error"]].tolist() == pytest.approx(R["segmented knot"], rel=1e-4)


def test_a_knot_in_counts_is_as_good_as_segmenteds():
    fit = vj.fit(SPOTS.year, SPOTS.sunspots, 2, continuous=True, family="poisson")
    assert 0.9 < fit.loss / R["segmented deviance"][0] < 1 + 1e-9


def test_many_knots_are_as_good_as_segmenteds():
    knots, rss = R["segmented many"]
    assert vj.fit(np.arange(len(US)), US.unemp, int(knots) + 1, continuous=True, min_size=2).rss <= rss * (1 + 1e-9)


@pytest.mark.parametrize("tau", [0.1, 0.5, 0.9])
def test_quantiles_are_quantregs(tau):
    np.testing.assert_allclose(vj.quantile_regression(ENGEL.income, ENGEL.foodexp, tau).coefficients, R[f"rq {tau}"])


@pytest.mark.parametrize(("change", "penalty", "peer"), [("variance", 10, "cpt.var"), ("both", 20, "cpt.meanvar")])
def test_changes_of_variance_are_changepoints(change, penalty, peer):
    assert vj.fit(GROWTH, degree=0, change=change, penalty=penalty, min_size=10).break_indices.tolist() == R[peer]


def test_many_breaks_are_changepoints():
    sea = vj.datasets.load_elnino().set_index("date").sst
    anomaly = sea - sea.groupby(sea.index.month).transform("mean")
    assert vj.fit(anomaly, degree=0, penalty=5, min_size=1).break_indices.tolist() == R["cpt.mean"]


def test_a_known_break_in_counts_is_glms():
    options = {"degree": 0, "fixed_covariates": SPOTS.year, "family": "poisson", "errors": "iid"}
    fit = vj.fit(SPOTS.year, SPOTS.sunspots, breaks=[1940], **options)
    assert fit.changes().loc[0, ["ratio", "ratio_low", "ratio_high"]].tolist() == pytest.approx(R["glm ratio"])
    assert [fit.dispersion] == pytest.approx(R["glm dispersion"])


def test_a_joinpoint_is_that_of_a_grid_search_with_lm():
    prices = US.cpi[:"1982"].groupby(lambda date: date.year).mean()
    trend = vj.joinpoint(prices.index, prices, segments=2)
    assert trend.breakpoints.tolist() == R["joinpoint knot"]
    np.testing.assert_allclose(np.ravel(trend.percent_change().iloc[:2, :3]), R["joinpoint changes"])


def test_the_defaults_find_the_changes_that_history_records(nile):
    """The Nile's fall after 1898; the real interest rate's shifts of 1973 and 1980; the calmer growth from 1984."""
    assert nile.breakpoints.tolist() == [1899]
    assert {1973, 1980} <= {*pd.DatetimeIndex(vj.fit(US.realint[1:], degree=0).breakpoints).year}
    assert pd.DatetimeIndex(vj.fit(GROWTH, degree=0, change="variance").breakpoints).year.tolist() == [1984]


@pytest.mark.parametrize(
    ("top", "line", "bottom"),
    [
        ("DATE,UNRATE\n", "{:%Y-%m-%d},{}\n", "2009-10-01,.\n"),
        ("Unemployment\nSource: Bureau of Labor Statistics\nDay,Percent\n", "{:%m/%d/%Y},{}\n", "10/31/2009,***\n"),
        ("# A comment\n# and another\nmonth rate\n", "{:%Y-%m}   {}\n", ""),
        ("Tabelle: 1;\nStichtag;Quote in Prozent für alle\n", "{:%d.%m.%Y};{}\n", "______\n© Ein Amt, 2010\n"),
    ],
)
def test_a_series_in_publishers_layouts(top, line, bottom, tmp_path):
    text = "".join(line.format(date, str(rate).replace(".", ".,"[";" in line])) for date, rate in US.unemp.items())
    (tmp_path / "file.csv").write_text(top + text + bottom, "cp1252")
    dates, rates = vj.read_table(tmp_path / "file.csv", [1, 2]).dropna().T.to_numpy()
    assert list(dates) == list(US.index) and list(rates) == list(US.unemp)

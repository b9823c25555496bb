"""Real series against strucchange, segmented, pwlf, Joinpoint and quantreg, and publishers' own files.

Series of more than 1000 rows, which each compile anew, run only with VEGA_JAX_ALL_REFERENCES=1.
"""

import json
import os

import pandas as pd
import pytest
from oracle import SHARED, needs_shared

import vega_jax as vj

pytestmark = needs_shared
SERIES = json.loads((SHARED / "reference.json").read_text())["series"] if SHARED.exists() else {}
NAMES = [name for name, series in SERIES.items() if series["n"] < 1000 or os.environ.get("VEGA_JAX_ALL_REFERENCES")]


def load(name):
    series = SERIES[name]
    frame = pd.read_csv(SHARED / series["file"]).dropna(subset=[series["x"], series["y"]])
    x = frame[series["x"]]
    return series, frame, x if x.dtype.kind in "if" else pd.to_datetime(x), frame[series["y"]]


@pytest.mark.parametrize("name", NAMES)
def test_jumps(name):
    series, frame, x, y = load(name)
    for model in series["discontinuous"]:
        options = {"y ~ x": {}, "y ~ 1": {"degree": 0}}.get(
            model["model"], {"degree": 0, "covariates": frame.filter(like="ylag")}
        )
        for known in model["fits"]:
            for method in ("exact", "vega"):
                fit = vj.fit(x, y, known["K"], min_size=series["min_size"], method=method, errors="iid", **options)
                assert fit.rss == pytest.approx(known["rss_refit"], rel=1e-9)
            assert fit.criteria[known["K"]] == pytest.approx(known["bic"], abs=1e-2)


@pytest.mark.parametrize("name", [name for name in NAMES if "continuous" in SERIES[name]])
def test_joined_lines(name):
    series, _, x, y = load(name)
    known = [
        (c["K"], c["best_known"]["rss"])
        for c in series["continuous"]
        if c["best_known"]["min_distinct_x_per_segment"] >= 4
    ]
    for segments, rss in known + [(c["K"], c["rss_refit"]) for c in series.get("nci_joinpoint", [])]:
        assert vj.fit(x, y, segments, min_size=2, continuous=True).rss <= rss * (1 + 1e-6)


def test_the_papers_window():
    *_, x, y = load("stackoverflow_paper_window_questions")
    assert vj.fit(x, y, 4, min_size=3).to_frame()["end"].dt.strftime("%Y-%m").tolist()[:3] == [
        "2019-11",
        "2020-05",
        "2022-10",
    ]


@pytest.mark.parametrize("name", ["engel", "stackloss"])
def test_quantiles(name):
    series, frame, _, y = load(name)
    for known in series["quantile"]["fits"]:
        fit = vj.quantile_regression(frame[list(known["coefficients"])[1:]], y, known["tau"])
        assert fit.loss == pytest.approx(known["objective"], rel=1e-9)


@pytest.mark.parametrize(
    "file, columns, rows, first",
    [
        ("GLB.Ts+dSST.csv", ["Year", "J-D"], 143, [1880, -0.16]),
        ("GLB.Ts+dSST.csv", ["Year", "D-N"], 142, [1881, -0.09]),
        ("co2_mm_mlo.csv", ["decimal date", "average"], 768, [1958.2027, 315.70]),
        ("multiTimeline.csv", ["Month", "diet: (Worldwide)"], 199, [pd.Timestamp("2004-01"), 100]),
        ("DGS10.csv", ["DATE", "DGS10"], 4629, [pd.Timestamp("2002-02-01"), 5.02]),
        ("Europe_Brent_Spot_Price_FOB_Daily.csv", ["Day", 2], 8195, [pd.Timestamp("2019-08-26"), 58.64]),
        ("12411-0001.csv", [1, "Bevölkerungsstand"], 69, [pd.Timestamp("1950-12-31"), 50958125]),
    ],
)
def test_publishers_files(file, columns, rows, first):
    frame = vj.read_table(SHARED / "raw" / file, columns).dropna()
    assert len(frame) == rows and frame.iloc[0].tolist() == first

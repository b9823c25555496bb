"""Counts, robust fits, plateaus, shared and known breaks, thresholds and joinpoints, against exact optima and peers.

Most of the cases compile a program of their own, and run only with VEGA_JAX_ALL_REFERENCES=1.
"""

import json
import os

import numpy as np
import pandas as pd
import pytest
from oracle import SHARED, needs_shared

import vega_jax as vj

pytestmark = needs_shared
FOLDER = SHARED / "models"
CASES = json.loads((FOLDER / "reference.json").read_text())["cases"] if FOLDER.exists() else {}
EVERYDAY = (
    "coal_poisson_joined",
    "coal_poisson_levels",
    "nile_q25_levels",
    "cotton_linear_plateau",
    "growth_by_income",
)
SHAPES = {"levels": {"degree": 0}, "lines": {}, "joined": {"continuous": True}, "threshold": {"degree": 0}}


def named(groups):
    return [name for name, case in CASES.items() if case["group"] in groups and case.get("fits")]


def load(name):
    case = CASES[name]
    frame = pd.read_csv(FOLDER / case["file"])
    for column, value in case.get("rows_where", {}).items():
        frame = frame[frame[column] == value]
    for column, value in case.get("rows_above", {}).items():
        frame = frame[frame[column] > value]
    return case, {role: frame[column] for role, column in case["columns"].items()}


@pytest.mark.parametrize(
    "name", [n for n in named("acdeg") if n in EVERYDAY or os.environ.get("VEGA_JAX_ALL_REFERENCES")]
)
def test_the_global_optimum(name):
    case, columns = load(name)
    options = SHAPES[case["shape"]] | {key: case[key] for key in ("tau", "delta", "min_size") if key in case}
    options |= {key: columns[key] for key in ("exposure", "trials") if key in columns}
    options |= {"flat": case.get("flat_segments", ()), "covariates": columns.get("regressors")}
    family = "gaussian" if "squares" in case["loss"] else case["loss"]
    for known in case["fits"]:
        fit = vj.fit(columns.get("x", columns.get("split")), columns["y"], known["K"], family=family, **options)
        assert fit.loss == pytest.approx(known["best_loss"], rel=1e-5), known["K"]


def test_hansens_threshold():
    case, columns = load("growth_by_income")
    fit = vj.fit(columns["split"], columns["y"], 2, degree=0, covariates=columns["regressors"], min_size=7)
    assert fit.to_frame()["end"][0] == case["published"]["threshold"]
    np.testing.assert_allclose(fit.coefficients, case["published"]["coef"], atol=6e-5)


@pytest.mark.parametrize("name", named("f"))
def test_known_breaks(name):
    case, columns = load(name)
    (known,), x, y = case["fits"], columns["x"], columns["y"]
    fixed = {} if case["slope_change_origin"] else {"trend": x}
    if "season" in name:
        fixed |= {f"{wave.__name__} {p}": wave(2 * np.pi * x / p) for wave in (np.sin, np.cos) for p in (12, 6)}
    options = {"family": "poisson", "exposure": columns["exposure"]} if case["loss"] == "poisson" else {}
    options |= {"degree": int("trend" not in fixed), "fixed_covariates": fixed, "errors": "iid"}
    fit = vj.fit(x, np.log(y) if case["loss"] == "log_squares" else y, breaks=x.iloc[known["breaks"]], **options)
    assert fit.loss == pytest.approx(known["best_loss"], rel=1e-9)
    if "trend" in fixed:
        ratios = fit.changes().loc[0, ["ratio", "ratio_low", "ratio_high"]].tolist()
        assert ratios == pytest.approx(known["rate_ratio_quasi"], rel=1e-6)
        assert fit.dispersion == pytest.approx(known["dispersion"])


def percent_changes(known):
    return np.vstack([np.transpose([known[key] for key in ("apc", "apc_low", "apc_high")]), known["aapc"]])


@pytest.mark.parametrize("name", named("b"))
def test_joinpoints_formulas(name):
    case, columns = load(name)
    given = columns["x"], columns["y"], columns.get("se")
    for known in case["fits"]:
        trend = vj.joinpoint(*given, known["K"])
        assert trend.breakpoints.tolist() == known["knots"] and trend.loss == pytest.approx(known["best_loss"])
        np.testing.assert_allclose(trend.percent_change().loc[:, :"high"], percent_changes(known), atol=1e-6)
        assert trend.criteria[known["K"]] == pytest.approx(known["wbic"])
    assert "wbic_K" not in case or vj.joinpoint(*given).n_segments == case["wbic_K"]


def test_joinpoints_exports_for_fifty_states():
    case, columns = load("overdose_states_joinpoint")
    for state, export in case["states"].items():
        known, rows = export["joinpoint"], columns["by"] == state
        trend = vj.joinpoint(*(columns[role][rows] for role in ("x", "y", "se")), known["K"])
        assert trend.breakpoints.tolist() == known["knots"], state
        np.testing.assert_allclose(trend.percent_change().loc[:, :"high"], percent_changes(known), atol=5.01e-4)

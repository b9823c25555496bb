"""The defaults on real series that we may not ship: people's marks, and small inputs with known answers."""

import json

import numpy as np
import pandas as pd
import pytest
from oracle import ROOT, SHARED, needs_shared

import vega_jax as vj

pytestmark = needs_shared


def case(name):
    frame = pd.read_csv(SHARED / "cases" / f"{name}.csv")
    return frame.iloc[:, 0], frame.iloc[:, 1]


def test_the_defaults_agree_with_peoples_marks(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    from labelled import breaks_of, scores

    everything = json.loads((SHARED / "labelled.json").read_text()).values()
    assert np.mean([scores(series, []) for series in everything], 0) == pytest.approx([0.563, 0.641], abs=1e-3)
    covering, f1 = np.mean([scores(series, breaks_of(series)) for series in everything], 0)
    assert covering >= 0.68 and f1 >= 0.74


@pytest.mark.parametrize(
    "name, knot, within",
    [
        ("squid", 2.6, 0.1),
        ("lactate", 139.17, 0.01),
        ("six_years", 2017.91, 0.01),
        ("energy_3PC", 57, 0.01),
        ("two_lines_15", 6, 0.005),
    ],
)
def test_one_knot(name, knot, within):
    assert vj.fit(*case(name), continuous=True).breakpoints == pytest.approx([knot], abs=within)


def test_min_size_allows_the_answer_or_says_that_it_did_not():
    assert len(vj.fit(*case("energy_5P"), 3, continuous=True).breakpoints) == 2
    assert "breaks at 33.63" in " ".join(vj.fit(*case("offer_demand"), 3, continuous=True).warnings)


def test_a_felled_forest_a_spike_and_a_pulse():
    assert {104, 105} & set(vj.fit(*case("harvest")).break_indices)
    fit = vj.fit(*case("benchmark_30"), degree=0)
    assert (fit.break_indices.tolist(), fit.outliers.tolist()) == ([15], [10])
    assert vj.test_break(*case("pulse_10sd"), degree=0, replicates=199).p_value == 1 / 200


def test_the_papers_own_site():
    frame = pd.read_csv(SHARED / "series" / "math_se_monthly.csv", parse_dates=["month"])
    fit = vj.fit(frame.month, frame.questions)
    assert 1 <= len(fit.breakpoints) <= 4 and "season=12." in " ".join(fit.warnings)

"""A family is one file: nothing else knows its name, and the recipe in the manual needs no other change."""

import ast
import json
import shutil

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from oracle import ROOT

import vega_jax as vj
from vega_jax import _families
from vega_jax._cli.main import main


def test_no_line_outside_the_families_chooses_by_a_familys_name():
    def has_name(node):
        return any(isinstance(own, ast.Constant) and own.value in _families.names() for own in ast.walk(node))

    for path in (ROOT / "vega_jax").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))) if path.parent.name != "_families" else ():
            chooses = [node] if isinstance(node, ast.Compare | ast.MatchValue) else getattr(node, "keys", [])
            assert not any(has_name(own) for own in chooses if own), f"{path}:{node.lineno}"


def test_a_family_that_is_added_as_one_file_works_everywhere(tmp_path, monkeypatch, capsys):
    shutil.copy(ROOT / "vega_jax" / "_families" / "gamma.py", tmp_path / "amounts.py")
    monkeypatch.setattr(_families, "__path__", [*_families.__path__, str(tmp_path)])
    x, options = np.arange(100), {"family": "amounts", "degree": 0}
    y = np.random.default_rng(0).gamma(20, np.where(x < 60, 5, 20) / 20)
    levels = np.log([y[:60].mean(), y[60:].mean()])

    fit = vj.fit(x, y, **options)
    assert fit.breakpoints.tolist() == [60] and fit.intercepts == pytest.approx(levels)
    boot = vj.bootstrap(fit, 400)
    assert boot.standard_error("intercepts") == pytest.approx(np.sqrt(fit.dispersion / np.array([60, 40])), rel=0.15)
    assert "the log of the mean" in boot.summary() and boot.plot(ax=Figure().subplots()).lines
    assert vj.test_break(x, y, replicates=99, **options).p_value == 0.01
    assert vj.fit_many([y], **options).intercept.tolist() == pytest.approx(levels)
    assert vj.segment(0, x, y, 2, **options).intercepts == pytest.approx(levels, rel=1e-4)
    fit.save(tmp_path / "fit.json")
    assert vj.load(tmp_path / "fit.json").summary() == fit.summary()
    pd.DataFrame({"x": x, "y": y}).to_csv(tmp_path / "y.csv", index=False)
    assert main(["fit", str(tmp_path / "y.csv"), "--family", "amounts", "--degree", "0", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["series"][0]["intercepts"] == pytest.approx(levels)

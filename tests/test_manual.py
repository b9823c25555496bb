"""Every example, and every code block of the manual."""

import functools
import re
import runpy
import shlex
import sys

import jax
import numpy as np
import pytest
from matplotlib import pyplot
from oracle import ROOT, python

import vega_jax as vj
from vega_jax._cli.main import main

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def example(name, monkeypatch, *arguments):
    monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
    return runpy.run_path(str(ROOT / "examples" / name))


def test_training_through_a_segmented_layer(monkeypatch):
    found = example("train_layer.py", monkeypatch)
    assert [found["rate"], found["effect"]] == pytest.approx([0.8, -6], rel=0.05)
    assert found["solution"].break_indices.tolist() == found["truth"].break_indices.tolist()


def test_a_network_learns_boundaries(monkeypatch, tmp_path, request):
    pytest.importorskip("equinox")
    option = "jax_disable_most_optimizations"
    request.addfinalizer(functools.partial(jax.config.update, option, jax.config.read(option)))
    jax.config.update(option, False)  # training takes longer than compiling
    found = example("learn_boundaries.py", monkeypatch, "--figure", tmp_path / "figure.png")
    assert found["chance"] < 0.2 and found["after"] > 0.9


def test_a_change_point_in_numpyro(monkeypatch, tmp_path):
    pytest.importorskip("numpyro")
    found = example("numpyro_change_point.py", monkeypatch, "--figure", tmp_path / "figure.png")
    assert found["years"][1 + found["chances"].argmax()] == 1899


def test_bootstrap_gas_for_a_threshold(monkeypatch, tmp_path):
    boot = example("bootstrap_threshold.py", monkeypatch, "--replicates", 200, "--figure", tmp_path / "figure.png")[
        "boot"
    ]
    low, high = boot.interval()[0]["threshold"]
    assert 0.43 < low < 0.45 < high < 0.47 and boot.audit.at_optimum > 0.85


def test_maximum_score(monkeypatch):
    found = example("maximum_score.py", monkeypatch)
    np.testing.assert_allclose(found["result"].x, found["TRUTH"], atol=0.2)


def test_threshold_model(monkeypatch):
    result = example("threshold_model.py", monkeypatch)["result"]
    np.testing.assert_allclose([result.x["mix"], result.x["threshold"], *result.theta], [0.7, 0.3, -1, 2], atol=0.06)


def test_the_papers_analysis(monkeypatch, tmp_path, capsys):
    example("paper_analysis.py", monkeypatch, "--out", tmp_path)
    assert "end at 1898" in capsys.readouterr().out and len(list(tmp_path.glob("*.png"))) == 2


def test_one_device_four_devices_and_two_processes_agree(monkeypatch, capsys):
    example("cluster.py", monkeypatch)
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")  # as in this process
    script, flags = ROOT / "examples" / "cluster.py", {"JAX_NUM_CPU_DEVICES": "4"}
    outs = [capsys.readouterr().out, python(script, env=flags).stdout, python(script, "--local", 2).stdout]
    assert re.findall(r"(\d) devices in (\d)", "".join(outs)) == [("1", "1"), ("4", "1"), ("2", "2")]
    assert len({re.search(r"digest.*", out)[0] for out in outs}) == 1


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_manuals_code_runs_and_its_links_lead_somewhere(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    vj.datasets.load_nile().to_csv("nile.csv", index=False)
    text, names = page.read_text("utf-8"), {}
    for language, code in re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        for line in re.findall(r"^vega-jax (.*)", code, re.MULTILINE) if language == "sh" else ():
            assert main(shlex.split(line, comments=True)) == 0, line
    pyplot.close("all")
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists(), target

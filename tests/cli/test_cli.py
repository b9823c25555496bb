import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from oracle import ROOT, python

import vega_jax as vj
from vega_jax._cli.main import main


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    vj.datasets.load_nile().to_csv("nile.csv", index=False)
    return lambda line: (main(line.split()), *capsys.readouterr())


def test_the_demo_gives_one_answer_cold_and_warm(tmp_path):
    env = {"VEGA_JAX_CACHE": str(tmp_path), "JAX_ENABLE_COMPILATION_CACHE": "false"}
    cold = python("-m", "vega_jax", "demo", env=env)
    written = {path: path.stat().st_mtime_ns for path in tmp_path.iterdir()}
    warm = python("-m", "vega_jax", "demo", env=env)
    assert (cold.returncode, cold.stderr, warm.stderr) == (0, "", "") and cold.stdout == warm.stdout
    assert "after 1898" in cold.stdout and "a GA, refined by exact moves (5,000 runs)" in cold.stdout
    assert "Audit: 100% of" in cold.stdout
    programs = 2 if jax.default_backend() == "cpu" else 3  # on a GPU, 5000 replicates have a batch size of their own
    assert len(written) == programs and written == {path: path.stat().st_mtime_ns for path in tmp_path.iterdir()}


def test_fit_prints_json_alone_and_writes_its_files(cli, nile):
    status, out, err = cli("fit nile.csv --json --bootstrap 200 --plot p.png --table t.csv --save f.json")
    (series,) = json.loads(out)["series"]
    assert (status, series["name"], series["breakpoints"], series["rss"]) == (0, "volume", [1899], nile.rss)
    assert "x is 'year' and y is 'volume'" in err and "used 100 of 100 rows" in err
    limits = pd.read_csv("t.csv").loc[1, ["breakpoint_lower", "breakpoint_upper"]].tolist()
    assert [limits] == series["bootstrap"]["intervals"]["breakpoints"]
    assert series["evidence"][0]["stands_out"] is True and series["outliers"] == []
    assert vj.load("f.json").rss == nile.rss and Path("p.png").exists()


def test_many_series_and_a_bad_one(cli):
    dates, y = pd.date_range("2020", periods=40), np.arange(40) // 20 * 5.0
    good = pd.DataFrame({"Land": "NA", "Day": dates, "v": np.where(np.arange(40) == 3, np.nan, y)})
    pd.concat([good, good[:1].assign(Land="=A1")]).to_csv("long.csv", index=False)
    status, out, err = cli("fit long.csv --by land --json --table t.csv")
    first, second = json.loads(out)["series"]
    assert (status, first["name"], first["breakpoints"]) == (0, "NA", ["2020-01-21"]) and "one distinct" in second[
        "error"
    ]
    assert "at line 5" in err and "'=A1" in Path("t.csv").read_text()


@pytest.mark.parametrize(
    "line, message",
    [
        ("", "demo, fit or joinpoint"),
        ("fit nothing.csv", "cannot read"),
        ("fit nile.csv --y flow", "1 'year', 2 'volume'"),
        ("fit nile.csv --segments many", "--segments"),
        ("fit nile.csv --segments 30", "at most 20"),
        ("fit nile.csv --season auto 7", "not both"),
        ("fit nile.csv --bootstrap 99999999", "limit"),
        ("fit nile.csv --plot no/folder.png", "no folder"),
        ("fit nile.csv --plot plot.bmp", ".svg"),
        ("fit nile.csv --table nile.csv", "not the input"),
        ("fit nile.csv --continuous --method exact", "continuous"),
    ],
)
def test_a_mistake_is_one_line_before_any_work(cli, no_compiling, line, message):
    status, out, err = cli(line)
    assert (status, out, err.count("\n")) == (2, "", 1) and message in err


def test_help_loads_nothing_heavy():
    done = python("-X", "importtime", "-m", "vega_jax", "fit", "--help")
    assert done.returncode == 0 and "examples:" in done.stdout and "numpy" not in done.stderr


def test_ctrl_c_ends_a_run_on_standard_input_quietly(tmp_path):
    # A background job inherits an ignored SIGINT, which a terminal's command does not.
    script = "import signal, vega_jax._cli.main as m; signal.signal(signal.SIGINT, signal.default_int_handler); m.run()"
    command = [sys.executable, "-c", script, "fit", "-", "--bootstrap", "1000000", "--save", "fit.json"]
    pipes = {"stdin": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(ROOT)}, **pipes) as process:
        process.stdin.write(vj.datasets.load_nile().to_csv(index=False))
        process.stdin.close()
        assert "x is 'year'" in process.stderr.readline()
        time.sleep(0.5)
        process.send_signal(signal.SIGINT)
        assert process.wait(20) == 130 and "Traceback" not in process.stderr.read()
    assert not list(tmp_path.iterdir())


def test_unlabelled_rows_are_counted_and_a_covariate_may_be_labels(cli):
    frame = pd.DataFrame({"who": ["a"] * 38 + [None] * 2, "t": range(40), "shift": ["day", "night"] * 20})
    frame.assign(v=3.0 * (frame["shift"] == "night")).to_csv("long.csv", index=False)
    status, out, err = cli("fit long.csv --by who --fixed-covariates shift --segments 1 --json")
    (series,) = json.loads(out)["series"]
    assert series["fixed_coefficients"] == pytest.approx({"shift[night]": 3}) and "used 38 of 40 rows" in err


def test_counts_with_a_known_date_shared_breaks_and_joinpoints(cli):
    days, rng = pd.date_range("2020-01-01", periods=24, freq="YS"), np.random.default_rng(0)
    cases = rng.poisson(np.where(np.arange(24) < 12, 400, 100))
    columns = {"day": days, "year": days.year, "cases": cases, "people": 1000, "other": rng.normal(size=24)}
    pd.DataFrame(columns).to_csv("counts.csv", index=False)

    def entry(command):
        status, out, err = cli(f"{command} --json --table t.csv --plot p.png")
        assert status == 0, err
        return json.loads(out)["series"][0]

    known = entry("fit counts.csv --x day --y cases --family poisson --exposure people --degree 0 --breaks 2032-01-01")
    assert known["changes"][0]["ratio"] == pytest.approx(cases[12:].sum() / cases[:12].sum())
    shared = entry("fit counts.csv --x year --y cases other --shared-breaks --degree 0 --bootstrap 50")
    assert shared["breakpoints"] == [2032] and [own["name"] for own in shared["responses"]] == ["cases", "other"]
    assert pd.read_csv("t.csv").response.tolist() == ["cases", "cases", "other", "other"]
    trend = entry("joinpoint counts.csv --x year --y cases")["percent_change"]
    np.testing.assert_allclose(
        [own["estimate"] for own in trend], vj.joinpoint(days.year, cases).percent_change().estimate
    )
    assert "position 0 (row 2)" in cli("fit counts.csv --x year --y cases --family binomial")[2]


def first_series(cli, line):
    status, out, err = cli(f"{line} --json")
    assert status == 0, err
    return json.loads(out)["series"][0], err


def test_elapsed_time_from_the_file_to_the_table(cli):
    times = [f"{16 + i // 20}:{i % 20 * 3:02}" for i in range(40)]
    pd.DataFrame({"time": times, "v": 5.0 * (np.arange(40) >= 25)}).to_csv("run.csv", index=False)
    assert "--elapsed mm:ss" in cli("fit run.csv")[2]
    series, _ = first_series(cli, "fit run.csv --elapsed mm:ss --degree 0 --table t.csv")
    assert series["breakpoints"] == [17 * 60 + 15] and pd.read_csv("t.csv").breakpoint[1] == "0:17:15"
    assert "starts at 0:17:00" in cli("fit run.csv --elapsed mm:ss --degree 0 --breaks 17:00")[1]


@pytest.mark.parametrize("place", ["01/02/2024", "1.2.2024", "1-Feb-24", "Feb-2024", "2024M2", "20240201", "2024-02"])
def test_known_breaks_are_read_as_the_files_dates_are(cli, place):
    days = pd.date_range("2024-01-10", periods=40).strftime("%d/%m/%Y")
    pd.DataFrame({"day": days, "v": np.sin(np.arange(40))}).to_csv("days.csv", index=False)
    assert first_series(cli, f"fit days.csv --degree 0 --breaks {place}")[0]["breakpoints"] == ["2024-02-01"]


@pytest.mark.parametrize(
    "flag, size, note", [("3", 50, "column 3, 'people'"), ("3.0", 3, "that number"), ("200", 200, "that number")]
)
def test_one_number_for_the_exposure_is_told_from_a_position(cli, flag, size, note):
    frame = pd.DataFrame({"t": range(24), "cases": [0, *[6] * 23], "people": [0, *[50] * 23]})
    frame.to_csv("counts.csv", index=False)
    series, err = first_series(cli, f"fit counts.csv --family poisson --degree 0 --segments 1 --exposure {flag}")
    assert note in err and ("no exposure, at line 2" in err) == (flag == "3")
    assert np.exp(series["intercepts"]) == pytest.approx([6 * 23 / series["n"] / size])


@pytest.mark.parametrize(
    "line, status, message",
    [("--version >&- 2>&- <&-", 0, ""), ("demo >&-", 2, "standard output is closed"), ("--help >/dev/full", 0, "")],
)
def test_closed_streams_give_no_traceback(line, status, message):
    done = subprocess.run(
        f"'{sys.executable}' -m vega_jax {line}", shell=True, cwd=ROOT, capture_output=True, text=True
    )
    assert done.returncode == status and message in done.stderr and "Traceback" not in done.stderr


@pytest.mark.parametrize("place", ["2024-11-03 01:00 EST", "2024-11-02 23:00 PDT", "2024-11-03 01:00-05:00"])
def test_a_known_break_keeps_its_own_zone(cli, capsys, place):
    times = pd.date_range("2024-11-02 20:00", periods=24, freq="30min", tz="America/New_York")
    pd.DataFrame({"t": times.strftime("%Y-%m-%d %H:%M %Z"), "v": np.sin(np.arange(24))}).to_csv("z.csv", index=False)
    assert main(["fit", "z.csv", "--degree", "0", "--json", "--breaks", place]) == 0
    assert json.loads(capsys.readouterr().out)["series"][0]["breakpoints"] == ["2024-11-03T01:00:00-05:00"]

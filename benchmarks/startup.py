"""How long everyday fits take, with the number of segments left to the default.

Whole processes stand beside `python -c "import jax, pandas"`, and compiled fits beside R's packages, if installed.
"""

import compileall
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import arguments, autoregression, header, row, timed

import vega_jax as vj

# Each job's options, and the call that does the same in R. strucchange has no fixed terms, so a season is taken out
# first; segmented's covariates do not bend. Both make R's job the smaller one.
STRUCCHANGE = "breakpoints({} ~ x, h = h, breaks = most - 1, data = d)"
SEGMENTED = "selgmented(lm(y ~ x{}, d), ~x, type = 'bic', Kmax = most - 1, msg = FALSE)"
JOBS = {
    "jumps": ("", STRUCCHANGE.format("y")),
    "joined lines": ("continuous=True", SEGMENTED.format("")),
    "a season": ("season=12", STRUCCHANGE.format("resid(lm(y ~ x + factor(x %% 12), d))")),
    "joined lines, two covariates, a season": (
        "continuous=True, season=12, covariates=d[['u', 'v']]",
        SEGMENTED.format(" + u + v + factor(x %% 12)"),
    ),
}
FAMILIES = {  # timed as scripts alone
    "Poisson, joined lines": "family='poisson', continuous=True",
    "binomial, jumps": "family='binomial', trials=50",
    "median, levels": "family='quantile', degree=0",
    "median, joined lines": "family='quantile', continuous=True",
    "Huber, jumps": "family='huber'",
}
IMPORT = "-c", "import jax, pandas"
SCRIPT = """
import pandas as pd, vega_jax as vj
d = pd.read_csv({path!r})
fit = vj.fit(d.x, d.y, {options})
print((vj.bootstrap(fit, {replicates}) if {replicates} else fit).summary())
"""
R_SCRIPT = """
suppressMessages({{library(strucchange); library(segmented)}})
d <- read.csv("{path}"); x <- d$x; h <- {min_size}; most <- {most}
once <- function() system.time(capture.output(suppressWarnings({call})))[["elapsed"]]
cat(min(replicate({repeats}, once())))
"""


def series(options, n):
    """Two breaks, and whatever else the job fits."""
    rng, x = np.random.default_rng(n), np.arange(n)
    u, v, noise = rng.standard_normal((3, n))
    if "continuous" in options:
        y = 40 * np.maximum(x / n - 1 / 3, 0) - 70 * np.maximum(x / n - 2 / 3, 0)
    else:
        y = 4.0 * (x > n / 3) - 6.0 * (x > 2 * n / 3)
    y = y + 0.4 * noise + np.sin(2 * np.pi * x / 12) * ("season" in options) + (u - v) * ("covariates" in options)
    if "poisson" in options or "binomial" in options:
        y = rng.poisson(20 * np.exp(y / 6)) if "poisson" in options else rng.binomial(50, 1 / (1 + np.exp(-y / 3)))
    return pd.DataFrame({"x": x, "y": y, "u": u, "v": v})


def process(*command, cache=""):
    """The seconds and peak gigabytes of a Python process."""
    env = os.environ | {"VEGA_JAX_CACHE": str(cache), "JAX_ENABLE_COMPILATION_CACHE": "false"}
    with tempfile.TemporaryFile() as log:
        child = subprocess.Popen([sys.executable, *map(str, command)], env=env, stdout=log, stderr=log)
        (_, status, usage), seconds = timed(os.wait4, child.pid, 0)
        log.seek(0)
        assert status == 0, log.read().decode()
    return seconds, usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)


def between_imports(runs):
    """For each command and cache: its seconds, those in units of the imports before and after it, and its peak.

    A shared machine changes its pace within a minute, so only a run's neighbours can measure it.
    """
    before = process(*IMPORT)[0]
    for command, cache in runs:
        (seconds, peak), after = process(*command, cache=cache), process(*IMPORT)[0]
        yield seconds, 2 * seconds / (before + after), peak
        before = after


def cold_and_warm(rounds, *commands):
    """The import's seconds; and in that unit, each command's with an empty cache and then again. All are medians."""
    with tempfile.TemporaryDirectory() as folder:
        runs = [(command, Path(folder) / str(i)) for i, command in enumerate(commands * rounds) for _ in range(2)]
        seconds, ratios, _ = np.transpose(list(between_imports(runs)))
    return np.median(seconds / ratios), *np.median(ratios.reshape(rounds, -1), 0)


def scripts(folder, jobs, rounds):
    header("job", "rows", "import, s", "first run", "second", "with 1000 replicates: first", "second")
    for name, n in jobs:
        options, path = FAMILIES.get(name) or JOBS[name][0], str(folder / "series.csv")
        series(options, n).to_csv(path, index=False)
        texts = [SCRIPT.format(path=path, options=options, replicates=count) for count in (0, 1000)]
        row(name, n, *cold_and_warm(rounds, *(("-c", text) for text in texts)))


def demo(_folder, _jobs, rounds):
    header("`vega-jax demo`, 5000 GAs: import, s", "first run", "second")
    row(*cold_and_warm(rounds, ("-m", "vega_jax", "demo")))


def seconds_in_r(script):
    if not shutil.which("Rscript"):
        return np.nan
    return float(subprocess.run(["Rscript", "-"], input=script, capture_output=True, text=True, check=True).stdout)


def compiled(folder, jobs, rounds):
    header("job", "rows", "segments", "our ms", "with its summary", "R's ms", "our speed-up")
    for name, n in jobs:
        (options, call), path = JOBS[name], folder / "series.csv"
        data = series(options, n)
        data.to_csv(path, index=False)
        keywords = eval(f"dict({options})", {"d": data})
        fit = vj.fit(data.x, data.y, **keywords)
        most, repeats = min(len(fit.criteria), n // fit.min_size - 1), 5 if n < 100 else 2
        script = R_SCRIPT.format(path=path, min_size=fit.min_size, most=most, call=call, repeats=repeats)
        times = []
        for _ in range(rounds):  # in turns, so that a slow spell of the machine falls on both
            fits = [timed(vj.fit, data.x, data.y, **keywords) for _ in range(5)]
            own = min(seconds for _, seconds in fits), min(timed(fit.summary)[1] for fit, _ in fits)
            times.append((own[0], sum(own), seconds_in_r(script)))
        ours, _, theirs = np.transpose(times)
        row(name, n, fit.n_segments, *np.round(1000 * np.median(times, 0), 1), np.median(theirs / ours))


def long_files(folder, lengths, rounds):
    header("`vega-jax fit`, empty cache: dated rows", "noise", "seconds", "times the import", "peak GB")
    command = "-m", "vega_jax", "fit", folder / "long.csv"
    for n in lengths:
        rng, x = np.random.default_rng(0), np.arange(n)
        mean = np.array([0, 2, -1, 1])[4 * x // n] + x / n
        hard = autoregression(rng, n) + np.sin(2 * np.pi * x / 1440) + 30 * (x % (n // 7) == 99)
        for name, noise in {"white": rng.standard_normal(n), "AR(1), a daily cycle, spikes": hard}.items():
            frame = pd.DataFrame({"time": pd.date_range("2020", periods=n, freq="min"), "y": (mean + noise).round(4)})
            frame.to_csv(folder / "long.csv", index=False)
            seconds, ratios, peaks = np.transpose(list(between_imports([(command, "")] * rounds)))
            row(f"{n:,}", name, np.median(seconds), np.median(ratios), peaks.max())


if __name__ == "__main__":
    flags = arguments(__doc__, parts="scripts,demo,families,compiled,long_files", only="", rounds=5)
    jobs, others = (
        [(name, n) for name in names for n in (40, 400) if flags.only in f"{name} {n}"][: 1 if flags.quick else None]
        for names in (JOBS, FAMILIES)
    )
    lengths = [10_000] if flags.quick else [100_000, 1_000_000]
    compileall.compile_dir(Path(vj.__file__).parent, quiet=1)  # as pip does for JAX, pandas, or any install of ours
    with tempfile.TemporaryDirectory() as scratch:
        parts = {
            "scripts": (scripts, jobs),
            "demo": (demo, None),
            "families": (scripts, others),
            "compiled": (compiled, jobs),
            "long_files": (long_files, lengths),
        }
        for name in flags.parts.split(","):
            part, cases = parts[name]
            part(Path(scratch), cases, flags.rounds)

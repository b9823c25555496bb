"""Counts and robust fits: how well they are calibrated, their speed beside R's segmented, and what the GA adds."""

import re
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from common import arguments, header, row, timed
from scipy import special

import vega_jax as vj
from vega_jax._api.fit_result import with_search


def contaminated(rng, eta):
    """Normal noise of size 0.3, and ten times that in 5% of the rows."""
    return eta + 0.3 * rng.standard_normal(len(eta)) * np.where(rng.uniform(size=len(eta)) < 0.05, 10, 1)


NOISES = {  # each with its family; counts have a mean of about 10, or three times that with thrice the variance
    "Poisson": ("poisson", lambda rng, eta: rng.poisson(10 * np.exp(eta))),
    "overdispersed": ("poisson", lambda rng, eta: rng.negative_binomial(15, 15 / (15 + 30 * np.exp(eta)))),
    "contaminated, Huber": ("huber", contaminated),
    "contaminated, median": ("quantile", contaminated),
}
R_SCRIPT = """suppressMessages(library(segmented)); d <- read.table("data"); x <- d[[1]]
for (y in d[-1]) { t <- system.time(b <- segmented(glm(y ~ x, family = poisson), npsi = KNOTS)$psi[, 2])
    cat(t[[3]], sprintf("%.17g", b), "\\n") }"""


def calibration(series, only):
    header("noise", "model", "no break found %", "place covered %")
    x = np.linspace(0, 1, 100)
    models = {
        "levels": ({"degree": 0}, 0.5 * (x > 0.5), x[50]),
        "lines": ({}, 0.3 * x + 0.7 * (x > 0.5), x[50]),
        "joined lines": ({"continuous": True}, 2.5 * np.abs(x - 0.5) - 0.5, 0.5),
    }
    for noise, (family, draw) in ((name, own) for name, own in NOISES.items() if re.search(only, name)):
        for name, (options, eta, place) in models.items():
            rng, options, covered = np.random.default_rng(0), options | {"family": family}, []
            unbroken = [draw(rng, 0.3 * x * (name != "levels")) for _ in range(series)]
            found = vj.fit_many(unbroken, x, max_segments=4, **options).groupby("series").size()
            for key in range(series):
                boot = vj.bootstrap(vj.fit(x, draw(rng, eta), 2, **options), 1000, key=key, audit=False)
                ((low, high),) = boot.interval()
                covered.append(low <= place <= high)
            row(noise, name, f"{100 * np.mean(found == 1):.1f}", f"{100 * np.mean(covered):.1f}")


def deviance_at(x, y, knots):
    """NumPy's own Poisson fit at given knots, so that both solvers are scored alike."""
    design, eta = np.column_stack([x**0, x, *(np.maximum(x - knot, 0) for knot in knots)]), np.log(y + 0.5)
    for _ in range(25):
        root = np.exp(eta / 2)
        eta = design @ np.linalg.lstsq(design * root[:, None], root * (eta - 1) + y / root)[0]
    return 2 * special.kl_div(y, np.exp(eta)).sum()


def speed(replicates, compared):
    header("knots", "our ms a fit", "first call, s", "R's ms", "our speed-up", "our loss is higher", "lower")
    x = np.arange(200.0)
    for knots, levels in (([80], [1.5, 3, 2]), ([60, 130], [1.5, 3, 2, 2.8])):
        y = np.random.default_rng(0).poisson(np.exp(np.interp(x, [0, *knots, 199], levels)))
        fit, fitting = timed(vj.fit, x, y, len(knots) + 1, family="poisson", continuous=True)
        first, (boot, seconds) = timed(vj.bootstrap, fit, replicates)[1], timed(vj.bootstrap, fit, replicates)
        samples = [boot.sample(i) for i in range(compared)]
        with tempfile.TemporaryDirectory() as folder:
            np.savetxt(Path(folder) / "data", np.vstack([x, *samples]).T)
            script = R_SCRIPT.replace("KNOTS", str(len(knots)))
            lines = np.loadtxt(subprocess.check_output(["Rscript", "-e", script], cwd=folder, text=True).splitlines())
        pairs = zip(samples, boot.breakpoints, lines[:, 1:])
        ratios = np.array([deviance_at(x, y, own) / deviance_at(x, y, other) for y, own, other in pairs])
        ours, theirs = 1e3 * seconds / replicates, 1e3 * lines[:, 0].mean()
        higher, lower = (f"{np.sum(sign * (ratios - 1) > 1e-6)} of {compared}" for sign in (1, -1))
        row(len(knots), ours, fitting + first, theirs, theirs / ours, higher, lower)


def genetic(series):
    """Six segments in 120 rows. Random starts are the same GA with every child a uniform draw."""
    x = np.linspace(0, 1, 120)
    starts = {
        "GA": vj.Vega(population_size=72, elite_ratio=0.125, cell_samples=1),
        "random": vj.Vega(population_size=82, elite_ratio=0.125, cells="none", resample_rate=1.0),
    }
    header("K = 6: at the best found", "GA, refined", "random, refined", "neither", "bare GA's excess", "bare random's")
    for noise, continuous in (("Poisson", True), ("contaminated, median", False)):
        family, draw = NOISES[noise]
        eta = 0.8 * vj.datasets.simulate(120, 6, 0, continuous=continuous).y
        fit = vj.fit(x, draw(np.random.default_rng(0), eta), 6, family=family, continuous=continuous)
        variants = [{"algorithm": own} for own in starts.values()] + [{}]
        variants += [{"algorithm": own, "refine": False, "max_generations": 7} for own in starts.values()]
        boots = [vj.bootstrap(with_search(fit, **own), series, audit=False) for own in variants]
        options = {"family": family, "continuous": continuous}
        thorough = [vj.fit(x, boots[0].sample(i), 6, **options).loss for i in range(series)]
        excess = np.array([boot.loss for boot in boots]) / np.min([thorough, *(boot.loss for boot in boots)], 0) - 1
        hits = [f"{np.sum(own <= 1e-6)} of {series}" for own in excess[:3]]
        row(f"{noise}, {'joined' if continuous else 'jumps'}", *hits, *(f"{own.mean():.1%}" for own in excess[3:]))


if __name__ == "__main__":
    flags = arguments(__doc__, parts="calibration,speed,genetic", series=200, only="")
    if "calibration" in flags.parts:
        calibration(3 if flags.quick else flags.series, flags.only)
    if "speed" in flags.parts and shutil.which("Rscript"):
        speed(*((100, 3) if flags.quick else (1000, 1000)))
    if "genetic" in flags.parts:
        genetic(3 if flags.quick else 40)

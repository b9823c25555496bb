"""`bootstrap_estimator` where the objective jumps: how often intervals cover, and the audit beside an exhaustive check.

The threshold regression has a slope of 1 below 0.3, and a line of 1 + 2x above. Maximum score has one free coefficient.
Both have heavy-tailed or unequal noise. Coverage is for exact searches, so that it is the intervals' alone.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from common import arguments, header, row

import vega_jax as vj

THRESHOLD, COEFFICIENT = 0.3, 1.0
TRIMMED = 0.1  # of the rows, at each end


def threshold_data(rng, n, change=1.0):
    x, q = rng.normal(size=(2, n))
    return {"x": x, "q": q, "y": np.where(q > THRESHOLD, x + change * (1 + x), x) + rng.standard_t(5, n) * 0.6}


def score_data(rng, n):
    anchor, x = rng.normal(size=n), rng.normal(1, 1, n)
    noise = 0.15 * (1 + (anchor + x) ** 2) * rng.logistic(size=n)
    return {"anchor": anchor, "x": x, "chose": anchor + COEFFICIENT * x + noise > 0}


def lines(sums):
    """From sums of 1, x, x², y and xy: the slope, and the squares that the line explains."""
    count, x, xx, y, xy = sums
    slope = (count * xy - x * y) / (count * xx - x**2)
    return slope, y**2 / count + slope * (xy - x * y / count)


def terms(data):
    x, y = data["x"], data["y"]
    return jnp.stack([x**0, x, x * x, y, x * y])


def exact_threshold(key, data):
    """Any place in the best gap, as a search would give, the slope above it, and the loss."""
    order, n = jnp.argsort(data["q"]), len(data["q"])
    q, below = data["q"][order], terms(data)[:, order].cumsum(1)
    slopes, above = lines(below[:, -1:] - below)
    left, gaps = np.arange(1, n + 1), jnp.append(jnp.diff(q), 0)
    gains = jnp.where((gaps > 0) & (abs(left / n - 0.5) <= 0.5 - TRIMMED), lines(below)[1] + above, -np.inf)
    best = gains.argmax()
    return q[best] + gaps[best] * jax.random.uniform(key), slopes[best], (data["y"] ** 2).sum() - gains[best]


def threshold_loss(place, data):
    is_below = data["q"] <= place
    explained = sum(lines((terms(data) * own).sum(1))[1] for own in (is_below, ~is_below))
    return jnp.where(abs(is_below.mean() - 0.5) <= 0.5 - TRIMMED + 1e-6, (data["y"] ** 2).sum() - explained, np.inf)


def mistakes(beta, data):
    return 1.0 * ((data["anchor"] + beta * data["x"] > 0) != data["chose"]).sum()


def exact_score(key, data):
    """A row's prediction flips at one coefficient. The best lies between two of those, from -4 to 6."""
    flips = -data["anchor"] / data["x"]
    order = jnp.argsort(flips)
    wrong_at_first = (data["x"] < 0) != data["chose"]
    wrong = wrong_at_first.sum() + jnp.cumsum(1 - 2 * wrong_at_first[order])[:-1]
    ends = jnp.clip(flips[order], -4, 6)
    best = jnp.where(jnp.diff(ends) > 0, wrong, len(flips)).argmin()
    return ends[best] + (ends[best + 1] - ends[best]) * jax.random.uniform(key), wrong[best]


def coverage(samples, replicates):
    jobs = {
        "a threshold's place": (threshold_data, lambda *given: exact_threshold(*given)[0], THRESHOLD, 1),
        "the same, with a third of the change": (
            functools.partial(threshold_data, change=1 / 3),
            lambda *given: exact_threshold(*given)[0],
            THRESHOLD,
            1,
        ),
        "the slope above it": (threshold_data, lambda *given: exact_threshold(*given)[1], 2, 1 / 2),
        "maximum score": (score_data, lambda *given: exact_score(*given)[0], COEFFICIENT, 1 / 3),
    }
    header("estimator", "n", "subsamples cover %", "their width", "pairs cover %", "their width")
    for name, (draw, estimator, truth, rate) in jobs.items():
        for n in (200, 1000):
            rng, estimates, ends = np.random.default_rng(n), [], []
            for key in range(samples):
                data = draw(rng, n)
                both = [
                    vj.bootstrap_estimator(estimator, data, replicates, key=key, **options)
                    for options in ({"resample": "subsample", "rate": rate}, {})
                ]
                estimates.append(both[0].estimate)
                ends.append([boot.interval() - truth for boot in both])
            covered = 100 * np.mean(np.prod(ends, -1) <= 0, 0)
            widths = np.median(np.ptp(ends, -1), 0) / np.ptp(np.quantile(estimates, [0.025, 0.975]))
            row(name, n, *(cell for own, width in zip(covered, widths) for cell in (f"{own:.1f}", f"{width:.2f}")))


def audits(replicates):
    jobs = {
        "threshold": (threshold_data, threshold_loss, exact_threshold, -2.0, 2.0),
        "maximum score": (score_data, mistakes, exact_score, -4.0, 6.0),
    }
    searches = {
        "the default": {},
        "`Vega(population_size=20)`, 5 generations": {"algorithm": vj.Vega(population_size=20), "max_generations": 5},
    }
    header(
        "estimator", "search", "at the optimum by the audit %", "the same 100, exhaustively %", "all, exhaustively %"
    )
    for name, (draw, loss, exact, *bounds) in jobs.items():
        for search, options in searches.items():

            def estimator(key, data, loss=loss, exact=exact, bounds=bounds, options=options):
                found = vj.minimize(loss, *bounds, key, (data,), **options)
                return found, loss(found.x, data) / loss(exact(key, data)[0], data) - 1

            boot = vj.bootstrap_estimator(estimator, draw(np.random.default_rng(0), 500), replicates)
            at_optimum = boot.replicates[1] < 4e-6
            row(
                name,
                search,
                *(f"{100 * own:.0f}" for own in (boot.audit.at_optimum, at_optimum[:100].mean(), at_optimum.mean())),
            )


if __name__ == "__main__":
    flags = arguments(__doc__, parts="coverage,audits", samples=400, replicates=400)
    if "coverage" in flags.parts:
        coverage(10 if flags.quick else flags.samples, flags.replicates)
    if "audits" in flags.parts:
        audits(100 if flags.quick else 1000)

"""How often the 95% intervals of tables, contrasts, effects and forecasts cover, and how often the right K is chosen.

Each cell draws data whose truth is known, and fits them at the defaults but for saying what the rows are.
"""

import functools
import warnings

import numpy as np
import scipy.signal
from common import arguments, covers, header, row

import vega_jax as vj

N, BREAK = 120, 70
X = np.arange(N)
FAMILIES = ("gaussian", "poisson", "negative_binomial", "binomial", "gamma", "quantile", "huber")


def autoregression(rng, correlation, shape=N, draw="normal"):
    """Of variance 1, along the last axis."""
    shape = np.atleast_1d(shape)
    size = (*shape[:-1], shape[-1] + 200)
    shocks = rng.normal(size=size) if draw == "normal" else rng.exponential(size=size) - 1
    return scipy.signal.lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], shocks)[..., 200:]


def observed(rng, family, latent):
    """y, with this departure from its usual level; and the options that fit it."""
    if family in ("poisson", "negative_binomial"):
        return rng.poisson(20 * np.exp(0.25 * latent)), {"family": family}
    if family == "binomial":
        return rng.binomial(30, 1 / (1 + np.exp(1 - 0.4 * latent))), {"family": family, "trials": 30}
    if family == "gamma":
        return np.exp(0.3 * latent) * rng.gamma(10, size=latent.shape), {"family": family}
    return latent, {"family": family}


def panel(rng, subjects, visits=12, draw="normal"):
    """Each has its own level, slope and skewed wiggles, and a third of them drop out early."""
    who, x = np.divmod(np.arange(subjects * visits), visits)
    levels = autoregression(rng, 0, subjects, draw)[who] + rng.normal(0, 1, subjects)[who] * (x / visits - 0.5)
    noise = levels + 0.5 * autoregression(rng, 0.6, (subjects, visits), "skewed").ravel()
    kept = (who % 3 > 0) | (x < rng.integers(visits // 2, visits, subjects)[who])
    return x[kept], noise[kept], who[kept]


def of_subjects(rng, subjects, term, family="gaussian", draw="normal"):
    x, noise, who = panel(rng, subjects, draw=draw)
    y, options = observed(rng, family, noise)
    fit = vj.fit(x, y, breaks=[6], subject=who, fixed_covariates={"treated": who % 2}, **options)
    return covers(fit.table().query("term == @term").iloc[0])


def of_subjects_by_bootstrap(rng, subjects, name):
    x, noise, who = panel(rng, subjects)
    y = noise + np.maximum(x - 5.5, 0)
    fit = vj.fit(x, y, 2, continuous=True, subject=who, fixed_covariates=who % 2)
    low, high = vj.bootstrap(fit, 300, audit=False).interval(name)[0]
    return low <= (5.5 if name == "breakpoints" else 0) <= high


def segments_of_subjects(rng, subjects, bend=0, family="gaussian"):
    x, noise, who = panel(rng, subjects)
    y, options = observed(rng, family, noise + bend * np.maximum(x - 5.5, 0))
    return vj.fit(x, y, continuous=True, subject=who, **options).n_segments == 1 + bool(bend)


def subjects_at_one_x(rng, subjects):
    who = np.arange(subjects).repeat(10)
    return (
        vj.fit(who, rng.normal(size=subjects)[who] + rng.normal(size=len(who)), degree=0, subject=who).n_segments == 1
    )


def few_long_subjects(rng, jump):
    who, x = np.divmod(np.arange(3 * N), N)
    y = 3 * rng.normal(size=3)[who] + autoregression(rng, 0.5, (3, N)).ravel() + jump * (x >= BREAK)
    return vj.fit(x, y, degree=0, subject=who).n_segments == 1 + bool(jump)


def no_rejection_among_subjects(rng, family):
    x, noise, who = panel(rng, 10)
    y, options = observed(rng, family, noise)
    return vj.test_break(x, y, subject=who, replicates=59, **options).p_value > 0.05


def weather(rng, days=365):
    """Temperatures with a season, and noise that is correlated from day to day."""
    day = np.arange(days)
    return day, 15 + 10 * np.cos(day / 58) + 3 * autoregression(rng, 0.7, days), autoregression(rng, 0.7, days)


def in_time(rng, what, family="gaussian"):
    day, temperature, noise = weather(rng)
    if what == "no break":
        return vj.fit(temperature, noise, time=day).n_segments == 1
    if what == "slope":
        y, options = observed(rng, family, noise)
        return covers(vj.fit(temperature, y, breaks=[15], continuous=True, time=day, **options).table().iloc[1])
    fit = vj.fit(temperature, noise + 0.5 * np.maximum(15 - temperature, 0), 2, continuous=True, time=day)
    if what == "knot":
        return covers(fit.table().iloc[-1], 15)
    low, high = vj.bootstrap(fit, 300, audit=False).interval("slopes")[1]
    return low <= 0 <= high


GROUP_NOISES = {
    "shared wandering": lambda rng: 2 * autoregression(rng, 0.8) + rng.normal(size=(2, N)),
    "shared shocks, own wandering": lambda rng: 2 * rng.normal(size=N) + autoregression(rng, 0.7, (2, N)),
    "one large and correlated": lambda rng: np.array([rng.normal(size=N), 4 * autoregression(rng, 0.6)]),
    "six groups": lambda rng: autoregression(rng, 0.7) + autoregression(rng, 0.5, (6, N)),
}


def in_groups(rng, noise, family="gaussian", share=1.0, what="contrast"):
    latent = GROUP_NOISES[noise](rng)
    kept = rng.random(latent.size) < share
    group, x = np.divmod(np.flatnonzero(kept), N)
    y, options = observed(rng, family, latent.ravel()[kept] / latent.std())
    if what == "no break":
        return vj.fit(x, y, groups=group, **options).n_segments == 1
    if what == "no rejection":
        return vj.test_break(x, y, groups=group, replicates=59, **options).p_value > 0.05
    if what == "break":
        return vj.fit(x, y + 3 * (x >= BREAK) * (group == 1), degree=0, groups=group).n_segments == 2
    fit = vj.fit(x, y, breaks=[BREAK], groups=group, control=0, **options)
    return covers(fit.effect().iloc[-1] if what == "total" else fit.changes().iloc[-2])


def total(rng, family, correlation=0.5, rows=N):
    x = np.arange(rows)
    after = x >= 0.6 * rows
    y, options = observed(
        rng, family, autoregression(rng, correlation, rows) + x / rows - after * (family == "poisson")
    )
    truth = (20 * np.exp(0.25 * x / rows + 0.25**2 / 2) * np.expm1(-0.25))[after].sum() if family == "poisson" else 0
    return covers(vj.fit(x, y, breaks=[0.6 * rows], **options).effect().iloc[0], truth)


def forecast(rng, correlation, family="gaussian", rows=N, draw="normal", **given):
    x = np.arange(rows + 12)
    noise = autoregression(rng, correlation, len(x), draw) if correlation < 1 else rng.normal(size=len(x)).cumsum()
    y, options = observed(rng, family, noise)
    fit = vj.fit(x[:rows], y[:rows], **options, **given)
    ahead = fit.forecast(x[[rows, -1]], **({"trials": 30} if family == "binomial" else {}))
    return (ahead.low <= y[[rows, -1]]) & (y[[rows, -1]] <= ahead.high)


def forecast_of_a_subject(rng, subjects):
    """At the middle visit and the last, where their slopes have drawn them apart."""
    who, x = np.divmod(np.arange(12 * (subjects + 1)), 12)
    y = rng.normal(size=(2, subjects + 1))[:, who].T * np.column_stack([x**0, x / 3]) @ [1, 1] + rng.normal(size=len(x))
    ahead = vj.fit(x[12:], y[12:], 1, subject=who[12:]).forecast([5, 11])
    return (ahead.low <= y[[5, 11]]) & (y[[5, 11]] <= ahead.high)


def forecast_of_rare_counts(rng):
    y = rng.poisson(0.5, N + 12)
    ahead = vj.fit(X, y[:N], degree=0, family="poisson").forecast([N, N + 11])
    return (ahead.low <= y[[N, -1]]) & (y[[N, -1]] <= ahead.high)


def cells():
    cell = functools.partial
    for count in (10, 50):
        start = f"{count} subjects"
        yield f"{start}: treatment", cell(of_subjects, subjects=count, term="treated")
        yield f"{start}: treatment, skewed", cell(of_subjects, subjects=count, term="treated", draw="skewed")
        yield f"{start}: slope", cell(of_subjects, subjects=count, term="slope")
        for name in ("breakpoints", "fixed_coefficients"):
            yield f"{start}: bootstrap of {name}", cell(of_subjects_by_bootstrap, subjects=count, name=name)
        yield f"{start}: no break", cell(segments_of_subjects, subjects=count)
        yield f"{start}: a knot found", cell(segments_of_subjects, subjects=count, bend=0.5)
        yield f"{start}: no break, each at one x", cell(subjects_at_one_x, subjects=count)
    for family in FAMILIES[1:]:
        yield f"10 subjects: treatment, {family}", cell(of_subjects, subjects=10, term="treated", family=family)
    yield "10 subjects: no break, poisson", cell(segments_of_subjects, subjects=10, family="poisson")
    for family in FAMILIES[:2]:
        yield f"10 subjects: no rejection, {family}", cell(no_rejection_among_subjects, family=family)
    yield "3 long subjects: no break", cell(few_long_subjects, jump=0)
    yield "3 long subjects: a jump found", cell(few_long_subjects, jump=2)
    for what in ("slope", "knot", "bootstrap of a slope", "no break"):
        yield f"time: {what}", cell(in_time, what=what)
    for family in ("poisson", "quantile"):
        yield f"time: slope, {family}", cell(in_time, what="slope", family=family)
    for noise in GROUP_NOISES:
        for what in ("contrast", "total") if noise == "six groups" else ("contrast", "total", "no break"):
            yield f"groups, {noise}: {what}", cell(in_groups, noise=noise, what=what)
    own = cell(in_groups, noise="shared shocks, own wandering")
    for share in (0.9, 0.5):
        yield f"groups, {share:.0%} of the rows: contrast", cell(own, share=share)
    for family in FAMILIES[1:]:
        yield f"groups: contrast, {family}", cell(own, family=family)
    yield "groups: a jump in one found", cell(own, what="break")
    yield "groups: no rejection", cell(own, what="no rejection")
    for family in FAMILIES:
        yield f"total: {family}", cell(total, family=family)
    yield "total: 40 rows", cell(total, family="gaussian", rows=40)
    yield "total: correlation 0.8", cell(total, family="gaussian", correlation=0.8)
    for correlation in (0, 0.5, 0.9, 1):
        yield f"forecast: correlation {correlation}", cell(forecast, correlation=correlation)
        yield f"forecast: correlation {correlation}, levels", cell(forecast, correlation=correlation, degree=0)
    yield "forecast: 40 rows", cell(forecast, correlation=0.5, rows=40)
    yield "forecast: skewed", cell(forecast, correlation=0.7, draw="skewed")
    for family in FAMILIES[1:]:
        yield f"forecast: {family}", cell(forecast, correlation=0.7, family=family)
    yield "forecast: rare counts", forecast_of_rare_counts
    for count in (10, 50):
        yield f"forecast: a new subject after {count}", cell(forecast_of_a_subject, subjects=count)


if __name__ == "__main__":
    flags = arguments(__doc__, series=300, seed=100, only="")
    warnings.simplefilter("ignore")
    header("cell", "right, % (forecasts: 1 step, 12 steps)")
    for name, cell in list(cells())[: 1 if flags.quick else None]:
        if any(word in name for word in flags.only.split("|")):
            rng = np.random.default_rng(flags.seed)
            shares = np.mean([np.atleast_1d(cell(rng)) for _ in range(5 if flags.quick else flags.series)], 0)
            row(name, ", ".join(f"{100 * share:.0f}" for share in shares))

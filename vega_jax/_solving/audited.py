"""A bootstrap that checks itself: a pilot sets the effort, and an audit searches some replicates again."""

import functools
from typing import NamedTuple

import numpy as np

from vega_jax._inference.estimate import Estimate
from vega_jax._inference.intervals import Audit
from vega_jax._optimize.streams import Stream
from vega_jax._regression import kernels
from vega_jax._regression.kernels import Found, Population
from vega_jax._regression.plan import AUDIT, CLEAR, FAINT, Effort
from vega_jax._regression.resampling import Scheme
from vega_jax._regression.settings import Settings
from vega_jax._solving import replicates

_PILOT_START = 1 << 30  # beyond any replicate's number
_PILOT, _SLOW_PILOT = 64, 16  # replicates: of a search that runs in step, and of one that does not
_SHARE = 0.08  # of the run's work that the audit plans for, so that it stays within a tenth
_ATTEMPTS = 2  # of an audit that is not exact: as many as `fit` needs to agree
_FEWEST = 8
_SAME_LOSS = 1e-6


class Job(NamedTuple):
    """The replicates of one fit, ready to run."""

    estimate: Estimate
    settings: Settings
    scheme: Scheme
    stream: Stream
    count: int
    progress: bool = False

    def population(self, effort: Effort) -> Population:
        estimate = self.estimate
        plan = replicates.plan_for(estimate, self.settings, estimate.curve.segments, effort)
        return replicates.population(estimate, estimate.fitted, self.settings, plan, self.scheme, self.stream)

    def run(self, shared: Population, numbers: range, name: str) -> Found:
        room = max(self.count, _PILOT)
        return replicates.run(kernels.replicate, shared, numbers, room, name if self.progress else None)


def piloted(job: Job) -> Population:
    """The replicates with the effort that suits them. That depends on the fit and the key alone."""
    clear, faint = job.population(CLEAR), job.population(FAINT)
    search, curve = faint.plan.search, job.estimate.curve
    if search.work(curve.segments) == clear.plan.search.work(curve.segments):
        return clear
    numbers = range(_PILOT_START, _PILOT_START + (_PILOT if search.in_step else _SLOW_PILOT))
    moves = np.abs(job.run(faint, numbers, "pilot").partition.breaks - curve.breaks).max(0)
    lengths = np.diff(curve.bounds(job.estimate.series))
    return clear if (moves <= search.clear_within * np.minimum(lengths[:-1], lengths[1:])).all() else faint


def audit(job: Job, used: Population, found: Found) -> Audit:
    """How the first replicates compare with the best that an exact search, or else a fit's whole effort, finds."""
    plan = used.plan
    if plan.search.proved:
        return Audit(checked=job.count, at_optimum=1.0, worst_excess=0.0, exact=True)
    thorough = job._replace(settings=job.settings.for_audit()).population(AUDIT)
    exact = thorough.plan.search.is_exact(plan.model, plan.rows)
    attempts = 1 if exact else _ATTEMPTS
    cost = attempts * thorough.plan.search.work(plan.capacity) / plan.search.work(plan.capacity)
    unit = _PILOT if plan.search.in_step else _FEWEST  # a part of a batch takes as long as all of it
    affordable = int(_SHARE * job.count / cost)
    numbers = range(min(affordable // unit * unit or max(affordable, _FEWEST), job.count))
    others = [job.run(thorough._replace(attempt=np.int32(1 + i)), numbers, "audit") for i in range(attempts)]
    own = found.theta.rss[: len(numbers)].astype(float)
    best = functools.reduce(np.minimum, [other.theta.rss for other in others], own)
    floor = job.estimate.task.least_rss / job.estimate.series.scale.restore_rss(1.0)
    excess = np.where(own - best > floor, (own - best) / np.maximum(best, floor), 0)
    return Audit(len(numbers), float(np.mean(excess <= _SAME_LOSS)), float(excess.max()), exact)

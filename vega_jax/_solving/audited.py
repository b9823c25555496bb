"""A bootstrap that checks itself: a pilot sets the effort, and an audit searches some replicates again."""

from typing import NamedTuple

import numpy as np

from vega_jax._inference.estimate import Estimate
from vega_jax._inference.resampling.intervals import Audit
from vega_jax._optimize.streams import Stream
from vega_jax._regression import kernels
from vega_jax._regression.choice.thresholds import AUDIT, BESIDE_ZEROS, CLEAR, FAINT, Effort
from vega_jax._regression.kernels import Population
from vega_jax._regression.resampling import Scheme
from vega_jax._regression.searches.interface import Search
from vega_jax._regression.settings import Settings
from vega_jax._series.curve import Curve
from vega_jax._solving import padding, replicates

_PILOT_START = 1 << 30  # beyond any replicate's number
_PILOT_BATCHES, _AUDIT_BATCHES = 4, 2  # the pilot's, and the fewest of an audit: two cores take as long for one
_SHARE = 0.08  # of the run's work that the audit plans for, so that it stays within a tenth
_ATTEMPTS = 2  # of an audit that is not exact: as many as `fit` needs to agree
_LEAST_BATCH = 4
_SAME_LOSS = 1e-6


class Job(NamedTuple):
    """The replicates of one fit, ready to run."""

    estimate: Estimate
    settings: Settings
    scheme: Scheme
    stream: Stream
    replicates: int
    progress: bool = False

    def population(self, effort: Effort) -> Population:
        estimate = self.estimate
        plan = replicates.plan_for(estimate, self.settings, estimate.curve.segments, effort)
        return replicates.population(estimate, estimate.curve, self.settings, plan, self.scheme, self.stream)

    def run(self, shared: Population, numbers: range, name: str, attempts: range = range(1)) -> Curve:
        found = replicates.run(kernels.replicate, shared, numbers, name if self.progress else None, attempts)
        return padding.curve_of(self.estimate.task, found)


def piloted(job: Job) -> Population:
    """The replicates with the effort that suits them. That depends on the fit and the key alone."""
    clear, faint = job.population(CLEAR), job.population(FAINT)
    search, curve = faint.plan.search, job.estimate.curve
    if search.work(curve.segments) == clear.plan.search.work(curve.segments):
        return clear
    if any(part.is_certain.any() for part in job.estimate.parts):
        return job.population(BESIDE_ZEROS)
    numbers = range(_PILOT_START, _PILOT_START + _PILOT_BATCHES * _batch(search))
    moves = np.abs(job.run(faint, numbers, "pilot").breaks - curve.breaks).max(0)
    lengths = np.diff(curve.bounds(job.estimate.series))
    return clear if (moves <= search.clear_within * np.minimum(lengths[:-1], lengths[1:])).all() else faint


def audit(job: Job, used: Population, found: Curve) -> Audit:
    """How the first replicates compare with the best that an exact search, or else a fit's whole effort, finds."""
    plan = used.plan
    if plan.search.proved:
        return Audit(checked=job.replicates, at_optimum=1.0, worst_excess=0.0, exact=True)
    thorough = job._replace(settings=job.settings.for_audit()).population(AUDIT)
    exact = thorough.plan.search.is_exact(plan.model, plan.rows)
    attempts = 1 if exact or not thorough.plan.search.random else _ATTEMPTS
    cost = attempts * thorough.plan.search.work(plan.capacity) / plan.search.work(plan.capacity)
    unit = _AUDIT_BATCHES * _batch(plan.search)
    numbers = range(min(max(int(_SHARE * job.replicates / cost) // unit, 1) * unit, job.replicates))
    others = job.run(thorough, numbers, "audit", range(1, 1 + attempts))
    task = job.estimate.task
    own = task.loss(found)[: len(numbers)]
    floor = task.negligible_loss
    best = np.min([own, *task.loss(others).reshape(attempts, -1)], 0)
    excess = np.where(own - best > floor + _SAME_LOSS * best, (own - best) / np.maximum(best, floor), 0)
    return Audit(len(numbers), float(np.mean(excess == 0)), float(excess.max()), exact)


def _batch(search: Search) -> int:
    return max(search.cpu_batch, _LEAST_BATCH)

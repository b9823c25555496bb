"""From a fit's residuals to a scheme that a kernel can draw noise from, in float64 and the kernel's units."""

from typing import Any, NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from vega_jax._inference.estimate import Estimate
from vega_jax._inference.noise import autoregression, host, subjects
from vega_jax._inference.noise.autoregression import Partials, Timeline
from vega_jax._inference.resampling import components
from vega_jax._inference.resampling.components import Component
from vega_jax._regression.model import Model
from vega_jax._regression.resampling import Block, Flipped, Mixed, Scheme, Shuffle, Sieve, Subjects, Times, Wild
from vega_jax._regression.settings import Settings
from vega_jax._series.columns import Vector
from vega_jax._series.series import Series

Filters = Float[np.ndarray, "variants lags"]

NAMES = ("auto", "shuffle", "wild", "sieve", "block", "independent", "subject")

_VARIANTS = 32
_SHARES = (np.arange(_VARIANTS) + 0.5) / _VARIANTS
_STRIDE = 13  # pairs each variant's size with an unrelated correlation
_LAGS = 16
_COLLINEAR, _TINY = 1e-9, 1e-60
_DOUBT = 0.5  # of the partials' standard error that the variants span; the bias correction widens too
_ENOUGH_TO_DISMISS = 80  # distinct x, from which correlation that is not seen is not there
_CORRELATIONS = np.linspace(-0.6, 0.96, 27)
_LEAST_REACH = 15  # rows on each side of a break that draw from their neighbours
_NEIGHBOURHOOD = 3  # times as many rows as that to draw from
_MOST_LEVERAGE = 0.95
_MOST_AUTOCORRELATION = 0.99
_FEWEST_BLOCKS = 4
_ABSENT = 1e-4  # of a weight


class Resampling(NamedTuple):
    """Which scheme, and why."""

    name: str
    reason: str
    papers: bool = False  # the paper's shuffle, which draws no levels

    @property
    def serial(self) -> bool:
        """Whether it keeps the residuals' correlation."""
        return self.name in ("sieve", "block")


def check(resample: str, model: Model | Settings) -> None:
    """Refuse a scheme that does not suit the loss."""
    cause = f'family="{model.family.name}"' if model.change == "mean" else f'change="{model.change}"'
    squares = model.family.least_squares and model.change == "mean"
    own = ("shuffle", "wild", "sieve", "block") if squares else ("independent", "sieve")
    if resample not in ("auto", "subject", *own):
        raise ValueError(f'resample="{resample}" does not suit {cause}; use one of auto, {", ".join(own)}')


def pick(resample: str, estimate: Estimate) -> Resampling:
    """The scheme for the option `resample`. Several responses take the most careful that any of them needs."""
    model = estimate.task.model
    check(resample, model)
    structure = estimate.series.structure
    if resample == "subject" and not structure.subjects:
        raise ValueError('resample="subject" needs to know whose each row is; fit with subject=')
    if resample == "block" and estimate.task.has_series_in_groups:
        raise ValueError('resample="block" takes one series, and not groups; use "sieve"')
    if resample != "auto":
        return Resampling(resample, "as asked", papers=resample == "shuffle")
    if structure.subjects:
        return Resampling("subject", f"each {structure.subjects.name} is drawn whole, with replacement")
    if structure.groups and not estimate.selection.iid:
        return Resampling("sieve", "picked because each group has a noise of its own")
    each = [_suited(part.gaussian) for part in estimate.parts]
    picked = max(each, key=lambda own: ("shuffle", "wild", "sieve").index(own.name))
    return picked if model.least_squares or picked.serial else Resampling("independent", picked.reason)


def _suited(estimate: Estimate) -> Resampling:
    if estimate.selection.iid:
        return Resampling("shuffle", 'picked because errors="iid"', papers=True)
    if estimate.noise.dependent:
        return Resampling("sieve", "picked because the residuals are correlated")
    if _is_short(estimate):
        return Resampling("sieve", "picked because so few distinct x cannot rule out correlation")
    if estimate.noise.shape.drifts:
        return Resampling("wild", "picked because the residuals vary in size")
    return Resampling("shuffle", "picked because the residuals look independent")


def _is_short(estimate: Estimate) -> bool:
    """Whether there are enough distinct x to fit an autoregression, but not to dismiss one."""
    timeline = host.timeline(estimate.series)
    short = len(timeline.firsts) < _ENOUGH_TO_DISMISS and timeline.age.any()
    return bool(short and timeline.shows_its_noise(estimate.curve.parameters) and not estimate.perfect)


def build(resampling: Resampling, estimate: Estimate, rows: int, for_test: bool = False) -> Scheme:
    """The scheme, padded to `rows`. A test's statistic is studentised, so its sieve needs less doubt."""
    if resampling.name == "shuffle":
        return _shuffle(estimate, rows, draw_levels=for_test or not resampling.papers)
    if resampling.name == "wild":
        return _wild(estimate, rows)
    if resampling.name == "block":
        return _block(estimate, rows)
    if resampling.name == "subject":
        return _flipped(estimate, rows) if for_test else _subjects(estimate.series, rows)
    if not estimate.task.has_series_in_groups:
        return sieve(estimate, rows, for_test)
    parts = components.of(estimate)
    units = np.array([own.estimate.series.scale.y_unit for own in parts]) / estimate.series.scale.y_unit
    loadings = np.array([own.loadings for own in parts]) * units[:, None]
    return mixed([sieve(own.estimate, rows, for_test) for own in parts], parts, loadings, rows)


def mixed(each: list[Any], parts: list[Component], loadings: Float[np.ndarray, "parts n"], rows: int) -> Mixed:
    """The sum of a scheme for each component."""
    places: Any = np.array([padded(own.rows, rows) for own in parts])
    return Mixed(_stacked(each), places, np.array([padded(own, rows) for own in loadings]))  # type: ignore[arg-type]


def _stacked(each: list[Any]) -> Any:
    """Named tuples of arrays, as one with a first axis for them."""
    kind = type(each[0])
    return kind(*(_stacked(list(own)) for own in zip(*each))) if isinstance(each[0], tuple) else np.stack(each)


def _subjects(series: Series, rows: int) -> Subjects:
    assert series.structure.subjects
    present, codes = np.unique(series.structure.subjects.codes, return_inverse=True)
    strata = subjects.strata(series)[present]
    ordered = np.sort(strata)
    starts, ends = np.searchsorted(ordered, ordered), np.searchsorted(ordered, ordered, "right")
    numbers = np.argsort(np.argsort(strata, kind="stable"))[codes]
    absent: Any = np.float64(_ABSENT)
    return Subjects(padded(numbers, rows), padded(starts, rows, len(present)), padded(ends - starts, rows, 1), absent)


def _flipped(estimate: Estimate, rows: int) -> Flipped:
    series = estimate.series
    assert series.structure.subjects
    codes = np.unique(series.structure.subjects.codes, return_inverse=True)[1]
    return Flipped(padded(estimate.residuals / series.scale.y_unit, rows), padded(codes, rows))


def _shuffle(estimate: Estimate, rows: int, draw_levels: bool) -> Shuffle:
    series, curve = estimate.series, estimate.curve
    bounds = curve.bounds(series)
    root = np.sqrt(series.weights)
    lengths = np.diff(bounds)
    segment = np.repeat(np.arange(curve.segments), lengths)
    values = estimate.residuals / series.scale.y_unit * root
    levels = np.zeros(curve.segments)
    if draw_levels:
        values = (values - (np.bincount(segment, values) / lengths)[segment]) * inflation(series.n, curve.parameters)
        sizes = np.sqrt(np.bincount(segment, values**2))
        levels = sizes * np.bincount(segment, root) / np.bincount(segment, root**2) / lengths
    return Shuffle(
        residuals=padded(values, rows),
        sizes=padded(1 / root, rows),
        starts=padded(bounds[segment], rows, series.n),
        lengths=padded(lengths[segment], rows, rows - series.n),
        segment=padded(segment, rows),
        levels=padded(levels, curve.segments),
    )


def _wild(estimate: Estimate, rows: int) -> Wild:
    series = estimate.series
    bounds = estimate.curve.bounds(series)
    root = np.sqrt(series.weights)
    starts = np.arange(series.n)
    counts = np.ones(series.n, int)
    reach = max(int(series.n**0.5), _LEAST_REACH)
    for before, at, after in zip(bounds, bounds[1:], bounds[2:]):
        first = max(at - _NEIGHBOURHOOD * reach, before)
        last = min(at + _NEIGHBOURHOOD * reach, after)
        left, right = slice(max(at - reach, before), at), slice(at, min(at + reach, after))
        starts[left], counts[left] = first, at - first
        starts[right], counts[right] = at, last - at
    shrinkage = np.sqrt(1 - np.minimum(estimate.weighted_residuals.build_design().leverages(), _MOST_LEVERAGE))
    values = estimate.residuals / series.scale.y_unit * root / shrinkage
    return Wild(padded(values, rows), padded(1 / root, rows), padded(starts, rows), padded(counts, rows, 1))


class _Serial(NamedTuple):
    """Residuals of one size, seen as a series in time."""

    timeline: Timeline
    by_row: Vector
    by_time: Vector
    partials: Partials
    times: Times


def _serial(estimate: Estimate, rows: int) -> _Serial:
    series, found = estimate.series, estimate.noise
    timeline = host.timeline(estimate.series)
    order = max(len(found.partials), 1) if timeline.age.any() else 0
    if timeline.has_ties and not found.shared and not timeline.shows_its_noise(estimate.curve.parameters):
        # As in an experiment with a few doses: the fit has taken out their means, so each row stands on its own.
        timeline = Timeline.of_unrelated(series.n)
        order = 0
    by_row = estimate.weighted_residuals.values / found.shape.sizes / series.scale.y_unit
    by_time = timeline.between(np, by_row)
    shared, sizes = 1 / np.sqrt(timeline.counts)[timeline.index], found.shape.sizes / np.sqrt(series.weights)
    times = Times(
        distinct=_count(len(by_time)),
        places=padded(timeline.index, rows),
        sizes=padded(sizes * shared, rows),
        within=padded(sizes * (by_row - shared * by_time[timeline.index]), rows),
    )
    return _Serial(timeline, by_row, by_time, timeline.partials(np, by_time, order), times)


def _block(estimate: Estimate, rows: int) -> Block:
    _, _, values, partials, times = _serial(estimate, rows)
    count = len(values)
    autocorrelation = min(abs(autoregression.autocorrelation(partials)), _MOST_AUTOCORRELATION)
    # Carlstein's length for an AR(1) with this autocorrelation, doubled since an interval needs little bias.
    length = 2 * (2 * autocorrelation / (1 - autocorrelation**2)) ** (2 / 3) * count ** (1 / 3)
    length = np.clip(length, 1 + len(partials), max(count // _FEWEST_BLOCKS, 1))
    factor = inflation(count, estimate.curve.parameters * (1 + autocorrelation) / (1 - autocorrelation))
    return Block(padded((values - values.mean()) * factor, rows), _count(length), times)


def sieve(estimate: Estimate, rows: int, for_test: bool) -> Sieve:
    """Autoregressions that may have made the residuals, and their innovations."""
    timeline, by_row, by_time, partials, times = _serial(estimate, rows)
    count = len(by_time)
    curve = estimate.curve
    innovations = timeline.whiten(np, by_row, partials)[0][timeline.firsts]
    spent = curve.parameters + len(partials)
    innovations = (innovations - innovations.mean()) * inflation(count, spent)
    if _is_short(estimate):
        filters = _likely_filters(estimate, timeline, partials, float(innovations.std()), for_test)
    else:
        filters = _corrected_filters(estimate, partials, count, doubt=0.0 if for_test else _DOUBT)
        if not timeline.age.any() or not timeline.shows_its_noise(curve.parameters):
            free = max(count - spent + len(estimate.task.known), 1)
            sizes = np.sqrt(count / free) / inflation(count, spent) * _size_doubts(free, for_test)
            filters = filters / sizes[:, None]
    polynomials: Any = np.pad(filters, [(0, 0), (0, _LAGS - filters.shape[1])])
    return Sieve(padded(innovations, rows), polynomials, times)


def _corrected_filters(estimate: Estimate, partials: Partials, count: int, doubt: float) -> Filters:
    """The estimated autoregression, corrected for its bias, and shifted by up to a few standard errors."""
    # Fitting smooth columns takes the slowest part out of the residuals, and so lowers every partial autocorrelation.
    partials = partials + (estimate.curve.parameters - estimate.curve.model.fixed) * (1 + partials) / count
    partials[:1] += 2 * partials[:1] / count
    limit = 1 - 1 / count
    partials = np.clip(partials, -limit, limit)
    errors = np.sqrt((1 - partials**2) / (count * max(len(partials), 1)))
    variants = [np.clip(partials + doubt * z * errors, -limit, limit) for z in scipy.special.ndtri(_SHARES)]
    return np.array([autoregression.polynomial(variant) for variant in variants])


def _likely_filters(estimate: Estimate, timeline: Timeline, partials: Partials, size: float, for_test: bool) -> Filters:
    """Autoregressions in proportion to their restricted likelihood, which allows for what the fit has taken out.

    In a short series the lag-1 correlation and the noise's size are both in doubt, far beyond a standard error.
    """
    resid, sizes = estimate.weighted_residuals, estimate.noise.shape.sizes
    both = timeline.between(
        np, np.vstack([resid.values / estimate.series.scale.y_unit, resid.build_design().dense()]) / sizes
    )
    distinct = timeline.of_the_times
    free = len(timeline.firsts) - resid.parameters
    forms = [np.append(correlation, partials[1:]) for correlation in _CORRELATIONS]
    whites, log_determinants = map(np.array, zip(*(distinct.whiten(np, both, form) for form in forms)))
    targets, designs = whites[:, 0], whites[:, 1:]
    _, volumes, directions = np.linalg.svd(designs, full_matrices=False)
    independent = volumes > _COLLINEAR * volumes[:, :1]
    explained = (np.einsum("cpt,ct->cp", directions, targets) ** 2 * independent).sum(1)
    rss = np.maximum((targets**2).sum(1) - explained, _TINY)
    log_likelihoods = log_determinants - np.log(np.where(independent, volumes, 1)).sum(1) - free / 2 * np.log(rss)
    weights = np.exp(log_likelihoods - np.max(log_likelihoods))
    picks = np.searchsorted(np.cumsum(weights) / weights.sum(), _SHARES)
    filters = np.array([autoregression.polynomial(forms[i]) for i in picks])
    return filters * ((size or 1.0) / (np.sqrt(rss[picks] / free) * _size_doubts(free, for_test)))[:, None]


def _size_doubts(free: int, for_test: bool) -> Float[np.ndarray, " variants"]:
    """What the noise's estimated size may be off by, which turns a normal interval into Student's."""
    if for_test:
        return np.ones(_VARIANTS)
    return np.sqrt(free / scipy.special.chdtri(free, _SHARES[np.arange(_VARIANTS) * _STRIDE % _VARIANTS]))


def inflation(count: int, spent: float) -> float:
    """What restores the size of residuals from which `spent` parameters were estimated; at most √2."""
    return np.sqrt(count / max(count - spent, count / 2))


def padded(values: np.ndarray, rows: int, fill: int = 0) -> Any:
    whole = np.concatenate([values, np.full(rows - len(values), fill, values.dtype)])
    return whole.astype(np.int32) if values.dtype.kind == "i" else whole


def _count(value: float) -> Any:
    return np.int32(value)

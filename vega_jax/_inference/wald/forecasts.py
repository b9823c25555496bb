"""New rows after the last: the fit's trend, plus its last residuals as the autoregression carries them on."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy
from jaxtyping import Bool, Float, Int

from vega_jax._families import gaussian
from vega_jax._families._base import SPIKE, Observed, Robust
from vega_jax._inference import sizes as scales
from vega_jax._inference import working
from vega_jax._inference.diagnostics.evidence import could_be_walk
from vega_jax._inference.estimate import Estimate
from vega_jax._inference.noise import autoregression
from vega_jax._inference.noise.noise import PERSISTENT
from vega_jax._inference.resampling import schemes
from vega_jax._inference.resampling.intervals import quantiles_of
from vega_jax._inference.selection.candidates import Trial
from vega_jax._inference.selection.rule import independent_rows
from vega_jax._inference.wald.basis import Basis
from vega_jax._inference.wald.errors import Autocovariances, errors_of, has_no_error
from vega_jax._regression.resampling import Sieve
from vega_jax._series.axis import typical_step
from vega_jax._series.columns import Vector
from vega_jax._series.season import cycle_time, months_per_step
from vega_jax._series.series import Points, Series

_DRAWS = 4096
_TINY = 1e-15
_AT_ONCE = 64  # new rows
_MOST_STEPS = 20_000  # beyond which an autoregression is taken to have forgotten all that it will
_FEWEST_INDEPENDENT = 3  # rows
_STRIDE = 1583  # pairs each shock with an unrelated normal draw
_ALL_BUT_CERTAIN = 1e-3  # the variance of a count
_LEAST_SHARE = 0.02  # of the trend, or of what it lacks of every trial, that carried residuals leave
_QUIET = 0.15  # a mean size of residuals over an upper quartile: in normal noise, about a fifth of the deviation


class NewRows(NamedTuple):
    """What is known of them."""

    points: Points  # pooled
    times: Vector
    weights: Vector  # as the user's were
    sizes: Vector  # exposures or trials; or else 1

    def taken(self, rows: np.ndarray) -> "NewRows":
        return NewRows(Points(*(own[..., rows] for own in self.points)), *(own[rows] for own in self[1:]))


class _Outlook(NamedTuple):
    """The working response's departure from the trend at each new row, under some equally likely autoregressions."""

    carried: Float[np.ndarray, "rows variants"]
    last: Float[np.ndarray, "rows variants"]  # the size of the last shock
    earlier: Float[np.ndarray, "rows variants"]  # the variance from the other shocks
    of_fit: Float[np.ndarray, "rows variants"]  # and that from the error of the coefficients
    shocks: Vector  # of variance 1


def forecasts(
    estimate: Estimate, new: NewRows, groups: Int[np.ndarray, " rows"], level: float
) -> Float[np.ndarray, "rows 3"]:
    """The mean and the ends of a prediction interval. They are NaN for a row that lacks a value."""
    if (new.sizes <= 0).any():
        raise ValueError(f"{estimate.task.model.family.size_option} must be positive for each new row")
    found, curves = np.full((len(groups), 3), np.nan), estimate.curve.by_group(estimate.series)
    readings = [estimate, *_without_doubtful_breaks(estimate)]
    for group in np.unique(groups):
        rows = (groups == group) & ~np.isnan(new.points.x + curves[group].mean(new.points) + new.times + new.sizes)
        if rows.any():
            with np.errstate(all="ignore"):  # far enough ahead, a trend in logarithms overflows
                each = np.array([_of_group(own, new.taken(rows), group, level) for own in readings])
            found[rows] = np.column_stack([each[0, :, 0], each[:, :, 1].min(0), each[:, :, 2].max(0)])
    return found


def _without_doubtful_breaks(estimate: Estimate) -> Iterator[Estimate]:
    """The fit without the breaks that noise could have made, if it has any. They hide how far the noise wanders."""
    task, curve = estimate.task, estimate.curve
    if estimate.selection.iid or task.model.has_scales or task.model.flat or not task.series.x_is_time:
        return
    kept = estimate.is_known | np.array([own.stands_out for own in estimate.evidence], bool)
    autocorrelation = float(estimate.noise.autocorrelation)
    if autocorrelation > PERSISTENT:  # too little may have followed the last breaks to show that they will last
        following = (task.n - curve.breaks) / len(task.series.members)
        kept &= estimate.is_known | (independent_rows(following, autocorrelation) >= _FEWEST_INDEPENDENT)
    if kept.all():
        return
    fewer = curve._replace(breaks=curve.breaks[kept], places=curve.places[kept])
    fewer = fewer._replace(origins=curve.origins[np.append(True, kept)], local=curve.local[np.append(True, kept)])
    trial = Trial.at(task, fewer.breaks, fewer.places)
    fewer = Basis.of(task.series, fewer, ~kept[kept]).curve_through(task.series, trial.eta)
    yield Estimate(task, estimate.selection, fewer._replace(loss=np.asarray(trial.loss)))


def _of_group(estimate: Estimate, new: NewRows, group: int, level: float) -> Float[np.ndarray, "rows 3"]:
    if estimate.task.has_series_in_groups:
        estimate = estimate.groups[group]
    structure = estimate.series.structure
    has_memory = not (estimate.selection.iid or structure.subjects or structure.unordered)
    estimate = estimate.at_rows(~estimate.is_certain)
    if has_memory:
        estimate = estimate.at_rows(~_last_spikes(estimate))
        estimate = _without_quiet_past(estimate)
    ahead = _steps_ahead(estimate.series, new.times)
    linear = _linear(estimate)
    outlook = _Serial(linear) if has_memory else _Memoryless(linear)
    found = []
    for rows in np.array_split(np.arange(len(ahead)), -(-len(ahead) // _AT_ONCE)):
        own = new.taken(rows)
        own = own._replace(points=estimate.series.in_groups(own.points, np.array(group)))
        trend = estimate.curve.mean(own.points)
        weights = _working_weights(estimate, own, trend)
        seen = outlook.at(own.points, weights, ahead[rows])
        if estimate.series.sizes is None:
            centre, mean = linear.curve.mean(own.points)[:, None], trend + seen.carried.mean(1)
            if has_memory and estimate.task.model.family.is_quantile:
                given_the_last = centre + _ends(seen, seen.shocks, [estimate.task.tuning])  # whose spread is narrower
                mean = given_the_last if linear.noise.dependent else trend
            ends = centre + _ends(seen, seen.shocks, quantiles_of(level))
            found.append(estimate.curve.unlinked(np.column_stack([mean, ends])))
        else:
            found.append(_of_counts(estimate, own, trend, seen, quantiles_of(level)))
        coordinates = outlook.basis.coordinates(outlook.basis.curves.mean(own.points))
        is_open = has_no_error(estimate, outlook.basis, slice(None), coordinates)
        found[-1][is_open, 1:] = np.nan
        if estimate.series.sizes is not None:  # zeros can be carried on, but not a line that rises out of them
            found[-1][is_open & (weights / own.weights > _ALL_BUT_CERTAIN), 0] = np.nan
    return np.concatenate(found)


def _last_spikes(estimate: Estimate) -> Bool[np.ndarray, " n"]:
    """Those of a robust fit that no ordinary row follows. Each would set the correlation, and then be carried on."""
    if not isinstance(estimate.task.model.family, Robust):
        return np.zeros(estimate.series.n, bool)
    times = estimate.series.times.values
    is_spike = abs(estimate.residuals) > _spike_sizes(estimate, estimate.residuals)
    return is_spike & (times >= times[~is_spike].max())


def _spike_sizes(estimate: Estimate, residuals: Vector) -> Vector:
    """For each row. What is ordinary in a noisy segment is no spike, nor is one step away from heavily tied values."""
    task, segment = estimate.task, estimate.segment_of_rows
    medians = pd.Series(abs(residuals)).groupby(segment).transform("median").to_numpy()
    half_of_delta = task.robust.quadratic_within(task.tuning) / 2  # the median size that Huber's default implies
    return np.maximum(working.spike_size(task, residuals), SPIKE * np.maximum(medians, half_of_delta))


def _without_quiet_past(estimate: Estimate) -> Estimate:
    """Without those rows, and without the segments that they filled, whose parameters cost the other rows nothing."""
    rest = estimate.at_rows(~_quiet_past(estimate))
    task, curve = rest.task, rest.curve
    if rest is estimate or task.model.flat:  # which counts on the segments' numbers
        return rest
    kept = np.isin(np.arange(curve.segments), rest.segment_of_rows)
    kept[kept.argmax() :] |= task.model.continuous  # a segment between two others still joins them
    kept[-1] = True
    places = curve.places[kept[1:]][int(not kept[0]) :]
    curve = curve._replace(breaks=np.searchsorted(task.series.x, places), places=places)
    curve = curve._replace(origins=curve.origins[kept], local=curve.local[kept])
    known = tuple(place for place in task.known if place in places)
    return Estimate(dataclasses.replace(task, known=known), rest.selection, curve)


def _quiet_past(estimate: Estimate) -> Bool[np.ndarray, " n"]:
    """The segments whose noise is too small to say anything of the last one's, such as the zeros before a launch."""
    series, model, segment = estimate.series, estimate.task.model, estimate.segment_of_rows
    is_last = segment == segment[-1]
    stands_alone = not model.fixed and is_last.sum() > len(model.terms) + model.continuous
    if series.sizes is not None or model.has_scales or not (series.x_is_time and stands_alone):
        return np.zeros(series.n, bool)
    residuals = estimate.residuals if model.family.centred else estimate.residuals / estimate.fitted
    sizes = abs(residuals) * np.sqrt(series.weights)
    means = pd.Series(sizes).groupby(segment).transform("mean").to_numpy()
    return (means < _QUIET * np.quantile(sizes[is_last], 0.75, method="lower")) & ~is_last


def _steps_ahead(series: Series, times: Vector) -> Int[np.ndarray, " rows"]:
    """In typical steps of time: months or quarters where the dates are, and only weekdays that have rows."""
    axis, seen = series.times.axis, np.sort(series.times.values)
    if weekdays := axis.weekdays(seen):
        last, new = (axis.clock(own).to_numpy("M8[D]") for own in (seen[-1:], times))
        steps = np.busday_count(last, new, weekdays)
        return np.clip(steps, 1, _MOST_STEPS)
    months = months_per_step(axis, seen)
    seen, times = cycle_time(axis, seen, months), cycle_time(axis, times, months)
    return np.clip(np.round((times - seen[-1]) / typical_step(seen)), 1, _MOST_STEPS).astype(int)


def _linear(estimate: Estimate) -> Estimate:
    """By least squares. Amounts keep their own residuals on the link's scale, whose skew an interval needs."""
    task, series = estimate.task, estimate.series
    if task.model.family.least_squares or series.sizes is not None:
        return estimate.gaussian
    eta = estimate.curve.fitted(series)
    residuals = task.model.family.start(np, series.y, series.weights, task.row_tuning) - eta
    if series.centred:
        reach = _spike_sizes(estimate, residuals)
        residuals = np.clip(residuals, -reach, reach)
    model = dataclasses.replace(task.model, family=gaussian.FAMILY)
    series = dataclasses.replace(series, y=eta + residuals, centred=True, whole=None)
    local = estimate.curve.local.copy()
    local[:, 0] += np.average(residuals, weights=series.weights)
    curve = estimate.curve._replace(model=model, local=local)
    curve = curve._replace(loss=np.asarray(series.weights @ curve.residuals(series) ** 2))
    return Estimate(
        dataclasses.replace(task, series=series, model=model, tuning=None, fences=None), estimate.selection, curve
    )


def _working_weights(estimate: Estimate, new: NewRows, trend: Vector) -> Vector:
    task = estimate.task
    if task.model.has_scales:
        return new.weights / scales.scales_at_rows(task, estimate.curve)[-1] ** 2
    if estimate.series.sizes is None:
        return new.weights
    tuning = task.glm.row_tuning(task.tuning, new.sizes)
    return np.maximum(new.weights * new.sizes * task.glm.information(np, trend, tuning), 1e-300)


class _Memoryless:
    """Independent rows, or a new subject's: any of the residuals may come next."""

    def __init__(self, linear: Estimate) -> None:
        series, self.errors = linear.series, errors_of(linear)
        values, subjects = linear.weighted_residuals.values, series.structure.subjects
        units = len(np.unique(subjects.codes)) if subjects else series.n
        free = max(units - (1 if subjects else linear.curve.parameters - len(linear.task.known)), 1)
        self.doubts = np.sqrt(units / scipy.special.chdtri(free, (np.arange(32) + 0.5) / 32))
        self.basis = self.errors.basis
        self.variance = float(np.mean(values**2))
        degree = 0 if linear.selection.iid else min(len(np.unique(series.x)) - 1, 2)
        self.variance_along_x = np.polynomial.Polynomial.fit(series.x, values**2, degree)
        self.shocks = _standard(values / (self._sizes(series.x) if self.variance else 1))

    def _sizes(self, x: Vector) -> Vector:
        """Where subjects have slopes of their own, the variance is a quadratic in x. A dip in it may be chance."""
        return np.sqrt(np.maximum(self.variance_along_x(x), self.variance))

    def at(self, points: Points, weights: Vector, ahead: Int[np.ndarray, " rows"]) -> _Outlook:
        last = (self._sizes(points.x) / np.sqrt(weights))[:, None] * self.doubts
        of_fit = self.errors.of(self.basis.curves.mean(points)).sizes ** 2 * self.doubts**2
        return _Outlook(0 * last, last, 0 * last, of_fit, self.shocks)


class _Serial:
    """One series, under its sieve's autoregressions."""

    def __init__(self, linear: Estimate) -> None:
        series, self.noise = linear.series, Autocovariances(linear, _sieve(linear))
        self.linear, self.basis = linear, Basis.of(series, linear.curve, ~linear.is_known)
        innovations, polynomials, (_, self.places, shared, within) = self.noise.sieve
        self.polynomials = np.asarray(polynomials)
        self.shared, root = self.noise.unit * np.asarray(shared), np.sqrt(series.weights)
        latest = self.places == self.places.max()
        self.size = float(np.mean((self.shared * root)[latest]))  # of the series, in a row of weight 1
        self.within = float(
            np.mean((self.noise.unit * within * root) ** 2) * series.n / max(series.n - self.noise.times, 1)
        )
        self.shock = float(np.std(innovations[: self.noise.times]))
        self.shocks = _standard(np.asarray(innovations[: self.noise.times]))

    def _by_time(self, values: Float[np.ndarray, "*batch n"]) -> Float[np.ndarray, "*batch lags"]:
        """The sieve's series at the latest times, latest first, if these are the noise."""
        ago = self.places.max() - self.places
        means = (ago == np.arange(self.polynomials.shape[1])[:, None]) / self.shared / np.bincount(ago)[ago]
        return values @ means.T

    def at(self, points: Points, weights: Vector, ahead: Int[np.ndarray, " rows"]) -> _Outlook:
        series, sizes = self.linear.series, self.size / np.sqrt(weights)
        columns = self._by_time(self.basis.curves.fitted(series))
        latest, trend = self._by_time(self.linear.residuals), self.basis.curves.mean(points)
        carried, earlier, of_fit = np.zeros((3, len(ahead), len(self.polynomials)))
        for variant, polynomial in enumerate(self.polynomials):
            responses = scipy.signal.lfilter([1], polynomial, np.eye(1, ahead.max())[0])
            # What each of the latest values adds to each step: it enters the next few as a shock would.
            entries = -scipy.linalg.hankel(np.append(polynomial[1:], 0))
            lags = ahead[:, None] - 1 - np.arange(len(polynomial))
            shares = sizes[:, None] * np.where(lags >= 0, responses[np.maximum(lags, 0)], 0) @ entries
            carried[:, variant] = shares @ latest
            earlier[:, variant] = (np.cumsum(responses**2)[ahead - 1] - responses[0] ** 2) * (self.shock * sizes) ** 2
            # A trend that is too high leaves residuals that are too low, and carrying those on undoes part of it.
            coordinates = np.nan_to_num(self.basis.coordinates(trend - columns @ shares.T))
            of_fit[:, variant] = np.einsum("rp,pq,rq->r", coordinates, self._covariances[variant], coordinates)
        last = self.shock * sizes[:, None] / self.polynomials[:, 0]
        return _Outlook(carried, last, earlier + self.within / weights[:, None], of_fit, self.shocks)

    @functools.cached_property
    def _covariances(self) -> Float[np.ndarray, "variants rank rank"]:
        """Of the noise along the basis's orthonormal columns."""
        return self.noise.covariances(self.basis.orthonormal * np.sqrt(self.linear.series.weights))


def _sieve(linear: Estimate) -> Sieve:
    """Where the residuals could be a random walk's, half of the autoregressions are. A fitted trend hides one well."""
    sieve, partials = schemes.sieve(linear, linear.series.n, for_test=False), linear.noise.partials
    times = int(sieve.times.distinct)
    if not could_be_walk(linear.noise.autocorrelation, times):
        return sieve
    polynomials: Any = np.array(sieve.polynomials)
    walk = autoregression.polynomial(np.append(max(partials[0], 1 - 1 / times), partials[1:]))
    polynomials[::2] = polynomials[::2, :1] * np.pad(walk, (0, polynomials.shape[1] - len(walk)))
    return sieve._replace(polynomials=polynomials)


def _standard(values: Vector) -> Vector:
    """Evenly spaced quantiles, in units of the values' size. They reach as far as a new value may."""
    shares = (np.arange(_DRAWS) + 0.5) / _DRAWS
    values = (values - values.mean()) / (values.std() or 1)
    edge = 1 / (len(values) + 1)
    beyond = scipy.special.ndtri(shares) - scipy.special.ndtri(np.clip(shares, edge, 1 - edge))
    return np.quantile(values, shares, method="weibull") + beyond


def _ends(seen: _Outlook, shocks: Vector, quantiles: list[Any]) -> Float[np.ndarray, "rows quantiles"]:
    variant = np.arange(_DRAWS) % seen.last.shape[1]
    normal = scipy.special.ndtri((np.arange(_DRAWS) * _STRIDE % _DRAWS + 0.5) / _DRAWS)
    shocks = np.random.default_rng(0).permutation(shocks)
    draws = seen.carried[:, variant] + seen.last[:, variant] * shocks
    return np.quantile(draws + np.sqrt(seen.earlier + seen.of_fit)[:, variant] * normal, quantiles, 1).T


def _of_counts(estimate: Estimate, new: NewRows, trend: Vector, seen: _Outlook, quantiles: list[float]) -> np.ndarray:
    """From the family's own distribution, at the mean that is expected and the dispersion that is left."""
    task, family = estimate.task, estimate.task.glm
    tuning, level = family.row_tuning(task.tuning, new.sizes), family.mean(np, trend)
    top = family.mean(np, np.float64(np.inf))
    means = level + estimate.curve.link_slopes(trend) * seen.carried.mean(1)
    means = np.clip(means, _LEAST_SHARE * level, top if np.isinf(top) else top - _LEAST_SHARE * (top - level))
    eta = family.start(np, means, np.full(len(means), 1 / _TINY), tuning)  # with so much weight, this is the link
    normal = scipy.special.ndtri((np.arange(_DRAWS) + 0.5) / _DRAWS)
    scores = scipy.special.ndtri(quantiles)
    reach = np.ptp(_ends(seen, normal, quantiles), 1) / np.ptp(scores)  # a standard deviation, with the doubt about it
    information = new.sizes * family.information(np, eta, tuning)
    growth = _growth(estimate, new, eta)
    dispersions = reach**2 * new.sizes * family.information(np, trend, tuning) * growth
    dispersions = np.maximum(dispersions, 1 + seen.of_fit.mean(1) * information)
    values, thresholds = family.distribution(means, dispersions, new.sizes, Observed(means, means, tuning))
    passed = (thresholds[:, None] < scores[:, None]).sum(-1)
    counts = np.round(values * new.sizes[:, None], 6)
    ends = np.take_along_axis(counts, passed, 1)
    beyond = np.take_along_axis(counts, np.clip(passed + [-1, 1], 0, values.shape[1] - 1), 1)
    ends = ends + np.trunc((beyond - ends) / 2)  # large counts are on a grid
    # A vast dispersion puts nearly all the chance on 0, so the ends must at least reach those of the mean itself.
    lowest, highest = family.mean(np, eta + scores[:, None] * np.sqrt(seen.of_fit.mean(1))) * new.sizes
    low, high = np.minimum(ends[:, 0], np.ceil(lowest)), np.maximum(ends[:, 1], np.floor(highest))
    return np.column_stack([means * new.sizes, low, high])


def _growth(estimate: Estimate, new: NewRows, eta: Vector) -> Vector:
    """The dispersion of the new rows over that of the last one, where it grows with the count."""
    task, series = estimate.task, estimate.series
    fitted = estimate.curve.fitted(series)
    each = working.dispersions(task, fitted, estimate.curve.parameters - len(task.known))
    own, wanted = task.glm.growth(np, fitted, series.sizes), task.glm.growth(np, eta, new.sizes)
    if own is None or wanted is None or not np.ptp(each):
        return np.ones(len(eta))
    return np.polyval(np.polyfit(own, each, 1), wanted) / each[series.times.values.argmax()]

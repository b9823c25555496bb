"""The sampling error of weighted sums of a fit's noise: for independent rows, for subjects, or for series in time."""

import abc
import functools
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Bool, Float

from vega_jax._families._base import Robust
from vega_jax._inference import sizes, working
from vega_jax._inference.estimate import Estimate
from vega_jax._inference.resampling import components, marginals, schemes
from vega_jax._inference.resampling.intervals import quantiles_of
from vega_jax._inference.wald import clustered
from vega_jax._inference.wald.basis import Basis, Contrasts
from vega_jax._regression.resampling import Sieve
from vega_jax._series.columns import Vector

Influences = Float[np.ndarray, "contrasts rows"]

_BISECTIONS = 50
_MOST_LAGS = 2**16
_SLOW = 0.4  # times n^(2/3), the cosines that show the power at the slowest frequencies
_FEWEST_TIMES = 30
_ALL = 1 - 1e-9  # of a direction's length
_ROUNDING = 1e-4  # of an influence's
_CELLS = 4_000_000  # of spectra, held at once


class Spreads(NamedTuple):
    """Each error is Student's, at one of some equally likely sizes. They are NaN where the rows cannot tell."""

    sizes: Float[np.ndarray, "contrasts variants"]
    degrees: Vector  # of freedom
    normal_intervals: bool = False  # as is usual for counts, whatever their dispersion
    margins: Vector | float = 0.0  # the most by which rounding y has moved each estimate

    @property
    def standard_errors(self) -> Vector:
        return np.median(self.sizes, 1)

    def p_values(self, estimates: Vector) -> Vector:
        """Two-sided, against 0."""
        return self._tails(np.maximum(abs(estimates) - self.margins, 0))

    def _tails(self, errors: Vector) -> Vector:
        with np.errstate(divide="ignore", invalid="ignore"):
            return 2 * scipy.special.stdtr(self.degrees[:, None], -errors[:, None] / self.sizes).mean(1)

    def half_widths(self, level: float) -> Vector:
        upper = quantiles_of(level)[1]
        quantile = scipy.special.ndtri(upper) if self.normal_intervals else scipy.special.stdtrit(self.degrees, upper)
        low, high = quantile * self.sizes.min(1), quantile * self.sizes.max(1)
        for _ in range(_BISECTIONS if self.sizes.shape[1] > 1 else 0):
            middle = (low + high) / 2
            is_wide = self._tails(middle) < 1 - level
            low, high = np.where(is_wide, low, middle), np.where(is_wide, middle, high)
        return high + self.margins


class Errors(abc.ABC):
    """Those of one fit."""

    def __init__(self, estimate: Estimate) -> None:
        self.estimate, self.gaussian = estimate, estimate.gaussian
        self.floor = 1.0  # counts vary at least as their family does
        if estimate.series.sizes is not None and not estimate.series.weighted:
            self.floor = 1 / np.sqrt(np.clip(working.dispersion(estimate.task, estimate.curve), 1e-6, 1))

    @functools.cached_property
    def fitted(self) -> Estimate:
        """By least squares, with the weights that the fit had. Where only the variance changes, those ignore it."""
        if self.estimate.task.model.mean_changes:
            return self.gaussian
        task, curve = sizes.of_the_mean(self.estimate.task, self.estimate.curve)
        return Estimate(task, self.estimate.selection, curve)

    @functools.cached_property
    def basis(self) -> Basis:
        return Basis.of(self.fitted.series, self.fitted.curve, ~self.fitted.is_known)

    def of(self, contrasts: Contrasts) -> Spreads:
        """For contrasts in `basis`."""
        return self.among(self.basis, slice(None), contrasts)

    def among(self, basis: Basis, rows: slice, contrasts: Contrasts) -> Spreads:
        """For contrasts in a basis on some of the rows."""
        coordinates = basis.coordinates(contrasts)
        found = self._spreads(basis, rows, np.nan_to_num(coordinates))
        if step := self.estimate.coarse_step:
            found = found._replace(margins=step / 2 * abs(self._influences(basis, rows, coordinates)).sum(1))
        is_unknown = has_no_error(self.estimate, basis, rows, coordinates)
        return found._replace(sizes=np.where(is_unknown[:, None], np.nan, found.sizes))

    @abc.abstractmethod
    def _spreads(self, basis: Basis, rows: slice, coordinates: Float[np.ndarray, "contrasts rank"]) -> Spreads: ...

    def _influences(self, basis: Basis, rows: slice, coordinates: Float[np.ndarray, "contrasts rank"]) -> Influences:
        """On the working response, unweighted."""
        return coordinates @ basis.orthonormal * np.sqrt(self.fitted.series.weights[rows])


def has_no_error(
    estimate: Estimate, basis: Basis, rows: slice, coordinates: Float[np.ndarray, "contrasts rank"]
) -> Bool[np.ndarray, " contrasts"]:
    """Where the rows do not determine an estimate, leave no residual, or take it to infinity, as zeros do a log."""
    is_open = np.isnan(coordinates).any(1)
    if estimate.series.sizes is None:
        return is_open | (len(basis.orthonormal) == basis.orthonormal.shape[1])
    certain = basis.orthonormal[:, estimate.is_certain[rows]]
    shares, directions = np.linalg.eigh(certain @ certain.T)
    unbounded = np.linalg.norm(coordinates @ directions[:, shares > _ALL], axis=1)
    return is_open | (unbounded > _ROUNDING * np.linalg.norm(coordinates, axis=1))


def errors_of(estimate: Estimate) -> Errors:
    """Those that suit what its rows are."""
    if estimate.series.structure.subjects or _has_separate_units(estimate):
        return _Clustered(estimate)
    return _Independent(estimate) if _is_textbook(estimate) else _Serial(estimate)


def _has_separate_units(estimate: Estimate) -> bool:
    """Whether each row is a cluster, which allows for noise of any size (HC2). Other losses model its size."""
    return estimate.series.structure.unordered and estimate.task.model.least_squares and not _is_textbook(estimate)


def _is_textbook(estimate: Estimate) -> bool:
    """Whether the noise is taken as independent and of one size, as Joinpoint's formulas do too."""
    return estimate.selection.iid or estimate.task.model.on_rows


def assumption(estimate: Estimate) -> str:
    """What completes "These errors ..."."""
    if estimate.series.structure.subjects:
        return "allow for any correlation within a subject"
    if _has_separate_units(estimate):
        return "take the noise as independent, of any size"
    is_independent = _is_textbook(estimate) or estimate.series.structure.unordered
    return "take the noise as independent" if is_independent else "allow for any serial correlation"


class _Independent(Errors):
    """The textbook's. For counts they are quasi-likelihood ones, unless the family leaves no dispersion to estimate."""

    def _spreads(self, basis: Basis, rows: slice, coordinates: Float[np.ndarray, "contrasts rank"]) -> Spreads:
        series, curve = self.estimate.series, self.fitted.curve
        aliased = len(basis.units) - len(basis.orthonormal)
        knots = np.count_nonzero(~self.fitted.is_known) * curve.model.continuous
        counted = np.count_nonzero(~self.estimate.is_certain)
        free = max(counted - curve.model.free_coefficients(curve.segments) - knots + aliased, 1)
        variance, degrees = float(self.gaussian.curve.loss) / free, float(free)
        if series.sizes is not None and not series.weighted:
            growth = self.estimate.task.glm.growth(np, self.estimate.curve.fitted(series), series.sizes)
            is_fixed = self.estimate.task.model.family.has_shape or (growth is not None and not growth.any())
            variance, degrees = (1.0, np.inf) if is_fixed or variance < 1 else (variance, degrees)
        squares = self._influences(basis, rows, coordinates) ** 2 @ (1 / self.gaussian.series.weights[rows])
        return Spreads(np.sqrt(variance * squares)[:, None], np.full(len(squares), degrees), series.sizes is not None)


class _Clustered(Errors):
    def _spreads(self, basis: Basis, rows: slice, coordinates: Float[np.ndarray, "contrasts rank"]) -> Spreads:
        subjects = self.gaussian.series.structure.subjects
        codes = subjects.codes if subjects else np.arange(self.gaussian.series.n)
        residuals = self.gaussian.weighted_residuals.values[rows]
        variances, degrees = clustered.variances(basis.orthonormal, residuals, codes[rows], coordinates)
        return Spreads(np.sqrt(variances)[:, None], degrees)


class _Serial(Errors):
    """Under the autoregressions that the bootstrap's sieve would draw from."""

    def __init__(self, estimate: Estimate) -> None:
        super().__init__(estimate)
        # The size of the noise, over that of the working response.
        is_robust = isinstance(estimate.task.model.family, Robust)
        self.sizes = marginals.relative_sizes(estimate) if is_robust else np.sqrt(estimate.dilution)
        self.parts = [
            (own, Autocovariances(own.estimate, schemes.sieve(own.estimate, own.estimate.task.n, for_test=False)))
            for own in components.of(estimate)
        ]

    def _spreads(self, basis: Basis, rows: slice, coordinates: Float[np.ndarray, "contrasts rank"]) -> Spreads:
        def variances(some: np.ndarray) -> np.ndarray:
            influences = self._influences(basis, rows, some) * self.sizes[rows]
            each = [noise.of_sums(influences * own.loadings[rows], own.rows[rows]) for own, noise in self.parts]
            return np.sum(each, 0)

        batches = -(-coordinates.shape[0] * basis.orthonormal.shape[1] // _CELLS)
        found = np.concatenate([*map(variances, np.array_split(coordinates, min(batches, len(coordinates))))])
        found = self.floor * np.sqrt(found)
        if self.estimate.series.sizes is not None and self.sizes.max() > 1:
            # Runs of zeros pass for evidence about the correlation, so a negative one may be chance.
            found = np.maximum(found, _Independent(self.estimate)._spreads(basis, rows, coordinates).sizes)
        return Spreads(found, np.full(len(found), np.inf))


class Autocovariances:
    """Of the noise of one least-squares fit, in y's units, under each of its sieve's autoregressions."""

    def __init__(self, estimate: Estimate, sieve: Sieve) -> None:
        self.sieve, self.unit, self.times = sieve, float(estimate.series.scale.y_unit), int(sieve.times.distinct)
        polynomials = np.asarray(self.sieve.polynomials)
        length = 2 * min(self.times, _MOST_LAGS) + polynomials.shape[1]
        spectra = np.var(self.sieve.innovations[: self.times]) / abs(np.fft.rfft(polynomials, length)) ** 2
        spectra *= self._slow_excess(estimate, np.median(spectra, 0))
        self.by_lag = np.fft.irfft(spectra, length)[:, : min(self.times, _MOST_LAGS)]

    def _slow_excess(self, estimate: Estimate, spectrum: Vector) -> Vector | float:
        """What raises the slowest frequencies to the residuals' own power there.

        A faint, slow drift under white noise hardly shows in an autoregression, and yet it decides a level's error.
        """
        series, curve = estimate.series, estimate.curve
        absorbed, seen = curve.parameters - curve.model.fixed, round(_SLOW * self.times ** (2 / 3))
        is_series = not series.structure.unordered and len(np.unique(series.times.values)) == self.times
        if not is_series or self.times < max(_FEWEST_TIMES, 2 * (absorbed + seen)) or not spectrum.all():
            return 1.0
        _, places, sizes, _ = (np.asarray(own) for own in self.sieve.times)
        by_time = np.bincount(places, estimate.residuals / self.unit / sizes) / np.bincount(places)
        power = np.square(scipy.fft.dct(by_time, norm="ortho")[: absorbed + seen]).sum()
        cosines = np.linspace(0, self.times, len(spectrum))  # the number of each frequency among them
        expected = np.interp(absorbed + np.arange(seen), cosines, spectrum).sum()
        return 1 + max(power / expected - 1, 0) * np.exp(-((cosines / (absorbed + seen) / 2) ** 2))

    def of_sums(self, influences: Influences, rows: np.ndarray) -> Float[np.ndarray, "contrasts variants"]:
        """The variance of sums of the noise at these rows."""
        by_time, apart = self._summed(influences, rows)
        lags = min(by_time.shape[1], self.by_lag.shape[1])
        length = scipy.fft.next_fast_len(2 * by_time.shape[1], real=True)
        products = np.fft.irfft(abs(np.fft.rfft(by_time, length)) ** 2, length)[:, :lags]
        shared = products * np.where(np.arange(lags), 2, 1) @ self.by_lag[:, :lags].T
        return np.maximum(shared, 0) + (apart**2).sum(1)[:, None]

    def covariances(self, influences: Influences) -> Float[np.ndarray, "variants contrasts contrasts"]:
        """Of such sums over all the rows."""
        by_time, apart = self._summed(influences, np.arange(influences.shape[1]))
        both_ways = np.hstack([self.by_lag[:, :0:-1], self.by_lag])
        smoothed = (scipy.signal.fftconvolve(by_time, own[None], "same", axes=1) for own in both_ways)
        return np.array([by_time @ own.T for own in smoothed]) + apart @ apart.T

    def _summed(self, influences: Influences, rows: np.ndarray) -> list[Float[np.ndarray, "contrasts times"]]:
        """The influence of the sieve's series at each time, and that of the departures of the time's rows from it."""
        _, places, *both = (np.asarray(own) for own in self.sieve.times)
        places = places[rows] - places[rows].min()
        return [np.array([np.bincount(places, own) for own in influences * self.unit * sizes[rows]]) for sizes in both]

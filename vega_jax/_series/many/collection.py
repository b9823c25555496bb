"""A table or an array of many series: each on its own, or all as flat columns."""

import abc
import warnings
from collections.abc import Callable, Iterator, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from vega_jax._regression.model import Unchecked
from vega_jax._series.axis import axis_of
from vega_jax._series.columns import check_aligned, precision_of
from vega_jax._series.containers import as_pandas
from vega_jax._series.many.stack import Flat, Stack, covariates_of, real_numbers

EXTRAS = ("weights", "covariates", "fixed_covariates", "exposure", "trials", "subject", "time", "groups")
SIZES = EXTRAS[3:5]  # of counts: a column, or one number for every row
LABELS = EXTRAS[5:]  # which say what the rows are


class Collection(abc.ABC):
    """The user's series, unchecked."""

    names: Sequence[Any]

    def __iter__(self) -> Iterator[tuple[Any, Unchecked]]:
        return ((name, self.one(number)) for number, name in enumerate(self.names))

    @abc.abstractmethod
    def one(self, number: int) -> Unchecked:
        """The columns of a series."""

    @abc.abstractmethod
    def stack(self) -> Stack:
        """All of them; or a ValueError, if some column needs a closer look."""


def collection_of(data: Any, x: Any, y: Any, by: Any, extras: list[Any], together: bool = False) -> Collection:
    """The arguments are those of `fit_many`, with `extras` in the order of `EXTRAS`.

    With `together`, the columns of y are the responses of one series.
    """
    data = as_pandas(data)
    if isinstance(data, pd.DataFrame):
        found: Collection = _Table(data, x, y, by, extras, together)
    elif y is not None or by is not None:
        raise ValueError("y and by name columns of a DataFrame; with an array, pass fit_many(array, x)")
    else:
        found = _Array(data, x, extras)
    if not len(found.names):
        raise ValueError("there is no series to fit; give data with at least one numeric column besides x")
    return found


class _Table(Collection):
    """A series for each group of rows and each column of y, in that order."""

    def __init__(self, data: pd.DataFrame, x: Any, y: Any, by: Any, extras: list[Any], together: bool) -> None:
        if not data.columns.is_unique:
            raise ValueError("data has two columns of the same name; rename one")
        self.data, self.x = data, x
        given = dict(zip(EXTRAS, extras))
        self.for_all = {
            size: given.pop(size) for size in SIZES if isinstance(given[size], Real) and given[size] not in data
        }
        if given["time"] is False:
            self.for_all["time"] = given.pop("time")
        self.extras = {option: self._named(option, given.get(option)) for option in EXTRAS}
        used = {*self._named("x", x), *self._named("by", by)}.union(*self.extras.values())
        targets = self._named("y", y) or [
            label for label, kind in data.dtypes.items() if label not in used and (by is None or kind.kind in "biuf")
        ]
        self.ys = [targets] if together else targets
        self.order, self.bounds = np.arange(len(data)), np.array([0, len(data)])
        if by is None:
            self.names = [" and ".join(map(str, targets))] if together else targets
            return
        codes = data.groupby(by, sort=False, dropna=True, observed=True).ngroup().fillna(-1).to_numpy(int)
        if unlabelled := int((codes < 0).sum()):
            warnings.warn(f"dropped {unlabelled} rows with no label in {by!r}; label them to fit them", stacklevel=4)
        self.order = np.argsort(codes, kind="stable")[unlabelled:]
        self.bounds = np.append(0, np.cumsum(np.bincount(codes[self.order])))
        labels = data[by].iloc[self.order[self.bounds[:-1]]]
        groups = list(labels.itertuples(index=False, name=None) if labels.ndim > 1 else labels)
        self.names = groups if len(self.ys) == 1 else [f"{group}: {label}" for group in groups for label in targets]

    def one(self, number: int) -> Unchecked:
        group, which = divmod(number, len(self.ys))
        rows = self.order[self.bounds[group] : self.bounds[group + 1]]
        part = self.data if len(rows) == len(self.data) else self.data.iloc[rows]
        return self._columns(part)._replace(y=part[self.ys[which]])

    def stack(self) -> Stack:
        given, table = self._columns(self.data), self.data[self.ys]
        groups, which = np.divmod(np.arange(len(self.names)), len(self.ys))
        starts = self.bounds[groups]

        def flat(values: np.ndarray) -> Flat:
            if not values.ndim:
                return Flat(np.full(np.diff(self.bounds).max(), values))
            return Flat(values[self.order], starts if len(self.bounds) > 2 else None)

        axis, x = axis_of(given.x)
        kinds, of_each = table.dtypes.astype(str).factorize()[::-1]
        firsts = np.unique(of_each, return_index=True)[1]
        precisions = np.array([precision_of(given.x, x, table.iloc[:, first]) for first in firsts])
        is_numeric = np.array([table.dtypes.iloc[first].kind in "biuf" for first in firsts])[of_each]
        ys = np.full((len(self.ys), len(self.order)), np.inf)  # a fault, which `one` then shows in full
        ys[is_numeric] = table.loc[:, is_numeric].to_numpy(float, na_value=np.nan)[self.order].T
        sizes = given.trials if given.exposure is None else given.exposure
        weights, sizes = (None if own is None else flat(real_numbers(own)) for own in (given.weights, sizes))
        y = Flat(ys.ravel(), which * len(self.order) + starts)
        covariates = _flat_covariates(given.covariates, given.fixed, len(self.data), flat)
        return Stack(
            axis, np.diff(self.bounds)[groups], precisions[of_each][which], flat(x), y, weights, sizes, *covariates
        )

    def _columns(self, part: pd.DataFrame) -> Unchecked:
        """All but y."""
        breaking, shared = self.extras["covariates"], self.extras["fixed_covariates"]
        singles = {
            option: part[self.extras[option][0]] if self.extras[option] else self.for_all.get(option)
            for option in ("weights", *SIZES, *LABELS)
        }
        return Unchecked(
            x=part.index if self.x is None else part[self.x],
            y=None,
            covariates=part[breaking] if breaking else None,
            fixed=part[shared] if shared else None,
            **singles,
        )

    def _named(self, option: str, labels: Any) -> list[Any]:
        labels = [] if labels is None else [labels] if np.ndim(labels) == 0 else list(labels)
        for label in labels:
            if label not in self.data.columns:
                columns = ", ".join(map(repr, self.data.columns[:60]))
                raise ValueError(f"{option} names no column: {label!r}; the columns are {columns}")
        return labels


class _Array(Collection):
    """A series along the last axis, or in each item of a list. x, weights and sizes are one row, or have its shape."""

    def __init__(self, data: Any, x: Any, extras: list[Any]) -> None:
        data = _listed(data)
        if isinstance(data, list | tuple) and len(data) and np.ndim(data[0]) > 1:
            data = np.asarray(data)
        shape = getattr(data, "shape", None) or (len(data), 0)
        if len(shape) < 2 or (not hasattr(data, "shape") and not all(np.ndim(row) == 1 for row in data)):
            raise ValueError(
                "data must be a DataFrame, or an array with a series along its last axis; for one series use fit"
            )
        self.leading = shape[:-1]
        self.names = range(shape[0]) if len(shape) == 2 else list(np.ndindex(self.leading))
        self.y = self._rows("data", data, shape)
        self.covariates, self.fixed = extras[1:3]
        self.labels = extras[5:]  # the same for every series
        named = zip(("x", "weights", *SIZES), (x, extras[0], *extras[3:5]))
        self.others = [self._rows(name, _listed(as_pandas(own)), shape) for name, own in named]
        self._check_x(self.others[0])

    def _check_x(self, x: Any) -> None:
        if not len(self.names):
            return
        if x is None:
            if any(isinstance(row, pd.Series) and not _counts_rows(row.index) for row in _items(self.y)):
                advice = "to use it, give x=[s.index for s in data], or pandas.concat(data, axis=1)"
                warnings.warn(f"x is each row's position, and not its index; {advice}", stacklevel=5)
        elif not hasattr(x, "__len__") or isinstance(x, str):
            raise ValueError(f"with an array, x must hold a value for each row, not {x!r}; segments is a keyword")
        elif len(x) != (len(self.y) if _is_own(x) else len(self.y[0])):
            raise ValueError(
                f"data has {len(self.y)} series, the first of {len(self.y[0])} values, and x has length {len(x)}; "
                "each row is a series, and those of unequal lengths each need their own x"
            )

    def one(self, number: int) -> Unchecked:
        y = self.y[number]
        x, weights, exposure, trials = (own[number] if _is_own(own) else own for own in self.others)
        return Unchecked(
            np.arange(len(y)) if x is None else x,
            y,
            weights,
            self.covariates,
            self.fixed,
            exposure,
            trials,
            *self.labels,
        )

    def stack(self) -> Stack:
        is_even = isinstance(self.y, np.ndarray)
        lengths = np.full(len(self.y), self.y.shape[1]) if is_even else np.array([*map(len, self.y)])

        def flat(own: Any) -> Flat:
            if not _is_own(own):
                if np.ndim(own) and (lengths != len(own)).any():
                    raise ValueError("the lengths differ")
                return Flat(own if np.ndim(own) else np.full(lengths.max(), own))
            is_array = isinstance(own, np.ndarray)
            if not np.array_equal(np.full(len(own), own.shape[1]) if is_array else [*map(len, own)], lengths):
                raise ValueError("the lengths differ")
            return Flat(own.reshape(-1) if is_array else _joined(own), np.cumsum(lengths) - lengths)

        x, weights, exposure, trials = self.others
        given = Flat(np.arange(lengths.max())) if x is None else flat(x)
        axis, places = axis_of(given.values)
        each = (
            None if own is None else flat(own) for own in (self.y, weights, trials if exposure is None else exposure)
        )
        y, weights, sizes = (own and own._replace(values=real_numbers(own.values)) for own in each)
        assert y is not None
        precisions = np.full(len(lengths), precision_of(given.values, places, y.values))
        check_aligned(*self.others, self.covariates, self.fixed)
        covariates = _flat_covariates(self.covariates, self.fixed, int(lengths.max()), flat)
        return Stack(axis, lengths, precisions, given._replace(values=places), y, weights, sizes, *covariates)

    @staticmethod
    def _rows(name: str, values: Any, shape: tuple[int, ...]) -> Any:
        """With one axis for the series, if it has any."""
        if isinstance(values, pd.DataFrame) or (hasattr(values, "shape") and values.ndim > 1):
            values = np.asanyarray(values)
        if len(shape) == 2 or np.ndim(values) < 2:
            return values
        try:
            return (values if np.shape(values) == shape else np.broadcast_to(values, shape)).reshape(-1, shape[-1])
        except ValueError:
            raise ValueError(
                f"{name} has shape {np.shape(values)}; give one row, or the data's shape {shape}"
            ) from None


def _flat_covariates(breaking: Any, fixed: Any, n: int, flat: Callable[[np.ndarray], Flat]) -> list[dict[str, Flat]]:
    given = ("covariates", breaking), ("fixed_covariates", fixed)
    return [{label: flat(column) for label, column in covariates_of(*own, n).items()} for own in given]


def _joined(rows: Any) -> np.ndarray:
    """End to end, as long as that changes no value's kind."""
    rows = [np.asanyarray(row) for row in rows]
    if len({row.dtype for row in rows}) > 1 and any(row.dtype.kind not in "biuf" for row in rows):
        raise ValueError("the kinds differ")
    return np.ma.concatenate(rows) if any(map(np.ma.is_masked, rows)) else np.concatenate(rows)


def _listed(values: Any) -> Any:
    """A column whose values are rows, as a list of them."""
    is_column = getattr(values, "ndim", 0) == 1 and len(values) and getattr(values, "dtype", None) == np.dtype(object)
    return list(values) if is_column and np.ndim(next(iter(values))) else values


def _items(rows: Any) -> Any:
    """Those of a list; an array's are of no interest."""
    return rows if isinstance(rows, list | tuple) else ()


def _counts_rows(index: pd.Index) -> bool:
    return index.equals(pd.RangeIndex(len(index)))


def _is_own(values: Any) -> bool:
    """Whether there is a row for each series."""
    if isinstance(values, list | tuple):
        return bool(values) and np.ndim(values[0]) == 1
    return np.ndim(values) == 2

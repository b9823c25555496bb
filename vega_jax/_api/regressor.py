"""`SegmentedRegressor`: `fit` as a scikit-learn estimator. scikit-learn is an optional extra."""

import numbers
from typing import Any

import numpy as np
import pandas as pd

from vega_jax._api.fit import fit
from vega_jax._optimize.base import Algorithm
from vega_jax._optimize.streams import Key
from vega_jax._series.columns import Vector
from vega_jax._series.containers import as_pandas

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils.validation import check_is_fitted, validate_data

    _BASES: Any = RegressorMixin, BaseEstimator
except ImportError:
    _BASES = ()


class SegmentedRegressor(*_BASES):  # type: ignore[misc]
    """`fit` as a scikit-learn estimator. It needs the `sklearn` extra.

    Args:
        segments: How many, or "auto".
        column: The column of X that is x, by position or name. The others are fixed covariates.
        max_segments, penalty, min_size, change, degree, continuous, season, harmonics: As in `vega_jax.fit`.
        family, tau, delta, breaks, flat, criterion, errors: As in `vega_jax.fit`.
        method, fitness, algorithm, max_generations, restarts, refine, key, progress: As in `vega_jax.fit`.
        time: False says that the rows have no order in time.

    Attributes:
        fit_: After fitting, the whole `Fit`.
        breakpoints_: Its breakpoints.
        n_segments_: Its number of segments.

    Raises:
        ImportError: Without scikit-learn.

    Example:
        >>> nile = vj.datasets.load_nile()
        >>> vj.SegmentedRegressor(degree=0).fit(nile[["year"]], nile.volume).breakpoints_
        array([1899.])
    """

    def __init__(
        self,
        segments: int | str = "auto",
        column: int | str = 0,
        *,
        max_segments: int | None = None,
        penalty: float | None = None,
        min_size: float | None = None,
        change: str = "mean",
        degree: int = 1,
        continuous: bool = False,
        season: Any = None,
        harmonics: Any = None,
        time: bool | None = None,
        family: str = "gaussian",
        tau: float = 0.5,
        delta: float | None = None,
        breaks: Any = None,
        flat: Any = (),
        criterion: str = "auto",
        errors: str = "auto",
        method: str = "vega",
        fitness: str = "auto",
        algorithm: Algorithm | None = None,
        max_generations: int | None = None,
        restarts: int = 5,
        refine: bool = True,
        key: Key = 0,
        progress: bool = False,
    ) -> None:
        if not _BASES:
            raise ImportError("SegmentedRegressor needs scikit-learn 1.6 or later; pip install 'vega-jax[sklearn]'")
        self.__dict__.update({name: value for name, value in locals().items() if name != "self"})

    def fit(self, X: Any, y: Any, sample_weight: Any = None, subject: Any = None) -> "SegmentedRegressor":
        """Fit y.

        Args:
            X: An array or a table. In a table, x may hold dates, and the other columns labels.
            y: A number for each row.
            sample_weight: Inverse variances, as `weights` in `vega_jax.fit`.
            subject: A label for each row, as in `vega_jax.fit`.

        Returns:
            This estimator.

        Raises:
            ValueError: If `column` names no column of X, or as `vega_jax.fit` does.

        Example:
            >>> nile = vj.datasets.load_nile()
            >>> vj.SegmentedRegressor(degree=0).fit(nile[["year"]], nile.volume).n_segments_
            2
        """
        if (table := _unless_numbers(X)) is None:
            X, y = validate_data(self, X, y, y_numeric=True, ensure_min_samples=2, dtype=np.float64)
        else:
            X, y = table, np.asarray(validate_data(self, X, y, skip_check_array=True)[1])
        options = self.get_params(deep=False)
        self._position = self._position_of(options.pop("column"))
        weights = None if sample_weight is None else np.asarray(sample_weight)
        kept = slice(None) if weights is None or weights.shape != y.shape or not weights.any() else weights != 0
        rows = (None if own is None else np.asarray(own)[kept] for own in (weights, subject))
        x, others = self._split(X[kept])
        self.fit_ = fit(x, y[kept], fixed_covariates=others, weights=next(rows), subject=next(rows), **options)
        self.breakpoints_, self.n_segments_ = self.fit_.breakpoints, self.fit_.n_segments
        return self

    def predict(self, X: Any) -> Vector:
        """Predict y.

        Args:
            X: With the columns that were fitted.

        Returns:
            The fitted mean, or quantile, at each row.

        Raises:
            ValueError: If the columns differ from those, or nothing has been fitted.

        Example:
            >>> nile = vj.datasets.load_nile()
            >>> model = vj.SegmentedRegressor(degree=0).fit(nile[["year"]], nile.volume)
            >>> model.predict(pd.DataFrame({"year": [1950]})).round()
            array([850.])
        """
        check_is_fitted(self, "fit_")
        table = _unless_numbers(X)
        checked = validate_data(self, X, reset=False, skip_check_array=table is not None, dtype=np.float64)
        x, others = self._split(checked if table is None else table)
        return self.fit_.predict(x, fixed_covariates=others)

    def _names(self) -> list[str]:
        return list(getattr(self, "feature_names_in_", [f"x{i}" for i in range(self.n_features_in_)]))

    def _position_of(self, column: int | str) -> int:
        names = self._names()
        if isinstance(column, numbers.Integral) and -len(names) <= column < len(names):
            return int(column) % len(names)
        if column not in names:
            raise ValueError(f"column names no column of X: {column!r}; the columns are {', '.join(map(repr, names))}")
        return names.index(column)  # type: ignore[arg-type]

    def _split(self, X: Any) -> tuple[pd.Series, pd.DataFrame | None]:
        others = pd.DataFrame(X).set_axis(self._names(), axis=1)
        return others.pop(self._names()[self._position]), others if others.shape[1] else None


def _unless_numbers(X: Any) -> pd.DataFrame | None:
    """A table with dates, durations or labels in it. scikit-learn would make integers of them, or fail."""
    table = as_pandas(X)
    if isinstance(table, np.ndarray) and table.dtype.kind in "mM":
        return pd.DataFrame(table)
    is_table = isinstance(table, pd.DataFrame)
    return table if is_table and not all(map(pd.api.types.is_numeric_dtype, table.dtypes)) else None

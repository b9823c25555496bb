"""The results where several responses share their breaks. What differs between them gains a last axis."""

import functools
import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from vega_jax._api.bootstrap_result import Bootstrap
from vega_jax._api.fit_result import Fit
from vega_jax._api.options import Options
from vega_jax._inference.estimate import Estimate
from vega_jax._report import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SHARED = ("breakpoints", "break_indices")


def wrapped(estimate: Estimate, options: Options) -> Fit:
    """The public result of an estimate."""
    return (SharedFit if estimate.task.others else Fit)(estimate, options)


class _Responses:
    """Calls passed on to each response."""

    responses: dict[str, Any]

    def _stacked(self, get: Callable[[Any], Any], axis: int = -1) -> np.ndarray:
        return np.stack([get(own) for own in self.responses.values()], axis)

    def _joined(self, get: Callable[[Any], Any]) -> Any:
        return pd.concat({name: get(own) for name, own in self.responses.items()}, names=["response"])

    def _rows(self, get: Callable[[Any], pd.DataFrame]) -> pd.DataFrame:
        return self._joined(get).reset_index(0, allow_duplicates=True).reset_index(drop=True)

    def _quantity(self, name: str) -> np.ndarray:
        each = self._stacked(lambda own: own._quantity(name))
        return each[..., 0] if name in _SHARED else each

    def _panels(self, draw: Callable[[Any, "Axes"], Any], ax: Any, path: str | os.PathLike | None) -> "Axes":
        canvas.check_path(path)
        axes = canvas.panels(len(self.responses), path is not None) if ax is None else list(np.ravel(ax))
        if len(axes) != len(self.responses):
            raise ValueError(f"ax must be {len(self.responses)} axes, one for each response; or plot one of .responses")
        for own, panel in zip(self.responses.values(), axes):
            draw(own, panel)
        if path is not None:
            canvas.save(axes[0], path)
        return axes[0]


class SharedFit(_Responses, Fit):
    """`rss` is the responses' together, each over its noise's variance. `responses` has each as a `Fit`, by name."""

    @functools.cached_property
    def responses(self) -> dict[str, Fit]:  # type: ignore[override]
        return {part.series.name: Fit(part, self._options) for part in self._estimate.parts}

    fitted = property(lambda self: self._stacked(lambda own: own.fitted))
    residuals = property(lambda self: self._stacked(lambda own: own.residuals))
    coefficients = property(lambda self: self._joined(lambda own: own.coefficients))
    fixed_coefficients = property(lambda self: self._joined(lambda own: own.fixed_coefficients))
    evidence = property(lambda self: self._joined(lambda own: own.evidence))
    outliers = property(lambda self: np.unique(np.concatenate([own.outliers for own in self.responses.values()])))
    ar_order = property(lambda self: max(own.ar_order for own in self.responses.values()))

    def predict(self, *given: Any, **named: Any) -> np.ndarray:
        return self._stacked(lambda own: own.predict(*given, **named))

    def seasonal_effect(self, x: Any) -> np.ndarray:
        return self._stacked(lambda own: own.seasonal_effect(x))

    def changes(self, level: float = 0.95) -> pd.DataFrame:
        return self._rows(lambda own: own.changes(level))

    def table(self, level: float = 0.95) -> pd.DataFrame:
        return self._rows(lambda own: own.table(level))

    def effect(self, *given: Any, **named: Any) -> pd.DataFrame:
        return self._rows(lambda own: own.effect(*given, **named))

    def forecast(self, *given: Any, **named: Any) -> pd.DataFrame:
        return self._joined(lambda own: own.forecast(*given, **named))

    def to_frame(self) -> pd.DataFrame:
        return self._rows(Fit.to_frame)

    def plot(self, kind: str = "fit", *, ax: Any = None, path: str | os.PathLike | None = None) -> "Axes":
        if kind == "criterion":
            return super().plot(kind, ax=ax, path=path)
        return self._panels(lambda own, panel: own.plot(kind, ax=panel), ax, path)


class SharedBootstrap(_Responses, Bootstrap):
    """An interval's two ends stay last, after the axis of the responses."""

    fit: SharedFit

    @functools.cached_property
    def responses(self) -> dict[str, Bootstrap]:  # type: ignore[override]
        def sample(column: int, i: int) -> np.ndarray:
            return self._sample(i)[:, column]

        each = enumerate(zip(self.fit.responses.items(), self._record.parts))
        return {
            name: Bootstrap(fit, part, functools.partial(sample, column), self._counts)
            for column, ((name, fit), part) in each
        }

    def interval(self, name: str = "breakpoints", level: float = 0.95) -> np.ndarray:
        if name in _SHARED:
            return super().interval(name, level)
        return self._stacked(lambda own: own.interval(name, level), -2)

    def standard_error(self, name: str = "breakpoints") -> np.ndarray:
        return super().standard_error(name) if name in _SHARED else self._stacked(lambda own: own.standard_error(name))

    def band(self, *given: Any, **named: Any) -> np.ndarray:
        return self._stacked(lambda own: own.band(*given, **named), -2)

    def prediction_interval(self, *given: Any, **named: Any) -> np.ndarray:
        return self._stacked(lambda own: own.prediction_interval(*given, **named), -2)

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        return self._rows(lambda own: own.to_frame(level))

    def plot(
        self, kind: str = "fit", *, level: float = 0.95, ax: Any = None, path: str | os.PathLike | None = None
    ) -> "Axes":
        if kind == "breaks":
            return super().plot(kind, level=level, ax=ax, path=path)
        return self._panels(lambda own, panel: own.plot(kind, level=level, ax=panel), ax, path)

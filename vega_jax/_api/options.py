"""`fit`'s keywords that are not data, checked."""

import dataclasses
from typing import Any

import numpy as np

from vega_jax._common.checks import check_count
from vega_jax._inference import cycles
from vega_jax._inference.criteria import Selection
from vega_jax._optimize.adaptive import AdaptiveVega
from vega_jax._optimize.paper import EliteWeighted, RandomMating, Vega, VoronoiPartitionSearch
from vega_jax._optimize.streams import Stream, host_stream
from vega_jax._regression import waves
from vega_jax._regression.settings import Settings
from vega_jax._series.series import Series
from vega_jax._series.task import Task, task_of
from vega_jax._solving.estimates import Solver

_ALGORITHMS: dict[str, Any] = {
    kind.__name__: kind for kind in (AdaptiveVega, EliteWeighted, RandomMating, Vega, VoronoiPartitionSearch)
}


@dataclasses.dataclass(frozen=True)
class Options:
    """How to search, and how to choose among the answers."""

    settings: Settings
    selection: Selection
    min_size: int | None
    stream: Stream

    def __post_init__(self) -> None:
        if self.min_size is not None:
            check_count("min_size", self.min_size)

    def solver(self, progress: bool = False) -> Solver:
        return Solver(self.selection, self.settings, self.stream, progress)

    def seasonal_task(self, series: Series, season: Any) -> Task:
        """The task of a series that has no season yet."""
        if not is_auto(season):
            return self.task(series.with_season(waves.periods(season)))
        return self.task(series.with_season(cycles.of(self.task(series)).periods))

    def task(self, series: Series) -> Task:
        """What these options ask of a series."""
        model = self.settings.model(len(series.covariates), len(series.columns.fixed))
        return task_of(series, model, self.selection.segments, self.selection.max_segments, self.min_size)


def is_auto(season: Any) -> bool:
    """Whether the option `season` asks for its periods to be found."""
    return isinstance(season, str) and season == "auto"


def checked(keywords: dict[str, Any]) -> Options:
    """The options among all of `fit`'s arguments."""

    def fill(kind: Any) -> Any:
        return kind(**{field.name: keywords[field.name] for field in dataclasses.fields(kind)})

    return Options(fill(Settings), fill(Selection), keywords["min_size"], host_stream(keywords["key"]))


def to_saved(options: Options, min_size: int) -> dict[str, Any]:
    """As a saved fit holds them. Keys are spelt out, since they are part of its format."""
    settings, selection = options.settings, options.selection
    algorithm: Any = settings.algorithm
    return {
        "degree": settings.degree,
        "continuous": settings.continuous,
        "method": settings.method,
        "fitness": settings.fitness,
        "max_generations": settings.max_generations,
        "restarts": settings.restarts,
        "refine": settings.refine,
        "segments": selection.segments,
        "max_segments": selection.max_segments,
        "min_size": min_size,
        "criterion": selection.criterion,
        "errors": selection.errors,
        "key": options.stream,
        "algorithm": algorithm and [type(algorithm).__name__, dataclasses.asdict(algorithm)],
    }


def from_saved(saved: dict[str, Any]) -> Options:
    """The inverse of `to_saved`."""
    algorithm = saved["algorithm"] and _ALGORITHMS[saved["algorithm"][0]](**saved["algorithm"][1])
    return checked(saved | {"algorithm": algorithm, "key": np.array(saved["key"], np.uint32)})

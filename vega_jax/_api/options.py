"""`fit`'s keywords that are not data, checked."""

import dataclasses
from typing import Any

import numpy as np

from vega_jax._common.checks import check_count
from vega_jax._families import gaussian
from vega_jax._families._base import GLM, Robust
from vega_jax._inference import weighted_residuals
from vega_jax._inference.noise import cycles, host
from vega_jax._inference.selection import joinpoint
from vega_jax._inference.selection.criteria import USUAL_MOST, Selection
from vega_jax._optimize.streams import Stream, host_stream
from vega_jax._regression import waves
from vega_jax._regression.fences import first_fences
from vega_jax._regression.model import FEW_SEGMENTS, Model, Unchecked
from vega_jax._regression.settings import Settings
from vega_jax._series.axis import Axis
from vega_jax._series.columns import MOST_COLUMNS
from vega_jax._series.intake import responses_of
from vega_jax._series.series import Series
from vega_jax._series.task import Task, task_of
from vega_jax._solving.estimates import Solver

_MOST_FIXED_OF_GROUPS = 150  # columns, such as a dozen groups' months


@dataclasses.dataclass(frozen=True)
class Options:
    """How to search, and how to choose among the answers."""

    settings: Settings
    selection: Selection
    min_size: float | None  # rows, or a share of them
    stream: Stream
    breaks: Any = None  # known places, as the user gave them
    control: Any = None
    harmonics: Any = None

    def __post_init__(self) -> None:
        if isinstance(self.min_size, float | np.floating):
            if not 0 < self.min_size <= 0.5:
                raise ValueError(f"min_size must be rows, as an int, or a share up to 0.5, not {self.min_size}")
        elif self.min_size is not None:
            check_count("min_size", self.min_size)
        if self.selection.criterion == "wbic" and not self.settings.on_rows:
            raise ValueError('criterion="wbic" belongs to joinpoint; use vj.joinpoint, or another criterion')
        if self.breaks is None:
            return
        if len(self.breaks) >= int(self.selection.segments):
            raise ValueError(
                f"breaks has {len(self.breaks)} places, so segments must be {len(self.breaks) + 1} or more, "
                f"not {self.selection.segments}"
            )
        if len(self.breaks) + 1 < int(self.selection.segments) and self.settings.change != "mean":
            raise ValueError(
                f'change="{self.settings.change}" seeks no breaks beside known ones; drop segments or breaks'
            )
        if len(self.breaks) + 1 < int(self.selection.segments) and (
            self.settings.asks_for_ga or self.settings.method == "exact"
        ):
            raise ValueError(
                'beside known breaks, further ones have a search of their own; drop method="exact", algorithm, '
                "max_generations, fitness and refine=False"
            )

    def solver(self, progress: bool = False) -> Solver:
        return Solver(self.selection, self.settings, self.stream, progress)

    def task_of_columns(self, columns: Unchecked, season: Any) -> Task:
        """The task of the user's own columns."""
        self.check_beside(columns, season)
        each = responses_of(*columns, family=self.settings.family, control=self.control)
        if is_auto(season):
            periods = max((cycles.periods_in(_gaussian(self.task(series))) for series in each), key=len)
        else:
            periods = waves.periods(season)
        return self.task(*(series.with_season(periods, is_auto(season), self.harmonics) for series in each))

    def check_beside(self, columns: Unchecked, season: Any) -> None:
        """Refuse options that contradict what the rows are said to be, or the season."""
        given = [name for name in ("subject", "time", "groups") if getattr(columns, name) is not None]
        has_time = not isinstance(columns.time, bool | np.bool_ | None)
        if given and self.settings.change != "mean":
            raise ValueError(f'change="{self.settings.change}" takes one series in the order of x; drop {given[0]}')
        if self.selection.iid and (has_time or "subject" in given):
            raise ValueError(f'errors="iid" takes the rows as independent, and {given[0]} says otherwise; drop one')
        if has_time and is_auto(season):
            raise ValueError('season="auto" looks along x; with time, give the period in the units of time')
        if self.control is not None and columns.groups is None:
            raise ValueError("control is the label of one group; give it with groups=, a label for each row")
        seasons = 1 if is_auto(season) else len(waves.periods(season))
        if self.harmonics is not None and not seasons:
            raise ValueError("harmonics are those of a season; give its period too, such as season=12")
        waves.harmonics(self.harmonics, seasons)

    def task(self, series: Series, *others: Series) -> Task:
        """What these options ask of a series, and of any further responses."""
        settings, most = self.settings, self.selection.at_first
        model = _model_of(settings, series, 1 + len(others))
        known = () if self.breaks is None or not len(self.breaks) else _places(series, self.breaks)
        most = min(most, joinpoint.most_segments(series.n)) if settings.on_rows else most
        segments, penalty = self.selection.segments, self.selection.penalty
        if (
            not model.is_local
            or settings.asks_for_ga
            or known
            or (settings.method == "exact" and not model.closed_form)
        ):
            _check_few(segments)
            most = most if penalty is None else min(most, USUAL_MOST)  # the solver raises it while the last ones pay
        task = task_of(series, model, segments, most, self.min_size, known, penalty)
        if isinstance(settings.family, GLM) and settings.family.has_shape:
            shape = settings.family.first_shape(np, series.y, series.sizes, series.weights)
            return dataclasses.replace(task, tuning=float(shape))
        if not isinstance(settings.family, Robust):
            task = dataclasses.replace(task, others=others)
            by_noise = others and not self.selection.iid
            return (
                dataclasses.replace(task, variances=tuple(map(host.rough_variance, task.parts))) if by_noise else task
            )
        fences = first_fences(np, series.y, series.weights > 0)
        tuning = settings.tuning
        if tuning is None:
            ordinary = series.only(~fences.beyond(series.y))
            unbroken = weighted_residuals.unbroken(ordinary, dataclasses.replace(model, flat=()))
            left = unbroken.values / np.sqrt(ordinary.weights)
            tuning = settings.family.default_tuning(np, left, ordinary.weights > 0)
        return dataclasses.replace(task, tuning=float(tuning)).within(fences)


def _model_of(settings: Settings, series: Series, responses: int) -> Model:
    groups = len(series.group_names)
    if groups and responses > 1:
        raise ValueError("groups takes one response; fit each column of y on its own, or stack them as groups too")
    own = series.pooled.columns
    if groups * (1 + len(own.covariates)) > MOST_COLUMNS or groups * len(own.fixed) > _MOST_FIXED_OF_GROUPS:
        raise ValueError(
            f"{groups:,} groups are too many to have coefficients of their own in this model. For many units on one "
            "curve use subject=, and for separate series fit_many; or give fewer covariates or harmonics"
        )
    model = settings.model(len(series.columns.covariates), len(series.columns.fixed), responses)
    return dataclasses.replace(model, indicators=max(groups - 1, 0))


def _check_few(segments: int | str) -> None:
    if segments != "auto" and int(segments) > FEW_SEGMENTS:
        raise ValueError(
            f"segments is {int(segments):,}, and the limit is {FEW_SEGMENTS} for this model or search. For more, "
            "fit jumps, or joined lines with no covariates that break; and drop flat, breaks and the search's options"
        )


def _places(series: Series, breaks: Any) -> list[float]:
    try:
        return list(series.axis.numbers(breaks))
    except ValueError as error:
        kind = "dates" if series.axis.dated else "durations" if series.axis.elapsed else "numbers"
        raise ValueError(f"breaks must be {kind}, as x is, not {list(breaks)!r}") from error


def _gaussian(task: Task) -> Task:
    """Least squares on y's link, in which to look for a season."""
    series, family = task.series, task.model.family
    eta = family.start(np, series.y, series.weights, task.row_tuning)
    task = task.of_the_mean
    if not family.centred:
        series = dataclasses.replace(series, y=eta, weights=np.ones(series.n), sizes=None, centred=True)
    elif task.fences is not None:  # least squares would see nothing but the gross values
        series = series.only(~task.fences.beyond(series.usable.y))
    return dataclasses.replace(task, series=series, model=dataclasses.replace(task.model, family=gaussian.FAMILY))


def is_auto(season: Any) -> bool:
    """Whether the option `season` asks for its periods to be found."""
    return isinstance(season, str) and season == "auto"


def checked(keywords: dict[str, Any]) -> Options:
    """The options among all of `fit`'s arguments."""

    def fill(kind: Any) -> Any:
        return kind(**{field.name: keywords[field.name] for field in dataclasses.fields(kind)})

    breaks = keywords["breaks"]
    if breaks is not None and np.ndim(breaks) == 0:
        breaks = [breaks]
    keywords = {"on_rows": False, "control": None} | keywords
    if breaks is not None and is_auto(keywords["segments"]):
        keywords["segments"] = len(breaks) + 1
    others = keywords["min_size"], host_stream(keywords["key"]), breaks, keywords["control"], keywords["harmonics"]
    return Options(fill(Settings), fill(Selection), *others)


def to_saved(options: Options, task: Task) -> dict[str, Any]:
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
        "most_segments": task.most,
        "penalty": selection.penalty,
        "change": settings.change,
        "min_size": task.min_size,
        "family": settings.family.name,
        "tau": settings.tau,
        "delta": task.tuning if settings.family.tuning_option == "delta" else None,
        "shape": task.tuning if settings.family.has_shape else None,
        "noise_variances": task.variances,
        "flat": settings.flat,
        "harmonics": options.harmonics,
        "breaks": task.known or None,
        "knots_on_rows": settings.on_rows,
        "criterion": selection.criterion,
        "errors": selection.errors,
        "key": options.stream,
        "algorithm": algorithm and [type(algorithm).__name__, dataclasses.asdict(algorithm)],
    }


def from_saved(saved: dict[str, Any], axis: Axis) -> Options:
    """The inverse of `to_saved`."""
    from vega_jax._optimize.catalogue import ALGORITHMS  # which a short script would wait for, and seldom needs

    algorithm = saved["algorithm"] and ALGORITHMS[saved["algorithm"][0]](**saved["algorithm"][1])
    breaks = saved["breaks"] and axis.values(np.array(saved["breaks"], float))
    key = np.array(saved["key"], np.uint32)
    on_rows = saved["knots_on_rows"]
    return checked(saved | {"algorithm": algorithm, "key": key, "breaks": breaks, "on_rows": on_rows})

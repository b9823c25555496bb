"""A fit as plain data: format 1. Keys are spelt out, so that renaming a field in the code cannot change the format."""

import dataclasses
import hashlib
import json
from typing import Any

import numpy as np
import pandas as pd

from vega_jax._analysis.axis import Axis
from vega_jax._analysis.curve import Curve
from vega_jax._analysis.season import Season
from vega_jax._analysis.series import Series
from vega_jax._analysis.task import Options, Task, host_stream
from vega_jax._optimize.adaptive import AdaptiveVega
from vega_jax._optimize.paper import EliteWeighted, RandomMating, Vega, VoronoiPartitionSearch
from vega_jax._regression.plan import Settings
from vega_jax._regression.waves import Wave

FORMAT = 1
KIND = "vega-jax fit"

_ALGORITHMS: dict[str, Any] = {
    c.__name__: c for c in (AdaptiveVega, EliteWeighted, RandomMating, Vega, VoronoiPartitionSearch)
}
_SETTINGS = ("degree", "continuous", "method", "fitness", "max_generations", "restarts", "refine")
_OPTIONS = ("segments", "max_segments", "min_size", "criterion", "errors")


def encode(task: Task, curve: Curve, criteria: dict[int, float]) -> dict[str, Any]:
    """Everything needed to predict, plot and bootstrap."""
    series, options, origin = task.series, task.options, task.series.axis.origin
    algorithm: Any = options.settings.algorithm
    body = {
        "data": {
            "x_name": series.axis.name,
            "y_name": series.name,
            "first_date": origin and {"iso": origin.isoformat(), "unit": origin.unit, "zone": _zone(origin)},
            "x": series.x,
            "y": series.y,
            "weights": series.weights,
            "covariates": list(series.covariates.items()),
            "fixed_covariates": list(series.fixed_covariates.items()),
            "rows": series.rows,
            "rows_given": series.given,
            "precision": series.precision,
        },
        "season": {name: getattr(series.season, name) for name in ("waves", "means", "start", "months")},
        "options": {name: getattr(options.settings, name) for name in _SETTINGS}
        | {name: getattr(options, name) for name in _OPTIONS}
        | {"min_size": task.min_size, "key": options.stream}
        | {"algorithm": algorithm and [type(algorithm).__name__, dataclasses.asdict(algorithm)]},
        "fit": {
            "break_indices": curve.breaks,
            "breakpoints": curve.places,
            "origins": curve.origins,
            "coefficients": curve.local,
            "fixed_coefficients": curve.fixed,
            "rss": curve.rss,
            "criteria": list(criteria.items()),
        },
    }
    body = json.loads(json.dumps(body, default=lambda value: np.asarray(value).tolist()))
    return {"kind": KIND, "format": FORMAT, "checksum": _checksum(body), **body}


def decode(document: dict[str, Any]) -> tuple[Task, Curve, dict[int, float]]:
    """The inverse of `encode`."""
    body = {name: document[name] for name in ("data", "season", "options", "fit")}
    if _checksum(body) != document["checksum"]:
        raise ValueError("its contents do not match its checksum")
    data, season, given, fit = body.values()
    first = data["first_date"]
    origin = first and pd.Timestamp(first["iso"]).as_unit(first["unit"])
    x, y, weights = (np.array(data[name], float) for name in ("x", "y", "weights"))
    breaking, shared = (
        {label: np.array(v, float) for label, v in data[name]} for name in ("covariates", "fixed_covariates")
    )
    series = Series(
        Axis(origin.tz_convert(first["zone"]) if first and first["zone"] else origin, data["x_name"]),
        data["y_name"],
        x,
        y,
        weights,
        breaking,
        shared,
        Season(
            tuple(Wave(*wave) for wave in season["waves"]), tuple(season["means"]), season["start"], season["months"]
        ),
        np.array(data["rows"], int),
        data["rows_given"],
        data["precision"],
    )
    algorithm = given["algorithm"] and _ALGORITHMS[given["algorithm"][0]](**given["algorithm"][1])
    settings = Settings(algorithm=algorithm, **{name: given[name] for name in _SETTINGS})
    task = Task(
        series, Options(settings, host_stream(np.array(given["key"], np.uint32)), *(given[name] for name in _OPTIONS))
    )
    floats = (
        np.array(fit[name], float) for name in ("breakpoints", "origins", "coefficients", "fixed_coefficients", "rss")
    )
    return task, Curve(task.model, np.array(fit["break_indices"], np.int64), *floats), dict(fit["criteria"])


def _zone(origin: pd.Timestamp) -> str | None:
    """The name of a zone with daylight saving. A fixed offset is in the date itself."""
    return getattr(origin.tz, "key", None) or getattr(origin.tz, "zone", None)


def _checksum(body: dict[str, Any]) -> str:
    def canonical(value: Any) -> Any:  # a tool that rewrites the file may turn 1.0 into 1
        if isinstance(value, dict):
            return {name: canonical(item) for name, item in value.items()}
        if isinstance(value, list):
            return [canonical(item) for item in value]
        return float(value) + 0.0 if isinstance(value, int | float) else value

    return hashlib.sha256(json.dumps(canonical(body), sort_keys=True).encode()).hexdigest()

"""A fit as a file. Keys are spelt out, so that renaming a field in the code cannot change the format."""

import dataclasses
import datetime
import hashlib
import json
import os
import re
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from vega_jax import _families
from vega_jax._files import source, writers
from vega_jax._inference.estimate import Alternative, Choice, Method
from vega_jax._inference.selection.choice import Reading
from vega_jax._regression.model import Model
from vega_jax._regression.waves import Wave
from vega_jax._series.axis import Axis
from vega_jax._series.curve import Curve
from vega_jax._series.season import Season
from vega_jax._series.series import Series
from vega_jax._series.structure import Labels, Structure, Times

T = TypeVar("T")

_FORMAT = 3
_KIND = "vega-jax fit"
# The options of a file that does not have them.
_PLAIN: dict[str, Any] = {"family": "gaussian", "tau": 0.5, "flat": [], "knots_on_rows": False, "change": "mean"}
_PLAIN |= dict.fromkeys(("delta", "breaks", "penalty", "most_segments", "shape", "noise_variances", "harmonics"))
_MOST_BYTES = 4_000_000_000  # room for the largest series that can be fitted


class SavedFit(NamedTuple):
    """Everything needed to predict, plot and bootstrap."""

    series: Series
    options: dict[str, Any]  # `fit`'s keywords, as plain values
    curve: Curve
    choice: Choice
    others: tuple[Series, ...] = ()  # further responses


def write(saved: SavedFit, path: str | os.PathLike) -> None:
    """Write the file, atomically."""
    body = json.loads(json.dumps(_encode(saved), default=lambda value: np.asarray(value).tolist()))
    writers.write_json({"kind": _KIND, "format": _FORMAT, "checksum": _checksum(body), **body}, path)


def read(path: str | os.PathLike, rebuild: Callable[[SavedFit], T]) -> T:
    """What `rebuild` makes of the file's contents, or an error that says what is wrong with them."""
    name = os.fspath(path)
    data = source.read_bytes(path, _MOST_BYTES)
    try:
        document = json.loads(data)
    except (ValueError, RecursionError):
        raise ValueError(f"{name} is damaged or is not a saved fit: it is not whole JSON; save the fit again") from None
    version = document.get("format") if isinstance(document, dict) else None
    if isinstance(version, int) and version > _FORMAT:
        raise ValueError(
            f"{name} has format {version}, newer than the {_FORMAT} that this version reads; upgrade vega-jax"
        )
    if version not in range(1, _FORMAT + 1) or document.get("kind") != _KIND:
        raise ValueError(
            f"{name} is not a saved fit; write one with fit.save or --save (what --json prints is only a report)"
        )
    try:
        return rebuild(_decode(document))
    except (KeyError, IndexError, TypeError, ValueError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else error
        raise ValueError(f"{name} is damaged: {cause}; save the fit again") from None


def _encode(saved: SavedFit) -> dict[str, Any]:
    series, curve, choice = saved.series.usable, saved.curve, saved.choice
    return {
        "data": {
            **_encode_axis(series.axis),
            "y_name": series.name,
            "x": series.x,
            "y": series.y,
            "weights": series.weights,
            "covariates": list(series.covariates.items()),
            "fixed_covariates": list(series.fixed_covariates.items()),
            "rows": series.rows,
            "rows_given": series.given,
            "precision": series.precision,
            "levels": list(series.levels.items()),
            "sizes": series.sizes,
            "sizes_name": series.sizes_name,
            "structure": _encode_structure(series.structure),
            "other_responses": [
                {"y_name": own.name, "y": own.usable.y, "precision": own.precision} for own in saved.others
            ],
        },
        "season": {name: getattr(series.season, name) for name in ("waves", "means", "start", "months", "searched")},
        "options": saved.options,
        "fit": {
            "break_indices": curve.breaks,
            "breakpoints": curve.places,
            "origins": curve.origins,
            "coefficients": curve.local,
            "fixed_coefficients": curve.fixed,
            "rss": curve.loss,
            "scales": curve.scales,
            "criteria": list((choice.scores or {}).items()),
            "other_responses": [
                {"coefficients": own.local, "fixed_coefficients": own.fixed, "rss": own.loss} for own in curve.others
            ],
            "set_aside": np.flatnonzero(~saved.series.kept),
            "by_plot": choice.by_plot,
            "with_cycles": choice.with_cycles,
            "other_reading": choice.other and {"kind": choice.other.kind, "segments": choice.other.segments},
            "passed_over": _encode_alternative(choice.passed_over),
            "shorter": _encode_alternative(choice.shorter),
            "search": {"method": choice.search.method, "proved": choice.search.proved},
        },
    }


def _decode(document: dict[str, Any]) -> SavedFit:
    body = {name: document[name] for name in ("data", "season", "options", "fit")}
    if _checksum(body) != document["checksum"]:
        raise ValueError("its contents do not match its checksum")
    data, season, options, fit = body.values()
    if document["format"] == 1:  # it fitted every row, and kept no other answer
        fit = fit | {"set_aside": [], "by_plot": False, "passed_over": None, "shorter": None, "search": {}}
    options = _PLAIN | options
    family = _families.named(options["family"])
    x, y, weights = (np.array(data[name], float) for name in ("x", "y", "weights"))
    breaking, shared = (
        {label: np.array(v, float) for label, v in data[name]} for name in ("covariates", "fixed_covariates")
    )
    series = Series(
        _decode_axis(data),
        data["y_name"],
        x,
        y,
        weights,
        breaking,
        shared,
        Season(
            tuple(Wave(*wave) for wave in season["waves"]),
            tuple(season["means"]),
            season["start"],
            season["months"],
            season.get("searched", False),
        ),
        np.array(data["rows"], int),
        data["rows_given"],
        data["precision"],
        dict(data.get("levels", ())),
        sizes=None if data.get("sizes") is None else np.array(data["sizes"], float),
        sizes_name=data.get("sizes_name", ""),
        centred=family.centred,
        structure=_decode_structure(data["structure"]) if "structure" in data else Structure(),
    )
    responses = tuple(
        dataclasses.replace(series, name=own["y_name"], y=np.array(own["y"], float), precision=own["precision"])
        for own in data.get("other_responses", ())
    )
    form = (
        int(options["degree"]),
        bool(options["continuous"]),
        len(series.columns.covariates),
        len(series.columns.fixed),
    )
    model = Model(*form, family, tuple(options["flat"]), options["knots_on_rows"], change=options["change"])
    model = dataclasses.replace(model, indicators=max(len(series.group_names) - 1, 0))
    curve = Curve(
        model=model,
        breaks=np.array(fit["break_indices"], np.int64),
        places=np.array(fit["breakpoints"], float),
        origins=np.array(fit["origins"], float),
        local=np.array(fit["coefficients"], float),
        fixed=np.array(fit["fixed_coefficients"], float),
        loss=np.array(fit["rss"], float),
        scales=np.array(fit["scales"], float) if model.has_scales else None,
    )
    further = tuple(
        curve._replace(
            local=np.array(own["coefficients"], float),
            fixed=np.array(own["fixed_coefficients"], float),
            loss=np.array(own["rss"], float),
        )
        for own in fit.get("other_responses", ())
    )
    curve = curve._replace(model=dataclasses.replace(model, responses=1 + len(further)), others=further)
    others = _decode_alternative(fit["passed_over"]), _decode_alternative(fit["shorter"]), Method(**fit["search"])
    kept = ~np.isin(np.arange(series.n), fit["set_aside"])
    choice = Choice(dict(fit["criteria"]), bool(fit["by_plot"]), *others)
    reading = fit.get("other_reading")
    choice = choice._replace(with_cycles=fit.get("with_cycles", True), other=reading and Reading(**reading))
    return SavedFit(series.only(kept), options, curve, choice, tuple(own.only(kept) for own in responses))


def _encode_axis(axis: Axis) -> dict[str, Any]:
    origin = axis.origin
    first = origin and {"iso": origin.isoformat(), "unit": origin.unit, "zone": _zone(origin)}
    return {"x_name": axis.name, "first_date": first, "x_is_elapsed": axis.elapsed}


def _decode_axis(saved: dict[str, Any]) -> Axis:
    first = saved["first_date"]
    origin = first and _origin(first["iso"], first["unit"], first["zone"])
    return Axis(origin, saved["x_name"], saved.get("x_is_elapsed", False))


def _encode_structure(structure: Structure) -> dict[str, Any]:
    subjects, groups = (
        own and {"name": own.name, "labels": own.levels, "codes": own.codes}
        for own in (structure.subjects, structure.groups)
    )
    time = structure.time and _encode_axis(structure.time.axis) | {"x": structure.time.values}
    control, unordered = structure.control, structure.unordered
    return {"subjects": subjects, "groups": groups, "control": control, "time": time, "unordered": unordered}


def _decode_structure(saved: dict[str, Any]) -> Structure:
    subjects, groups = (
        own and Labels(own["name"], tuple(own["labels"]), np.array(own["codes"], int))
        for own in (saved["subjects"], saved["groups"])
    )
    time = saved["time"] and Times(_decode_axis(saved["time"]), np.array(saved["time"]["x"], float))
    return Structure(subjects, groups, saved["control"], time, saved["unordered"])


def _encode_alternative(other: Alternative | None) -> dict[str, Any] | None:
    return None if other is None else {"breakpoints": other.places, "rss": other.loss, "min_size": other.min_size}


def _decode_alternative(saved: dict[str, Any] | None) -> Alternative | None:
    return None if saved is None else Alternative(saved["breakpoints"], saved["rss"], saved["min_size"])


def _origin(iso: str, unit: str, zone: str | None) -> pd.Timestamp:
    """The first date. Before standard time an offset had seconds, such as -04:56:02, which pandas does not parse."""
    offset = re.search(r"([-+])(\d\d):(\d\d)(?::(\d\d))?$", iso)
    text = iso[: offset.start()] if offset else iso
    clock = np.datetime64(text, "ns" if unit == "ns" else "us")
    if offset is None:
        return pd.Timestamp(clock)
    seconds = 3600 * int(offset[2]) + 60 * int(offset[3]) + int(offset[4] or 0)
    seconds = -seconds if offset[1] == "-" else seconds
    instant = pd.Timestamp(clock - np.timedelta64(seconds, "s")).tz_localize("UTC")
    return instant.tz_convert(zone or datetime.timezone(datetime.timedelta(seconds=seconds)))


def _zone(origin: pd.Timestamp) -> str | None:
    """The name of a zone with daylight saving. A fixed offset is in the date itself."""
    in_dateutil = re.search(r"tzfile\('(?:.*zoneinfo/)?(\w+/.+)'\)", repr(origin.tz))
    return (
        getattr(origin.tz, "key", None) or getattr(origin.tz, "zone", None) or (in_dateutil[1] if in_dateutil else None)
    )


def _checksum(body: dict[str, Any]) -> str:
    def canonical(value: Any) -> Any:  # a tool that rewrites the file may turn 1.0 into 1
        if isinstance(value, dict):
            return {name: canonical(item) for name, item in value.items()}
        if isinstance(value, list):
            return [canonical(item) for item in value]
        return float(value) + 0.0 if isinstance(value, int | float) else value

    return hashlib.sha256(json.dumps(canonical(body), sort_keys=True).encode()).hexdigest()

"""What the commands print and write."""

import json
import os
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from vega_jax._api.bootstrap import MOST_REPLICATES
from vega_jax._api.bootstrap_result import Bootstrap
from vega_jax._api.fit_many import Outcome, tidy
from vega_jax._api.fit_result import Fit, estimate_of
from vega_jax._common import atomic
from vega_jax._common.checks import check_count
from vega_jax._files import writers
from vega_jax._report import canvas, fit_plots, segment_details, summaries
from vega_jax._report.text import printable

_FORMAT = 1
_MOST_PANELS = 24
_WITH_INTERVALS = ("breakpoints", "break_indices", "slopes", "intercepts", "jumps", "slope_changes")


def check(flags: Namespace) -> None:
    """Refuse, before any work, what could not be delivered after it."""
    check_count("--bootstrap", flags.bootstrap, 0, MOST_REPLICATES)
    if not 0 < flags.level < 1:
        raise ValueError(f"--level must lie between 0 and 1, such as 0.95, not {flags.level:g}")
    if flags.plot_kind == "breaks" and not flags.bootstrap:
        raise ValueError("--plot-kind breaks draws bootstrap replicates; add --bootstrap 2000")
    paths = [path for path in (flags.plot, flags.table, flags.save) if path is not None]
    for path in paths:
        atomic.check_writable(path)
    places = [os.path.realpath(path) for path in [*paths, getattr(flags, "file", "-")]]
    if len(set(places)) < len(places):
        raise ValueError("--plot, --table and --save must each name a file of their own, and not the input")
    if flags.plot:
        canvas.check_path(flags.plot)


def check_series_count(flags: Namespace, count: int, panels: int) -> None:
    """Refuse outputs that cannot hold this many series."""
    if flags.save and count > 1:
        raise ValueError(f"--save holds one fit, and there are {count} series; use --table or --json")
    if flags.plot and panels > _MOST_PANELS:
        raise ValueError(f"--plot holds at most {_MOST_PANELS} series, and there are {panels}; plot some of them")


def deliver(flags: Namespace, outcomes: list[Outcome], boots: list[Bootstrap | None]) -> None:
    """Write the files, and print the summary or the JSON."""
    fitted = [(name, fit, boot) for (name, fit), boot in zip(outcomes, boots) if isinstance(fit, Fit)]
    if flags.save:
        fitted[0][1].save(flags.save)
    if flags.table:
        writers.write_csv(_table(outcomes, boots, flags.level), flags.table)
    if flags.plot:
        _plot(flags, fitted)
    if flags.json:
        series = [_entry(name, fit, boot, flags.level) for (name, fit), boot in zip(outcomes, boots)]
        print(json.dumps({"format": _FORMAT, "series": _plain(series)}, allow_nan=False))
        return
    texts = []
    for (name, outcome), boot in zip(outcomes, boots):
        heading = f"== {printable(str(name))} ==\n" if len(outcomes) > 1 else ""
        if isinstance(outcome, str):
            texts.append(heading + printable(f"Not fitted: {outcome}"))
        else:
            texts.append(
                heading + (boot.summary(flags.level) if boot else summaries.of_fit(estimate_of(outcome), flags.level))
            )
    print("\n\n".join(texts))


def _each_response(result: Any) -> list[Any]:
    return list(result.responses.values()) if hasattr(result, "responses") else [result]


def _plot(flags: Namespace, fitted: list[tuple[Any, Fit, Bootstrap | None]]) -> None:
    """A panel for each response of each series."""
    panels = []
    for name, fit, boot in fitted:
        parts = _each_response(boot if boot and flags.plot_kind in ("fit", "breaks") else fit)
        panels += [(name, part, len(parts) > 1) for part in parts]
    axes = canvas.panels(len(panels), for_file=True)
    for ax, (name, result, shared) in zip(axes, panels):
        result.plot(flags.plot_kind, ax=ax, **({"level": flags.level} if isinstance(result, Bootstrap) else {}))
        if len(fitted) > 1 or getattr(flags, "by", None):
            own = estimate_of(getattr(result, "fit", result))
            shown = fit_plots.name_of(own)
            title = ax.get_title("left").replace(shown, f"{name}: {shown}" if shared else str(name), 1)
            canvas.label(ax, ax.get_xlabel(), ax.get_ylabel(), title)
    canvas.save(axes[0], flags.plot)


def _table(outcomes: list[Outcome], boots: list[Bootstrap | None], level: float) -> pd.DataFrame:
    """`fit_many`'s table, with any bootstrap's intervals, and then what else the summary says."""
    frame = tidy(outcomes, level)
    scaled = any(boot is not None and estimate_of(boot.fit).task.model.has_scales for boot in boots)
    for name in ("breakpoint", "slope", "intercept", *["scale"] * scaled) if any(boots) else ():
        ends: list[Any] = []
        for boot in (part for whole in boots for part in _each_response(whole)):
            if boot is None:  # a series without a fit has one row
                ends.append((None, None))
                continue
            found, groups = boot.interval(f"{name}s", level), boot.fit.groups
            for group in range(len(groups) or 1):
                ends += [(None, None), *found] if name == "breakpoint" else [*found[:, group]] if groups else [*found]
        for end, values in zip(("upper", "lower"), list(zip(*ends))[::-1]):
            frame.insert(
                frame.columns.get_loc(name) + 1, f"{name}_{end}", pd.Series(list(values)), allow_duplicates=True
            )
    each: Any = ([{}] if isinstance(fit, str) else segment_details.rows(estimate_of(fit), level) for _, fit in outcomes)
    details = pd.DataFrame([row for rows in each for row in rows])
    return pd.concat(
        [frame, details.rename(columns=lambda name: f"{name} (summary)" if name in frame else name)], axis=1
    )


def _entry(name: Any, fit: Fit | str, boot: Bootstrap | None, level: float) -> dict[str, Any]:
    if isinstance(fit, str):
        return {"name": str(name), "error": fit}
    if hasattr(fit, "responses"):
        each = zip(fit.responses.items(), _each_response(boot) if boot else [None] * len(fit.responses))
        responses = [_entry(label, own, own_boot, level) for (label, own), own_boot in each]
        shared = {key: getattr(fit, key) for key in ("n", "n_segments", "break_indices", "breakpoints", "loss")}
        for response in responses:
            del response["warnings"]
        return {"name": str(name), **shared, "responses": responses, "warnings": (boot or fit).warnings}
    model = estimate_of(fit).task.model
    entry = {"name": str(name), "family": model.family.name, "n": fit.n, "n_segments": fit.n_segments}
    entry |= {key: getattr(fit, key) for key in (*_WITH_INTERVALS, "rss", "loss", "dispersion", "min_size", "ar_order")}
    entry |= {
        "x": estimate_of(fit).series.axis.name,
        "coefficients": _by_group(fit, fit.coefficients, lambda own: own.to_dict("list")),
        "fixed_coefficients": _by_group(fit, fit.fixed_coefficients, pd.Series.to_dict),
        "criterion": fit.criteria.name,
        "criteria": fit.criteria.to_dict(),
        "evidence": _by_group(fit, fit.evidence, lambda own: own.to_dict("records")),
        "explained": estimate_of(fit).explained,
        "outliers": fit.outliers,
        "outliers_left_out": estimate_of(fit).selection.rule == "auto",
        "searched": estimate_of(fit).task.searched,
        "search": fit.search._asdict(),
        "season": estimate_of(fit).series.season.periods,
        "warnings": (boot or fit).warnings,
    }
    quantities = (*_WITH_INTERVALS, "scales") if model.has_scales else _WITH_INTERVALS
    if model.has_scales:
        entry |= {"change": model.change, "scales": fit.scales}
    elif estimate_of(fit).task.known:
        entry["changes"] = fit.changes(level).to_dict("records")
        entry["effect"] = fit.effect(level=level).to_dict("records")
    if summaries.has_coefficients(estimate_of(fit)):
        entry["table"] = fit.table(level).to_dict("records")
    if fit.groups:
        entry["groups"] = fit.groups
    if model.family.has_shape:
        entry["shape_parameter"] = fit.shape_parameter
    if model.on_rows:
        entry["percent_change"] = fit.percent_change(level).reset_index().to_dict("records")
    if boot:
        entry["bootstrap"] = {
            "replicates": boot.replicates,
            "resample": boot.resample,
            "level": level,
            "intervals": {key: boot.interval(key, level) for key in quantities},
            "found_again": boot.found_again,
            "search": boot.search._asdict(),
            "audit": boot.audit and boot.audit._asdict(),
            "standard_errors": {key: boot.standard_error(key) for key in quantities},
        }
    return entry


def _by_group(fit: Fit, table: Any, convert: Callable[[Any], Any]) -> Any:
    if not fit.groups:
        return convert(table)
    return {str(name): convert(table.loc[name] if len(table) else table) for name in fit.groups}


def _plain(value: Any) -> Any:
    """In JSON's types. Dates are ISO 8601, durations are seconds, and what is missing or infinite is null."""
    if isinstance(value, dict):
        return {key: _plain(own) for key, own in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [*map(_plain, value)]
    if pd.isna(value) or (isinstance(value, float) and np.isinf(value)):
        return None
    if isinstance(value, np.timedelta64 | pd.Timedelta):
        return pd.Timedelta(value) / pd.Timedelta(seconds=1)
    if isinstance(value, np.datetime64 | pd.Timestamp):
        return pd.Timestamp(value).isoformat().removesuffix("T00:00:00")
    return value.item() if isinstance(value, np.generic) else value

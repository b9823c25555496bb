"""`demo` and `fit`: from flags to fits."""

import functools
import sys
from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd

import vega_jax
from vega_jax._api.bootstrap import bootstrap
from vega_jax._api.bootstrap_result import Bootstrap
from vega_jax._api.fit import with_defaults
from vega_jax._api.fit_many import Outcome, fit_all
from vega_jax._api.fit_result import Fit, with_search
from vega_jax._api.options import checked
from vega_jax._cli import delivery
from vega_jax._cli.arguments import ALGORITHMS
from vega_jax._common import progress as bars
from vega_jax._files import shipped
from vega_jax._report.text import printable

_MOST_LISTED = 10
_PASSED_ON = (
    "max_segments min_size degree continuous season criterion errors method fitness max_generations restarts refine"
)


def run(flags: Namespace) -> None:
    """Check what can be checked, fit, and hand over the results."""
    delivery.check(flags)
    progress = sys.stderr.isatty()
    options = {"key": flags.seed, "progress": progress}
    if flags.command == "demo":
        data = shipped.load_nile().rename(columns={"volume": "the Nile's flow (10^8 m^3)"})
        outcomes = fit_all(data, "year", None, None, "auto", options)
    else:
        outcomes = _fit_file(flags, options)
    if not any(isinstance(fit, Fit) for _, fit in outcomes):
        name, reason = outcomes[0]
        raise ValueError(reason if len(outcomes) == 1 else f"no series could be fitted; for {name}: {reason}")

    def resampled(fit: Fit) -> Bootstrap:
        if flags.command == "demo":  # the paper's job: a GA for each replicate, though so short a series needs none
            fit = with_search(fit, fitness="moments")
        return bootstrap(fit, flags.bootstrap, flags.resample, flags.seed, progress=progress, audit=flags.audit)

    boots = [resampled(fit) if flags.bootstrap and isinstance(fit, Fit) else None for _, fit in outcomes]
    with bars.stage(progress, "weighing the evidence"):
        for fit in (fit for _, fit in outcomes if isinstance(fit, Fit)):
            _ = fit.warnings  # all that the output needs, worked out before any is printed
    delivery.deliver(flags, outcomes, boots)


def _fit_file(flags: Namespace, options: dict[str, Any]) -> list[Outcome]:
    from vega_jax._files.reader import Table

    options |= {name: getattr(flags, name) for name in _PASSED_ON.split()}
    if "auto" in flags.season:
        if len(flags.season) > 1:
            raise ValueError("--season takes auto or periods, and not both")
        options["season"] = "auto"
    options["algorithm"] = flags.algorithm and getattr(vega_jax, ALGORITHMS[flags.algorithm])()
    checked(with_defaults(flags.segments, options))
    reading = {
        name: getattr(flags, name) for name in ("decimal", "dayfirst", "missing", "encoding", "delimiter", "sheet")
    }
    stage = functools.partial(bars.stage, options["progress"])
    with stage("reading the file"):
        table = Table(flags.file, **reading)

    def find(columns: Any) -> list[int]:
        return [table.find(column) for column in ([columns] if isinstance(columns, str) else columns or [])]

    xs, ys, by, weights = (find(flags.x), list(dict.fromkeys(find(flags.y))), find(flags.by), find(flags.weights))
    breaking, shared = find(flags.covariates), find(flags.fixed_covariates)
    x, choices = xs[0] if xs else None, []
    if not xs or not ys:
        x, y = table.obvious([*ys, *by, *weights, *breaking, *shared], x)
        if not ys and y is None:
            raise ValueError(
                f"no column of numbers is left for y among {', '.join(map(repr, table.names))}; name one with --y"
            )
        ys = ys or [y]  # type: ignore[list-item]
        choices = [
            f"x is {'the row number' if x is None else repr(table.names[x])} and y is {table.names[ys[0]]!r}; "
            "choose others with --x and --y"
        ]
    if x in ys or (by and by[0] in (x, *ys)):
        raise ValueError("--x, --y and --by must be different columns")
    with stage("reading x"):
        rows = (
            pd.Series(np.arange(1, len(table.lines) + 1), table.lines, name="row number")
            if x is None
            else table.axis(x)
        )

    def explanatory(i: int) -> pd.Series:
        return table.labels(i).astype("category") if table.kind(i) == "text" and i not in weights else table.numbers(i)

    needed = [
        rows,
        *(explanatory(i) for i in dict.fromkeys([*weights, *breaking, *shared]) if i != x),
        *map(table.labels, by),
    ]
    values, unread = [], {}
    for i in ys:
        try:
            values.append(table.numbers(i))
        except ValueError as error:
            if len(ys) == 1 or "ambiguous" in str(error):
                raise
            unread[table.names[i]] = str(error)
    frame = pd.DataFrame({column.name: column for column in [*needed, *values]})
    several = len(ys) > 1 or (by and frame[table.names[by[0]]].nunique() > 1)
    delivery.check_series_count(flags, len(ys) * (frame[table.names[by[0]]].nunique() if by else 1))
    for option, columns in {"weights": weights, "covariates": breaking, "fixed_covariates": shared}.items():
        options[option] = [table.names[i] for i in columns] or None
    names, label = [column.name for column in values], table.names[by[0]] if by else None
    labelled = frame.dropna(subset=[label]) if by else frame
    outcomes = fit_all(labelled, rows.name, names, label, flags.segments, options) if names else []
    outcomes += unread.items()
    if not by:
        outcomes.sort(key=lambda outcome: [table.names[i] for i in ys].index(outcome[0]))
    if several or isinstance(outcomes[0][1], Fit):  # a mistake is told in one line
        for note in [
            *table.notes,
            *choices,
            *(_rows_used(frame, needed, column, weights and table.names[weights[0]]) for column in values),
        ]:
            print(printable(note), file=sys.stderr)
    return outcomes


def _rows_used(frame: pd.DataFrame, needed: list[pd.Series], values: pd.Series, weights: Any) -> str:
    absent = frame[[column.name for column in [*needed, values]]].isna().any(axis=1)
    lines = frame.index[absent | (frame[weights] == 0) if weights else absent]
    used = f"{values.name}: used {len(frame) - len(lines)} of {len(frame)} rows"
    if lines.empty:
        return used
    listed = ", ".join(map(str, lines[:_MOST_LISTED]))
    if len(lines) > _MOST_LISTED:
        listed += f" and {len(lines) - _MOST_LISTED} more"
    cause = "a missing value or no weight" if weights else "a missing value"
    return f"{used}; dropped {len(lines)} with {cause}, at {'lines' if len(lines) > 1 else 'line'} {listed}"

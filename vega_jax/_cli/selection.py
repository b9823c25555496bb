"""The columns of a file that the flags name, and notes on what was read."""

import functools
import operator
import re
from argparse import Namespace
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from vega_jax._common import progress as bars
from vega_jax._files.reader import Table
from vega_jax._series.many.collection import SIZES

_MOST_LISTED = 10
_READING = ("decimal", "dayfirst", "missing", "encoding", "delimiter", "sheet", "elapsed")
_EXPLANATORY = ("covariates", "fixed_covariates")  # these may hold labels
_LABELLING = ("subject", "groups")


class Selection(NamedTuple):
    """A frame whose index is the file's lines, and which of its columns is what."""

    frame: pd.DataFrame
    x: str
    ys: list[str]  # in the order asked, with those that could not be read
    unread: dict[str, str]  # and why not
    by: str | None
    others: dict[str, Any]  # by flag: the names of columns, one number for every row, or None
    breaks: list[Any]  # the known ones, in x's type
    notes: list[str]


def select(flags: Namespace, other_flags: tuple[str, ...], progress: bool) -> Selection:
    """Read the file. Besides --x, --y and --by, these other flags name columns."""
    stage = functools.partial(bars.stage, progress)
    with stage("reading the file"):
        table = Table(flags.file, **{name: getattr(flags, name) for name in _READING})

    def find(columns: Any) -> list[int]:
        return [table.find(column) for column in ([columns] if isinstance(columns, str) else columns or [])]

    xs = find(flags.x)
    ys = list(dict.fromkeys(find(flags.y)))
    by = find(flags.by)
    typed = {flag: getattr(flags, flag) for flag in other_flags}
    numeric = {flag: typed[flag] for flag in SIZES if _is_a_number(table, typed.get(flag))}
    others = {flag: find(given) for flag, given in typed.items() if flag not in numeric}
    extra = list(dict.fromkeys(i for columns in others.values() for i in columns))
    x = xs[0] if xs else None
    choices = []
    if not xs or not ys:
        x, y = table.obvious([*ys, *by, *extra, *_further_columns(table, numeric.values())], x)
        if not ys and y is None:
            raise ValueError(
                f"no column of numbers is left for y among {', '.join(map(repr, table.names))}; name one with --y"
            )
        ys = ys or [y]  # type: ignore[list-item]
        choices = [
            f"x is {'the row number' if x is None else repr(table.names[x])} and y is {table.names[ys[0]]!r}; "
            "choose others with --x and --y"
        ]
    for_all = {}
    for flag, text in numeric.items():
        position = int(text) - 1 if text.isdecimal() and 0 < int(text) <= len(table.names) else None
        if position is None or position in (x, *ys, *by) or table.kind(position) != "number":
            for_all[flag] = float(text)
            choices.append(f"took --{flag} {text} as that number for every row")
        else:
            others[flag] = [position]
            extra = list(dict.fromkeys([*extra, position]))
            choices.append(
                f"took --{flag} {text} as column {text}, {table.names[position]!r}; for the number, write {text}.0"
            )
    if x in ys or (by and by[0] in (x, *ys)):
        raise ValueError("--x, --y and --by must be different columns")
    if any(i in ys for flag in ("time", *_LABELLING) for i in others.get(flag, ())):
        raise ValueError("--subject, --time and --groups cannot name the column of --y")
    with stage("reading x"):
        rows = (
            pd.Series(np.arange(1, len(table.lines) + 1), table.lines, name="row number")
            if x is None
            else table.axis(x)
        )

    def explanatory(i: int) -> pd.Series:
        if i in others.get("time", ()):
            return table.axis(i)
        if any(i in others.get(flag, ()) for flag in _LABELLING):
            return table.labels(i).astype("category")
        numeric = any(i in columns for flag, columns in others.items() if flag not in _EXPLANATORY)
        return table.labels(i).astype("category") if table.kind(i) == "text" and not numeric else table.numbers(i)

    needed = [rows, *(explanatory(i) for i in extra if i != x), *map(table.labels, by)]
    values, unread = [], {}
    for i in ys:
        try:
            values.append(table.numbers(i))
        except ValueError as error:
            if len(ys) == 1 or "ambiguous" in str(error):
                raise
            unread[table.names[i]] = str(error)
    frame = pd.DataFrame({column.name: column for column in [*needed, *values]})
    named = {flag: [table.names[i] for i in columns] or None for flag, columns in others.items()}
    notes = [*table.notes, *choices, *(_rows_used(frame, needed, column, named) for column in values)]
    breaks = table.places("--breaks", getattr(flags, "breaks", []), x, rows)
    label = table.names[by[0]] if by else None
    labelled = frame.dropna(subset=[label]) if by else frame
    return Selection(labelled, rows.name, [table.names[i] for i in ys], unread, label, named | for_all, breaks, notes)


def _is_a_number(table: Table, text: str | None) -> bool:
    """Whether a flag's value is one, and is not the name of a column."""
    return (
        text is not None and text not in table.names and re.fullmatch(r"\d+(\.\d*)?(e\+?\d+)?|\.\d+", text) is not None
    )


def _further_columns(table: Table, texts: Iterable[str]) -> list[int]:
    """The columns at these positions, where that leaves two others of numbers or dates for x and y."""
    usable = [i for i in range(len(table.names)) if table.kind(i) != "text"] if texts else []
    return [int(text) - 1 for text in texts if text.isdecimal() and int(text) - 1 in usable[1:] and len(usable) > 2]


def _rows_used(frame: pd.DataFrame, needed: list[pd.Series], values: pd.Series, named: dict[str, Any]) -> str:
    absent = frame[[column.name for column in [*needed, values]]].isna().any(axis=1)
    empty = {flag: frame[named[flag][0]] == 0 for flag in ("weights", *SIZES) if named.get(flag)}
    lines = frame.index[functools.reduce(operator.or_, empty.values(), absent)]
    used = f"{values.name}: used {len(frame) - len(lines)} of {len(frame)} rows"
    if lines.empty:
        return used
    listed = ", ".join(map(str, lines[:_MOST_LISTED]))
    if len(lines) > _MOST_LISTED:
        listed += f" and {len(lines) - _MOST_LISTED} more"
    cause = " or no ".join(["a missing value", *empty]).replace("weights", "weight")
    return f"{used}; dropped {len(lines)} with {cause}, at {'lines' if len(lines) > 1 else 'line'} {listed}"

"""What the rows are: whose they are, when they were observed, and which group they belong to."""

import dataclasses
import numbers
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from vega_jax._series.axis import Axis, axis_of
from vega_jax._series.columns import Vector, name_of, one_column, refuse_rows
from vega_jax._series.containers import as_pandas

Rows = Bool[np.ndarray, " n"] | Int[np.ndarray, " rows"]

_MOST_LISTED = 12


class Labels(NamedTuple):
    """A column of them."""

    name: str
    levels: tuple[Any, ...]  # text, numbers or truth values
    codes: Int[np.ndarray, " n"]

    def code_of(self, option: str, label: Any) -> int:
        """By value; or else by text, which is all that a command line has."""
        for same in (lambda level: level == _plain(label), lambda level: str(level) == str(_plain(label))):
            if found := [code for code, level in enumerate(self.levels) if same(level)]:
                return found[0]
        listed = ", ".join(map(repr, self.levels[:_MOST_LISTED])) + ", ..." * (len(self.levels) > _MOST_LISTED)
        raise ValueError(f"{option} names no group: {_plain(label)!r}; the groups are {listed}")


class Times(NamedTuple):
    """The order in which noise is correlated."""

    axis: Axis
    values: Vector


@dataclasses.dataclass(frozen=True, eq=False)
class Structure:
    """By default, rows are one series in the order of x."""

    subjects: Labels | None = None
    groups: Labels | None = None
    control: int | None = None  # a group's code
    time: Times | None = None
    unordered: bool = False  # whether the rows have no time at all

    @property
    def is_plain(self) -> bool:
        return not (self.subjects or self.groups or self.time or self.unordered)

    def taken(self, rows: Rows) -> "Structure":
        """That of some rows."""
        subjects, groups = (own and own._replace(codes=own.codes[rows]) for own in (self.subjects, self.groups))
        time = self.time and self.time._replace(values=self.time.values[rows])
        return dataclasses.replace(self, subjects=subjects, groups=groups, time=time)

    def codes_of(self, groups: Any, n: int) -> Int[np.ndarray, " n"]:
        """The groups of n new rows, from one label or from a label for each. Without groups, all are 0."""
        if self.groups is None:
            if groups is not None:
                raise ValueError("the fit has no groups; leave them out")
            return np.zeros(n, int)
        if groups is None:
            raise ValueError(
                f"the fit needs groups= with one label, such as {self.groups.levels[0]!r}, or one for each x"
            )
        given = _labels_of("groups", [groups] * n if np.ndim(groups) == 0 else groups, n, np.arange(n))
        return np.array([self.groups.code_of("groups", level) for level in given.levels], int)[given.codes]


def structure_of(
    subject: Any, time: Any, groups: Any, control: Any, n: int, rows: Int[np.ndarray, " rows"]
) -> Structure:
    """Check the user's labels of n rows, of which these are used."""
    subjects = None if subject is None else _labels_of("subject", subject, n, rows)
    members = None if groups is None else _labels_of("groups", groups, n, rows)
    for option, own in (("subject", subjects), ("groups", members)):
        if own and len(own.levels) < 2:
            raise ValueError(f"{option} has only one label, {own.levels[0]!r}; it needs two or more, so leave it out")
    if subjects and members:
        _check_subjects_of_each(subjects, members)
    code = members.code_of("control", control) if members and control is not None else None
    unordered = time is False or time is np.False_
    return Structure(subjects, members, code, None if time is None or unordered else _times(time, n, rows), unordered)


def by_group(
    covariates: Float[np.ndarray, "c n"], fixed: Float[np.ndarray, "f n"], codes: Int[np.ndarray, " n"], groups: int
) -> tuple[Float[np.ndarray, "columns n"], Float[np.ndarray, "columns n"]]:
    """These columns, and what each group after the first adds to them. The covariates start with its indicator."""
    indicators = 1.0 * (codes == np.arange(1, groups)[:, None])
    added = ((indicators[:, None] * own).reshape(-1, len(codes)) for own in (covariates, fixed))
    return np.concatenate([indicators, covariates, next(added)]), np.concatenate([fixed, next(added)])


def _column(option: str, values: Any, n: int) -> Any:
    values = as_pandas(values)
    if np.ndim(values) == 0:
        also = ", or False if the rows have no order" if option == "time" else ""
        raise ValueError(f"{option} must be a column with a value for each row{also}, not {values!r}")
    if (length := len(one_column(option, values))) != n:
        raise ValueError(f"{option} has {length} values, and there are {n} rows; give them equal lengths")
    return values.iloc[:, 0] if isinstance(values, pd.DataFrame) else values


def _labels_of(option: str, values: Any, n: int, rows: Int[np.ndarray, " rows"]) -> Labels:
    """In a categorical column's own order, and otherwise sorted."""
    values = _column(option, values, n)
    column = pd.Series(np.ravel(values) if np.ndim(values) > 1 else values)
    missing = column.isna().to_numpy() & np.isin(np.arange(n), rows)
    refuse_rows(missing, values, f"{option} has a missing label", "give it one, or drop that row")
    codes, levels = pd.factorize(column.iloc[rows], sort=True)
    plain = tuple(map(_plain, levels))
    if (alike := pd.Index(map(str, plain)).duplicated()).any():
        raise ValueError(f"{option} holds {plain[alike.argmax()]} both as text and as a value; use .astype(str)")
    return Labels(name_of(values, option.removesuffix("s")), plain, codes)


def _plain(label: Any) -> Any:
    """As JSON can hold it."""
    if isinstance(label, bool | np.bool_):
        return bool(label)
    if isinstance(label, numbers.Real) and np.isfinite(float(label)):
        return int(label) if label % 1 == 0 else float(label)  # type: ignore[call-overload]
    return str(label)


def _times(time: Any, n: int, rows: Int[np.ndarray, " rows"]) -> Times:
    time = _column("time", time, n)
    try:
        axis, values = axis_of(time)
    except ValueError as error:
        raise ValueError(f"time must hold numbers, dates or durations, as x may: {error}") from None
    missing = np.isnan(values) & np.isin(np.arange(n), rows)
    refuse_rows(missing, time, "time is missing", "give it a value, or drop that row")
    if not np.ptp(values[rows]):
        raise ValueError("time has only one distinct value; if the rows have no order, give time=False")
    return Times(dataclasses.replace(axis, name=name_of(time, "time")), values[rows])


def _check_subjects_of_each(subjects: Labels, groups: Labels) -> None:
    for code, level in enumerate(groups.levels):
        if not np.ptp(subjects.codes[groups.codes == code]):
            raise ValueError(
                f"group {level!r} has only one subject, which cannot show how subjects differ; "
                "if each group is one series, leave subject out"
            )

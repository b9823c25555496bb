"""Columns of elapsed time, or of clock times with no date. A column's index holds its line numbers."""

import datetime
import re

import numpy as np
import pandas as pd

FORMS = ("mm:ss", "hh:mm")  # what 16:02 may mean

_DURATION = re.compile(
    r"(?:(?P<days>-?\d+) days?,? \+?)?(?P<minus>[-−])?(?P<first>\d+):(?P<second>[0-5]\d)(?::(?P<third>[0-5]\d))?"
    r"(?:[.,](?P<fraction>\d+))?\s*(?:(?P<half>[ap])\.?m\.?)?",
    re.IGNORECASE,
)
_HINTS = {
    "mm:ss": re.compile(r"(?i)(?<![a-z:])(mm?:ss?|min(ute)?s?)(?![a-z])"),
    "hh:mm": re.compile(r"(?i)(?<![a-z])(hh?:m(m|in)?|h|hrs?|hours?|clock|time of day)(?![a-z:])"),
}
_HOUR, _DAY = 3600, 86_400
_OUT_OF_ORDER = 0.2  # of the rows of a record, at most
_LONGEST = 9e9  # seconds, which 64 bits of nanoseconds can hold


def is_duration(cell: object) -> bool:
    """Whether a cell is a workbook's time or duration, or is spelt like one."""
    if isinstance(cell, str):
        return _DURATION.fullmatch(cell) is not None
    return isinstance(cell, datetime.time | datetime.timedelta)


def form_in(heading: str) -> str | None:
    """The one of `FORMS` that a column's name or unit shows, if any."""
    shown = [form for form, hint in _HINTS.items() if hint.search(heading)]
    return shown[0] if len(shown) == 1 else None


def parse(name: str, texts: pd.Series, form: str | None) -> tuple[pd.Series, str | None]:
    """The seconds in a column without missing cells, and the form of those that have two parts."""
    which, distinct = pd.factorize(texts)
    matches = [_DURATION.fullmatch(text) for text in distinct]
    found = [match for match in matches if match and (not match["half"] or int(match["first"]) <= 12)]
    readings = {own: np.array([_seconds(match, own) for match in found]) for own in FORMS}
    if len(found) < len(matches) or abs(readings["hh:mm"]).max(initial=0) > _LONGEST:
        usable = [match.string for match, seconds in zip(found, readings["hh:mm"]) if abs(seconds) <= _LONGEST]
        line = texts.isin(usable).idxmin()
        raise ValueError(
            f"line {line}: {texts[line]!r} in column {name!r} is not an elapsed time; correct it, "
            f"or use --missing {texts[line]!r} if it means no value"
        )
    columns = {own: pd.Series(seconds[which], texts.index, float) for own, seconds in readings.items()}
    differ = columns["mm:ss"] != columns["hh:mm"]
    if not differ.any():
        return columns["mm:ss"], form
    in_order = [own for own in FORMS if columns[own].is_monotonic_increasing]
    if form is None and any(match["fraction"] and not match["third"] for match in found):
        form = "mm:ss"
    elif form is None and len(in_order) == 1:  # as where 59:58 is followed by 1:00:01
        form = in_order[0]
    elif form is None:
        line = differ.idxmax()
        raise ValueError(
            f"line {line}: {texts[line]!r} in column {name!r} is ambiguous: it may be minutes and seconds, or hours "
            "and minutes; use --elapsed mm:ss or --elapsed hh:mm"
        )
    return columns[form], form


def period_of(form: str | None) -> int:
    """The seconds after which a clock of this form starts again."""
    return _HOUR if form == "mm:ss" else _DAY


def unwound(name: str, seconds: pd.Series, form: str | None, notes: list[str]) -> pd.Series:
    """Times of a clock that goes round in mid-record, as at midnight, counted on from the pause before the record."""
    period = period_of(form)
    steps = seconds.diff()
    shortest = (steps + period / 2) % period - period / 2  # way round the clock
    forwards = (shortest > 0).sum() >= (shortest < 0).sum()
    against = -steps if forwards else steps
    turns = against > period / 2
    in_order = (against > 0).sum() <= 1 + _OUT_OF_ORDER * len(steps)
    if not turns.any() or not in_order or not seconds.between(0, period).all():
        return seconds
    times = np.unique(seconds)
    restart = f"the clock in {name!r} starts again at line {turns.idxmax()}"
    pause = np.diff(times).argmax()
    from_the_least = times[0] == seconds.iloc[0 if forwards else -1]  # as elapsed time is, for each subject anew
    if from_the_least or times[pause + 1] - times[pause] <= 2 * (period + times[0] - times[-1]):
        notes.append(f"{restart}; if that is another day, give dates as x")
        return seconds
    notes.append(f"{restart}; counted on from there")
    return seconds + period * (seconds <= times[pause])


def _seconds(match: re.Match[str], form: str) -> float:
    first, second = int(match["first"]), int(match["second"])
    fraction = float(f"0.{match['fraction'] or 0}")
    if match["half"]:
        first = first % 12 + (12 if match["half"].lower() == "p" else 0)
    if match["third"]:
        seconds = _HOUR * first + 60 * second + int(match["third"]) + fraction
    else:
        seconds = (60 * first + second + fraction) * (60 if form == "hh:mm" or match["half"] or match["days"] else 1)
    return _DAY * int(match["days"] or 0) + (-seconds if match["minus"] else seconds)

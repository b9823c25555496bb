"""Columns of dates as people write them. A column's index holds its line numbers."""

import datetime
import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from vega_jax._series.calendars import on_own_calendar

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_CLOCK_START = re.compile(r",?[ Tt]+\d{1,2}:\d\d")
_CLOCK = rf"(?:{_CLOCK_START.pattern}.*)?"
_WEEKDAY = r"(?:[a-z]{3,9},? )?"
_DAY = r"(?P<d>\d\d?)(?:st|nd|rd|th|\.)?"
_YEAR = r"(?P<y>\d{4}|\d\d)"
_FORMS = {
    "year first": rf"(?P<y>\d{{4}})[-/.年] ?(?P<m>\d\d?)[-/.月] ?(?P<d>\d\d?)[.日]?{_CLOCK}",
    "year last": rf"(?P<a>\d\d?)(?P<mark>[-/.]) ?(?P<b>\d\d?)(?P=mark) ?(?P<y>\d{{4}}|\d\d){_CLOCK}",
    "month": r"(?P<y>\d{4})(?:[-/]|[- ]?M)(?P<m>\d\d?)",
    "month first": r"(?P<m>\d\d?)[-/](?P<y>\d{4})",
    "quarter": r"(?P<y>\d{4})[-/: ]?Q(?P<q>[1-4])",
    "quarter first": r"Q(?P<q>[1-4])[-/ ]?(?P<y>\d{4})",
    "week": r"(?P<y>\d{4})-?W(?P<w>\d\d)",
    "day and name": rf"{_WEEKDAY}{_DAY}[-/ ]?(?P<name>{_MONTH})[-/, ]*{_YEAR}{_CLOCK}",
    "name and day": rf"{_WEEKDAY}(?P<name>{_MONTH})[-/ ]{_DAY}[-/, ]+{_YEAR}{_CLOCK}",
    "name": rf"(?P<name>{_MONTH})[-/, ]*{_YEAR}",
    "year and name": rf"(?P<y>\d{{4}})[-/ ](?P<name>{_MONTH})(?:[-/ ](?P<d>\d\d?))?",
}
_PATTERNS = [re.compile(form, re.IGNORECASE) for form in _FORMS.values()]
_RANGE = re.compile(r"(?P<start>\d\d?:\d\d(?::\d\d)?)(?P<dash> ?[-–] ?| to )(?P<end>\d\d?:\d\d(?::\d\d)?)")
_TIME = re.compile(
    r"(?P<hours>\d\d?):(?P<minutes>\d\d)(?::(?P<seconds>\d\d)(?:[.,](?P<fraction>\d+))?)?\s*(?:(?P<half>[ap])\.?m\.?)?"
    r"\s*(?P<zone>[a-z]{1,5})?\s*(?:(?P<sign>[-+])(?P<oh>\d\d?)(?::?(?P<om>\d\d)(?::(?P<os>\d\d))?)?)?"
    r"(?:\s*\((?P<bracketed>[a-z]{3,4})\)|\s*\(.*\)|\[.*\]|\s[a-z]{2,5})?",
    re.IGNORECASE,
)
# Hours from UTC, for the abbreviations that tell summer from winter. Others, such as IST, mean several zones.
_ZONES = (
    {"GMT": 0, "UTC": 0, "Z": 0, "BST": 1, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2}
    | {"EET": 2, "EEST": 3, "NST": -3.5, "NDT": -2.5, "AST": -4, "ADT": -3, "EST": -5, "EDT": -4, "CST": -6, "CDT": -5}
    | {"MST": -7, "MDT": -6, "PST": -8, "PDT": -7, "AKST": -9, "AKDT": -8, "HST": -10, "HDT": -9}
    | {"ACST": 9.5, "ACDT": 10.5, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13}
)
_LARGEST_OFFSET = datetime.timedelta(hours=16)
_NAMES = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905


def _match(text: str) -> re.Match[str] | None:
    return next(filter(None, (pattern.fullmatch(text) for pattern in _PATTERNS)), None)


def is_date(text: str) -> bool:
    """Whether the text is spelt like a date, a month or a quarter."""
    return _match(text) is not None


def order_in(texts: pd.Series, dates: pd.Series) -> bool | None:
    """Whether the day came before the month in texts that were read as these dates; None if none shows it."""
    for text, date in zip(texts, dates):
        if (match := _match(text)) and (fields := match.groupdict()).get("a") and date.day != date.month:
            return int(fields["a"]) == date.day
    return None


def parse(name: str, texts: pd.Series, dayfirst: bool | None, notes: list[str], zoned: bool = False) -> pd.Series:
    """The dates in a column without missing cells. A month or a quarter becomes its first day.

    A zone's name counts if the column has several, or the dates are to be set beside others that are `zoned`.
    """

    def refuse(line: int, why: str = "") -> ValueError:
        why = why or f"is not a date; correct it, or use --missing {texts[line]!r} if it means no value"
        return ValueError(f"line {line}: {texts[line]!r} in column {name!r} {why}")

    cells = texts.tolist()
    ends = [found.start() if found else None for found in map(_CLOCK_START.search, cells)]
    # Each day is read once, however many times it has.
    which, _ = pd.factorize(
        np.array([cell if end is None else cell[:end] + "\n" for cell, end in zip(cells, ends)], object)
    )
    days = _days(name, texts.iloc[np.unique(which, return_index=True)[1]], dayfirst, refuse, notes)
    days = pd.Series(days.to_numpy()[which], texts.index)
    clocks = pd.Series(
        [cell[end:].lstrip(", Tt") if end else "" for cell, end in zip(cells, ends)], texts.index, object
    )
    return _with_clocks(name, days, clocks, refuse, notes, zoned) if any(ends) else days


def _days(
    name: str, texts: pd.Series, dayfirst: bool | None, refuse: Callable[..., ValueError], notes: list[str]
) -> pd.Series:
    matches = texts.map(_match)
    if matches.isna().any():
        raise refuse(matches.isna().idxmax())
    fields = pd.DataFrame([match.groupdict() for match in matches], texts.index, [*"ymdabqw", "name", "mark"], object)
    y, m, d, a, b, quarter, week = (pd.to_numeric(fields[letter]) for letter in "ymdabqw")
    named = fields["name"].map(lambda word: _NAMES.index(word[:3].lower()) + 1, na_action="ignore")
    m, d = m.fillna(pd.to_numeric(named)).fillna(3 * quarter - 2), d.fillna(1)
    short = (y < 100).any()
    readings = {
        first: _assemble(_in_century(y), m.fillna(b if first else a), d.where(a.isna(), a if first else b))
        for first in (True, False)
    }
    if short and a.notna().all() and dayfirst is None:
        other = _assemble(_in_century(a), b, y)
        if _in_order(other) and not any(map(_in_order, readings.values())):
            readings = {True: other, False: other}
    if dayfirst is None:
        valid = [first for first, dates in readings.items() if dates.notna().all()]
        differ = readings[True] != readings[False]
        if len(valid) == 2 and differ.any() and not (fields["mark"] == ".").all():
            raise refuse(
                differ.idxmax(), "is ambiguous: the day or the month may come first; use --day-first or --month-first"
            )
        dayfirst = max(readings, key=lambda first: readings[first].notna().sum())
    dates = readings[dayfirst]
    if week.notna().any():
        dates = dates.fillna(
            pd.to_datetime(fields["y"] + "-" + fields["w"].fillna("") + "-1", format="%G-%V-%u", errors="coerce")
        )
    if dates.isna().any():
        raise refuse(dates.isna().idxmax())
    if short:
        if y.nunique() == 100:
            raise refuse(texts.index[0], "has a two-digit year, and the dates span a century; write years in full")
        notes.append(f"read the two-digit years in {name!r} as {dates.min().year} to {dates.max().year}")
    return dates


def _with_clocks(
    name: str, days: pd.Series, clocks: pd.Series, refuse: Callable[..., ValueError], notes: list[str], zoned: bool
) -> pd.Series:
    """Days and their times, on the file's own calendar."""
    distinct = clocks.unique()
    if _are_ranges([clock for clock in distinct if clock]):
        notes.append(f"read the ranges of time in {name!r} as their starts")
        clocks = clocks.map(lambda clock: _RANGE.sub(r"\g<start>", clock))
    which, distinct = pd.factorize(clocks)
    parsed = [_clock(clock) for clock in distinct]
    if bad := [clock for clock, found in zip(distinct, parsed) if found is None]:
        raise refuse(clocks.isin(bad).idxmax())
    nanoseconds = np.array([found[0] for found in parsed if found], np.int64)[which]
    given = [found[1] for found in parsed if found]
    names = {own for own in given if isinstance(own, str)}
    several = bool(names) and (zoned or len(set(given) - {None}) > 1)
    named = {own: datetime.timedelta(hours=_ZONES[own]) for own in names if several and names <= _ZONES.keys()}
    offsets = np.array([named.get(own) if isinstance(own, str) else own for own in given], object)[which].tolist()
    fine = (nanoseconds % 1000).any() and days.dt.year.between(1678, 2261).all()
    local = days.to_numpy() + (nanoseconds.astype("m8[ns]") if fine else (nanoseconds // 1000).astype("m8[us]"))
    if several and not named:
        zones = pd.Series(np.array(list(map(str, given)))[which], days.index).iloc[np.argsort(local, kind="stable")]
        clashes = (zones != zones.shift())[1:] & (np.diff(np.sort(local)) < np.timedelta64(1, "h"))
        if zoned or clashes.any():
            raise refuse(
                days.index[0] if zoned else clashes.idxmax(),
                "has a zone whose offset is not known; write offsets, such as +01:00",
            )
        notes.append(f"the times in {name!r} name several zones; read them as the clock showed them")
    stamps = on_own_calendar(pd.DatetimeIndex(local), offsets)
    if len(set(offsets)) > 1:
        kept = "as the clock showed them" if stamps.tz is None else f"in the zone {stamps.tz}"
        notes.append(f"the times in {name!r} have several offsets; read them {kept}")
    return pd.Series(stamps, days.index)


def _are_ranges(clocks: list[str]) -> bool:
    """Whether 10:00-11:00 is an hour, and no time in Samoa. Offsets stay still, or nearly, while the time moves."""
    matches = [_RANGE.fullmatch(clock) for clock in clocks]
    spans = [(match["start"].zfill(5), match["end"].zfill(5), match["dash"]) for match in matches if match]
    if len(spans) < len(clocks) or any(start.count(":") != end.count(":") for start, end, _ in spans):
        return False
    return len({end for _, end, _ in spans}) > 2 or all(end > start or dash != "-" for start, end, dash in spans)


def _clock(text: str) -> tuple[int, datetime.timedelta | str | None] | None:
    """Nanoseconds since midnight, and any offset from UTC or else name of a zone; None if it is no time of day."""
    if not (match := _TIME.fullmatch(text or "0:00")):
        return None
    hours, minutes, seconds = (int(match[part] or 0) for part in ("hours", "minutes", "seconds"))
    if match["half"]:
        if hours > 12:
            return None
        hours = hours % 12 + (12 if match["half"].lower() == "p" else 0)
    if minutes > 59 or seconds > 59 or (hours, minutes, seconds) > (24, 0, 0):
        return None
    time = (3600 * hours + 60 * minutes + seconds) * 10**9 + int((match["fraction"] or "")[:9].ljust(9, "0"))
    if not match["sign"]:
        zone = (match["zone"] or match["bracketed"] or "").upper()
        return time, datetime.timedelta(0) if zone in ("Z", "UTC", "GMT") and match["zone"] else zone or None
    offset = datetime.timedelta(hours=int(match["oh"]), minutes=int(match["om"] or 0), seconds=int(match["os"] or 0))
    return (time, -offset if match["sign"] == "-" else offset) if offset < _LARGEST_OFFSET else None


def from_digits(name: str, values: pd.Series) -> pd.Series | None:
    """Whole numbers such as 20240131 or 202401 as dates, if they all are, and the name or the steps say so."""
    present = values.dropna()
    if present.empty or (present % 1).any():
        return None
    full = present * 100 + 1 if present.max() < 1e6 else present
    if not full.between(1700_00_00, 2200_00_00).all():
        return None
    dates = _assemble(full // 10_000, full // 100 % 100, full % 100)
    named = re.search(r"(?i)dat|day|month|time|period|yyyy", name) is not None
    return dates.reindex(values.index) if dates.notna().all() and (named or present.nunique() >= 12) else None


def _assemble(year: pd.Series, month: pd.Series, day: pd.Series) -> pd.Series:
    """Dates, with NaT where there is no such day."""
    valid = month.between(1, 12) & day.between(1, 31)
    months = (12 * (year - 1970) + month - 1).where(valid, 0).to_numpy(np.int64).astype("M8[M]")
    days = months.astype("M8[D]") + (day - 1).where(valid, 0).to_numpy(np.int64).astype("m8[D]")
    return pd.Series(days.astype("M8[us]"), year.index).where(valid & (days.astype("M8[M]") == months))


def _in_century(years: pd.Series) -> pd.Series:
    """Two-digit years as the shortest run that holds them all and ends within 15 years from now."""
    short = np.unique(years[years < 100])
    if not short.size:
        return years
    last = short[np.diff(short, append=short[0] + 100).argmax()]
    horizon = datetime.date.today().year + 15
    return years.where(years >= 100, horizon - (horizon - last) % 100 - (last - years) % 100)


def _in_order(dates: pd.Series) -> bool:
    return bool(dates.notna().all() and (dates.is_monotonic_increasing or dates.is_monotonic_decreasing))

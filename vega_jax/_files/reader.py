"""`read_table`: a file as people save it, as typed columns."""

import contextlib
import datetime
import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from vega_jax._files import dates, durations, layout, numerals, records, source, workbook

_DELIMITERS = {"tab": "\t", r"\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_TIME_NAMES = re.compile(
    r"(?i)(.*\b)?(x|t|date|datum|time|timestamp|year|jahr|quarter|month|week|day|period|ds)(\b.*)?"
)
_DATE_NAMES = re.compile(r"(?i)dat[eu]|fecha|(^|[\W_])(day|week|month|quarter|period|time(stamp)?|when|ds)($|[\W_])")
_SERIAL_DAYS = 10_000, 80_000  # a spreadsheet's counts for 1927 to 2119
_UNUSUAL_SPACE = re.compile("[\u00a0\u2000-\u200a\u202f\u205f\u3000]")
_INVISIBLE = re.compile("[\u00ad\u200b\u200e\u200f\u2060\ufeff]")
_MOST_LISTED = 60
_SENTINELS = (-9.99, -99, -99.9, -99.99, -999, -999.9, -999.99, -9999, -99999)


class Table:
    """A file's table. Columns are converted on demand, so that one nobody uses cannot stop the reading."""

    def __init__(
        self,
        file: Any,
        *,
        decimal: str | None = None,
        dayfirst: bool | None = None,
        missing: Sequence[str | float] = (),
        encoding: str | None = None,
        delimiter: str | None = None,
        sheet: str | int | None = None,
        elapsed: str | None = None,
    ) -> None:
        delimiter = _DELIMITERS.get(delimiter or "", delimiter)
        if decimal not in (None, ".", ","):
            raise ValueError(f"--decimal must be . or , and not {decimal!r}")
        if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n' or not delimiter.isascii()):
            raise ValueError(f"--delimiter must be one character, or tab or space, not {delimiter!r}")
        if elapsed not in (None, *durations.FORMS):
            raise ValueError(f"--elapsed must be mm:ss or hh:mm, not {elapsed!r}")
        self.notes: list[str] = []
        self._decimal, self._dayfirst, self._elapsed = decimal, dayfirst, elapsed
        self._missing = [
            str(marker).strip() for marker in ([missing] if isinstance(missing, str | int | float) else missing)
        ]
        data = source.read_bytes(file)
        if workbook.is_workbook(data):
            self._layout = layout.find_table(workbook.read(data, sheet, self.notes), "", self.notes, [])
        else:
            self._layout = layout.from_text(source.decode(data, encoding, self.notes), delimiter, self.notes)
        self.names, self.lines = self._layout.names, self._layout.cells.index
        self._sample = [self._present(column) for _, column in layout.sample(self._layout.cells).items()]
        possible = [numerals.marks(_texts(column).tolist()) for column in self._sample]
        shown = {mark for marks in possible if len(marks) == 1 for mark in marks}
        self._hint = shown.pop() if len(shown) == 1 else None

    def find(self, column: str | int) -> int:
        """The index of a column, given by name or by position from 1."""
        wanted = _folded(str(column))
        aliases = self._layout.aliases
        exact = [i for i, name in enumerate(self.names) if name == column]
        named = exact or [i for i, name in enumerate(self.names) if wanted in map(_folded, [name, *aliases[i]])]
        if wanted.isdecimal() and 1 <= int(wanted) <= len(self.names) and (isinstance(column, int) or not named):
            return int(wanted) - 1
        self._trust_header()
        if len(named) > 1:
            raise ValueError(
                f"columns {' and '.join(str(i + 1) for i in named)} are both called {column!r}; give a position instead"
            )
        if not named:
            listed = ", ".join(f"{i} {name!r}" for i, name in enumerate(self.names[:_MOST_LISTED], 1))
            listed += ", ..." if len(self.names) > _MOST_LISTED else ""
            raise ValueError(f"there is no column {column!r}; the columns are {listed}")
        return named[0]

    def kind(self, index: int) -> str:
        """What most of a column's cells are: "date", "duration", "number" or "text"."""
        cells = self._sample[index] if len(self._sample[index]) else self._present(self._layout.cells[index])
        dated = sum(dates.is_date(c) if isinstance(c, str) else isinstance(c, datetime.date) for c in cells)
        if dated > len(cells) / 2:
            return "date"
        if sum(map(durations.is_duration, cells)) > len(cells) / 2:
            return "duration"
        return "number" if sum(map(records.is_value, cells)) >= len(cells) / 2 else "text"

    def labels(self, index: int) -> pd.Series:
        """A column as text. NA is a label like any other; only an empty cell is missing."""
        cells = self._cells(index).map(str)
        texts = cells.map({text: _as_it_looks(text) for text in cells.unique()})
        return texts.where(texts != "").rename(self.names[index])

    def numbers(self, index: int) -> pd.Series:
        """A column as floats; durations as their seconds."""
        name = self.names[index]
        cells = self._present(self._cells(index))
        if self.kind(index) == "duration":
            self.notes.append(f"read the durations in {name!r} as seconds")
            return self._seconds(index)[0].reindex(self.lines).rename(name)
        texts = _as_text(cells[np.array([not isinstance(cell, int | float) for cell in cells.tolist()], bool)])
        parsed = numerals.parse(name, texts, self._decimal, self._hint, self._layout.delimiter)
        values = pd.concat([parsed, cells.drop(texts.index).astype(float)]).reindex(self.lines).rename(name)
        numerals.check_percents(name, texts, values)
        markers = [
            float(m.replace(",", ".")) for m in self._missing if re.fullmatch(r"[+-]?\d+([.,]\d*)?([eE][+-]?\d+)?", m)
        ]
        values = values.mask(values.isin(markers))
        if (low := values.min()) in _SENTINELS and values[values > low].min() > low / 2:
            self.notes.append(f"{name!r} holds {low:g}, taken as a number; if it means no value, use --missing {low:g}")
        if _DATE_NAMES.search(name) and values.notna().any() and values.dropna().between(*_SERIAL_DAYS).all():
            self.notes.append(
                f"{name!r} was read as numbers; if it holds a spreadsheet's day counts, format it as dates"
            )
        return values

    def axis(self, index: int) -> pd.Series:
        """A column as dates or durations where it holds them, and otherwise as floats."""
        name = self.names[index]
        if self.kind(index) == "duration":
            return (
                _as_durations(durations.unwound(name, *self._seconds(index), self.notes))
                .reindex(self.lines)
                .rename(name)
            )
        if self.kind(index) == "date":
            texts = _as_text(self._present(self._cells(index)))
            return dates.parse(name, texts, self._dayfirst, self.notes).reindex(self.lines).rename(name)
        values = self.numbers(index)
        if (compact := dates.from_digits(name, values)) is None:
            return values
        self.notes.append(f"read the digits in {name!r} as dates")
        return compact.rename(name)

    def places(self, flag: str, texts: list[str], index: int | None, x: pd.Series) -> list[Any]:
        """Places typed after a flag, read as if they were in the column that gave `x`."""
        return [self._place(flag, text.strip(), index, x) for text in texts]

    def _place(self, flag: str, text: str, index: int | None, x: pd.Series) -> Any:
        kind = {"M": "dates", "m": "elapsed times"}.get(x.dtype.kind, "numbers")
        one = pd.Series([text], dtype=object)
        try:
            if index is None or kind == "numbers":
                with contextlib.suppress(ValueError):
                    return float(text)
                return numerals.parse(flag, one, self._decimal, self._hint, self._layout.delimiter)[0]
            if kind == "elapsed times":
                form = self._seconds(index)[1]
                place = _as_durations(durations.parse(flag, one, form)[0])[0]
                later = place + pd.Timedelta(seconds=durations.period_of(form))
                return later if place < x.min() and later <= x.max() else place
            if text.isdecimal():  # a year, or digits such as 20240131
                return pd.to_datetime(text, format="%Y%m" if len(text) == 6 else "ISO8601")
            with contextlib.suppress(ValueError):
                return pd.to_datetime(text, format="ISO8601")
            written = _texts(self._sample[index])
            dayfirst = dates.order_in(written, x[written.index]) if self._dayfirst is None else self._dayfirst
            return dates.parse(flag, one, dayfirst, [], zoned=x.dt.tz is not None)[0]
        except ValueError as error:
            if "is ambiguous" in str(error):
                raise ValueError(f"{flag} {text} {str(error)[str(error).index('is ambiguous') :]}") from None
            raise ValueError(f"{flag} must be {kind}, as x is, not {text!r}") from None

    def obvious(self, taken: list[int], x: int | None) -> tuple[int | None, int | None]:
        """The likeliest x, unless it is given, and y, among the columns not taken. No x means row numbers."""
        self._trust_header()
        free = [
            i
            for i in range(len(self.names))
            if i not in (*taken, x) and len(self._sample[i]) and self.kind(i) != "text"
        ]
        if (
            len(free) > 2
            and free[0] == 0
            and not self._layout.aliases[0]
            and self._layout.aliases[1]
            and str(self._sample[0].iloc[0]) in "01"
        ):
            free.pop(0)  # an index that pandas or R wrote
        timely = [i for i in free if self.kind(i) == "date" or _TIME_NAMES.fullmatch(self.names[i].replace("_", " "))]
        clocks = [i for i in free if self.kind(i) == "duration"]
        free = [i for i in free if i not in clocks]
        timely = [i for i in timely if i not in clocks] or [i for i in clocks if i in timely or i == 0]
        if x is None and timely:
            x = max(timely, key=lambda i: (self.kind(i) == "date", self._sample[i].nunique()))
        elif x is None and len(free) > (not taken):
            x = free[0]
        values = [i for i in free if i != x and self.kind(i) == "number"]
        return x, min(values, key=lambda i: (i in timely, self.names[i].casefold() != "y"), default=None)

    def _cells(self, index: int) -> pd.Series:
        cells = self._layout.cells[index]
        if not self._layout.delimiter and (blank := cells.map(lambda cell: cell is workbook.UNCALCULATED)).any():
            raise ValueError(
                f"line {blank.idxmax()}: column {self.names[index]!r} has a formula with no stored value; "
                "open the workbook in a spreadsheet program and save it, which works them out"
            )
        return cells

    def _seconds(self, index: int) -> tuple[pd.Series, str | None]:
        form = self._elapsed or durations.form_in(" ".join(self._layout.aliases[index]))
        return durations.parse(self.names[index], _as_text(self._present(self._cells(index))), form)

    def _trust_header(self) -> None:
        if self._layout.doubt:
            raise ValueError(
                f"{self._layout.doubt}; correct the file, or give columns by position, such as --x 1 --y 2"
            )

    def _present(self, cells: pd.Series) -> pd.Series:
        # No marker of a missing value ends in a digit, unless the user named it.
        odd = {cell for cell in cells.tolist() if isinstance(cell, str) and not cell[-1:].isdigit()}
        return cells[~cells.isin([*filter(numerals.is_missing, odd), *self._missing])]


def _as_text(cells: pd.Series) -> pd.Series:
    return pd.Series(list(map(str, cells.tolist())), cells.index, object)


def _as_durations(seconds: pd.Series) -> pd.Series:
    return pd.Series(np.round(seconds.to_numpy() * 1e9).astype("m8[ns]"), seconds.index)


def _as_it_looks(label: str) -> str:
    """One spelling for labels that look alike: with ordinary spaces, composed accents, and nothing invisible."""
    return unicodedata.normalize("NFC", _INVISIBLE.sub("", _UNUSUAL_SPACE.sub(" ", label))).strip()


def _texts(cells: pd.Series) -> pd.Series:
    return cells[np.array([isinstance(cell, str) for cell in cells], bool)]


def _folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def read_table(
    file: Any,
    columns: Sequence[str | int] | None = None,
    *,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    missing: Sequence[str | float] = (),
    encoding: str | None = None,
    delimiter: str | None = None,
    sheet: str | int | None = None,
    elapsed: str | None = None,
) -> pd.DataFrame:
    """Read CSV, TSV, whitespace columns or xlsx as the command line does. Titles, comments and footers are skipped.

    Args:
        file: A path, an open file, or "-" for standard input.
        columns: Those to read, as names or as positions from 1. By default, all.
        decimal: "." or ",", where a number such as 1,234 could be read either way.
        dayfirst: Whether 01/02/2024 is in February, where no day is above 12.
        missing: Further words or numbers that mean no value, such as -999.
        encoding, delimiter: In place of what is detected.
        sheet: The name of a workbook's sheet. By default, the first visible one with a table.
        elapsed: "mm:ss" or "hh:mm": what a time such as 16:02 means.

    Returns:
        A DataFrame of floats, dates, durations and text. Its `attrs["notes"]` says what was skipped or assumed.

    Raises:
        ValueError: If the file cannot be read, holds no table, or is ambiguous. The message names the fix.

    Example:
        >>> vj.datasets.load_nile().to_csv("nile.csv", sep=";", index=False)
        >>> vj.read_table("nile.csv", ["Year", "Volume"]).head(2)
             year  volume
        0  1871.0  1120.0
        1  1872.0  1160.0
    """
    try:
        table = Table(
            file,
            decimal=decimal,
            dayfirst=dayfirst,
            missing=missing,
            encoding=encoding,
            delimiter=delimiter,
            sheet=sheet,
            elapsed=elapsed,
        )
        if columns is None:
            table._trust_header()
        wanted = (
            [columns]
            if isinstance(columns, str | int)
            else range(1, len(table.names) + 1)
            if columns is None
            else columns
        )
        chosen = [table.find(column) for column in wanted]
        dated = any(table.kind(i) == "date" for i in chosen)
        frame = pd.concat([_typed(table, i, dated, columns is not None) for i in chosen], axis=1).reset_index(drop=True)
    except ValueError as error:
        raise ValueError(_as_keywords(str(error))) from None
    frame.attrs["notes"] = [_as_keywords(note) for note in table.notes]
    return frame


def _typed(table: Table, index: int, beside_dates: bool, named: bool) -> pd.Series:
    """A column in the type that suits it. Clock times beside dates stay text, as do doubtful ones not asked for."""
    kind = table.kind(index)
    name = table.names[index]
    if kind == "text" or (kind == "duration" and beside_dates):
        return table.labels(index)
    if kind == "number" and index and not _TIME_NAMES.fullmatch(name):
        return table.numbers(index)
    try:
        return table.axis(index)
    except ValueError as error:
        if kind != "duration" or named:
            raise
        table.notes.append(f"kept {name!r} as text: {error}")
        return table.labels(index)


def _as_keywords(message: str) -> str:
    """A message about flags, for someone who passes keywords."""
    for flag, keyword in {
        "--decimal . or --decimal ,": 'decimal="." or decimal=","',
        "--day-first or --month-first": "dayfirst=True or dayfirst=False",
        "--elapsed mm:ss or --elapsed hh:mm": 'elapsed="mm:ss" or elapsed="hh:mm"',
        "--x 1 --y 2": "columns=[1, 2]",
    }.items():
        message = message.replace(flag, keyword)
    return re.sub(r"--(decimal|missing|encoding|delimiter|sheet|elapsed)( (?=['\d-]))?", r"\1=", message)

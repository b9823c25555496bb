"""One sheet of an .xlsx workbook, as rows of cells. Numbers and dates keep their types."""

import bisect
import datetime
import io
import itertools
import re
import warnings
import zipfile
from typing import Any

from vega_jax._files import numerals
from vega_jax._files.source import MOST_BYTES

MOST_CELLS = 20_000_000  # of the sheet that is read, counting empty ones left of a filled one

Rows = dict[int, list[Any]]  # by row number

_PEEK_ROWS, _PEEK_COLUMNS = 200, 50
_TABLE_ROWS, _TABLE_COLUMNS = 5, 2
_FAR = 256  # empty columns, beyond which cells belong to no table
_EPOCH, _FALSE_LEAP_DAY = datetime.datetime(1899, 12, 31), datetime.datetime(1900, 2, 28)
_ERRORS = frozenset(("#NULL!", "#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#N/A"))
_MERGED = re.compile(rb"<(?:\w+:)?mergeCell\s+ref=[\"']([A-Z]+\d+:[A-Z]+\d+)")
_FORMULA = re.compile(  # a cell's attributes, and its stored value
    rb"<(?:\w+:)?c\s([^>]*)>\s*<(?:\w+:)?f\b(?:[^>]*/>|[^<]*</(?:\w+:)?f>)\s*(?:<(?:\w+:)?v\s*>([^<]*))?"
)
_PERCENT = re.compile(r"'?[-+−–]?(\d+([.,]\d*)?|[.,]\d+)\s*%")

UNCALCULATED = object()  # a cell with a formula and no stored value


class _Refused(ValueError):
    """A fault that has its own message."""


def is_workbook(data: bytes) -> bool:
    """Whether the bytes are a zip archive, as an .xlsx file is."""
    return data.startswith(b"PK\x03\x04")


def read(data: bytes, name: str | int | None, notes: list[str]) -> Rows:
    """The rows of the named sheet, or of the first visible one with a table. No other is read whole."""
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(member.file_size for member in archive.infolist()) > MOST_BYTES:
                raise _Refused(
                    f"the workbook unpacks to more than the limit of {MOST_BYTES // 10**6} MB; export it as CSV"
                )
            stale = "xl/workbook.xml" in archive.namelist() and b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml")
        with warnings.catch_warnings(action="ignore"):
            sheets = openpyxl.load_workbook(
                io.BytesIO(data), read_only=True, data_only=True, keep_links=False
            ).worksheets
            sheet = _likeliest(sheets, notes) if name is None else _named(sheets, name)
            rows = _rows(sheet)
            with sheet._get_source() as source:  # a read-only sheet lists neither its merged cells nor its formulas
                xml = source.read()
            rows = _with_uncalculated(xml, rows, stale)
            _read_typed_percents(sheet, rows)
            _read_long_times(rows)
            _fill_merged(xml, rows)
    except _Refused as error:
        raise ValueError(str(error)) from None
    except MemoryError:
        raise
    except Exception:  # openpyxl has no one class for a damaged file
        raise ValueError(
            "the file is a zip archive, but not a readable .xlsx workbook; save it again, or as CSV"
        ) from None
    return _without_far_columns(rows, notes)


def _named(sheets: list[Any], name: str | int) -> Any:
    spellings = {str(i): sheet for i, sheet in enumerate(sheets, 1)}
    spellings |= {sheet.title.strip().casefold(): sheet for sheet in sheets}
    if (wanted := str(name).strip().casefold()) not in spellings:
        raise _Refused(f"there is no sheet {name!r}; the sheets are {', '.join(repr(sheet.title) for sheet in sheets)}")
    return spellings[wanted]


def _likeliest(sheets: list[Any], notes: list[str]) -> Any:
    def size(sheet: Any) -> tuple[int, int]:
        corner = sheet.iter_rows(max_row=_PEEK_ROWS, max_col=_PEEK_COLUMNS, values_only=True)
        counts = [count for row in corner if (count := sum(cell is not None for cell in row))]
        return min(max(counts, default=0), _TABLE_COLUMNS), min(len(counts), _TABLE_ROWS)

    best = max([sheet for sheet in sheets if sheet.sheet_state == "visible"] or sheets, key=size)
    if len(sheets) > 1:
        notes.append(f"read sheet {best.title!r} of {len(sheets)}; choose another with --sheet")
    return best


def _rows(sheet: Any) -> Rows:
    sheet.reset_dimensions()  # the size that a file declares may be wrong, or vast
    rows, count = {}, 0
    for number, row in enumerate(sheet.iter_rows(values_only=True), 1):
        if (count := count + max(len(row), 1)) > MOST_CELLS:
            raise _Refused(
                f"sheet {sheet.title!r} passes the limit of {MOST_CELLS:,} cells at row {number}; "
                "delete any stray cells far from the table, or export it as CSV"
            )
        if any(cell is not None for cell in row):
            rows[number] = [_cell(cell) for cell in row]
    return rows


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        return "" if value in _ERRORS else value.strip()
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return "" if value is None else value


def _with_uncalculated(xml: bytes, rows: Rows, stale: bool) -> Rows:
    """With a mark for each formula that has no stored value. Some programs store 0, and call the workbook `stale`."""
    from openpyxl.utils import coordinate_to_tuple

    formulas = _FORMULA.findall(xml) if re.search(rb"[<:]f[ >]", xml) else []
    placeholders = stale and all(value in (b"", b"0") for _, value in formulas)
    for attributes, value in formulas:
        is_blank = not value and b't="str"' not in attributes
        if (is_blank or placeholders) and (reference := re.search(rb"\br=[\"']([A-Z]+\d+)", attributes)):
            number, column = coordinate_to_tuple(reference[1].decode())
            row = rows.setdefault(number, [])
            row += [""] * (column - len(row))
            row[column - 1] = UNCALCULATED
    return dict(sorted(rows.items()))


def _read_typed_percents(sheet: Any, rows: Rows) -> None:
    """A cell formatted as 2% holds 0.02. In a column of those, so does the text 2%."""
    typed = [
        (row, column)
        for row in rows.values()
        for column, cell in enumerate(row)
        if isinstance(cell, str) and _PERCENT.fullmatch(cell)
    ]
    if not typed:
        return
    formatted = {
        column
        for row in sheet.iter_rows()
        for column, cell in enumerate(row)
        if isinstance(cell.value, int | float) and "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format)
    }
    for row, column in typed:
        if column in formatted:
            row[column] = float(numerals.plain(row[column]).replace(",", ".") + "e-2")


def _read_long_times(rows: Rows) -> None:
    """In a column formatted as clock times, 24 hours or more come as a date just after the workbook's epoch."""
    timed = {column for row in rows.values() for column, cell in enumerate(row) if type(cell) is datetime.time}
    for row, column in itertools.product(rows.values(), timed):
        if column < len(row) and isinstance(cell := row[column], datetime.datetime) and cell < _FALSE_LEAP_DAY:
            row[column] = cell - _EPOCH


def _fill_merged(xml: bytes, rows: Rows) -> None:
    """Give each row the value of a cell that is merged down over it."""
    from openpyxl.utils import range_boundaries

    numbers = list(rows)
    for reference in _MERGED.findall(xml):
        column, top, _, bottom = range_boundaries(reference.decode())
        if column <= len(rows.get(top, ())):
            for number in numbers[bisect.bisect_right(numbers, top) : bisect.bisect_right(numbers, bottom)]:
                rows[number] += [""] * (column - len(rows[number]))
                rows[number][column - 1] = rows[top][column - 1]


def _without_far_columns(rows: Rows, notes: list[str]) -> Rows:
    used = sorted({column for row in rows.values() for column, cell in enumerate(row, 1) if cell != ""})
    width = next((near for near, far in itertools.pairwise(used) if far - near > _FAR), max(used, default=0))
    if used and width < used[-1]:
        notes.append(f"skipped cells far to the right of the table, in column {used[used.index(width) + 1]} and beyond")
    return {number: row[:width] for number, row in rows.items()}

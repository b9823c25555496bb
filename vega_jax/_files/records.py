"""Text as records of cells, by RFC 4180 first: no delimiter, line end or comment mark counts inside quotes."""

import collections
import csv
import dataclasses
import io
import re
from collections.abc import Iterator

from vega_jax._files import dates, numerals
from vega_jax._series.intake import MOST_ROWS

ONE_COLUMN = "\x1f"  # a delimiter that no table has

_DELIMITERS = "\t;|, "  # the first wins a tie
_COMMENT = re.compile(r"\s*(#(?!N/?A)|//)")
_SAMPLE_LINES = 1000
_SAMPLE_CELLS = 50  # of a record
_SPARE_LINES = 1000  # for titles, comments and footers


@dataclasses.dataclass(slots=True)
class Record:
    """One row of the file."""

    line: int  # its first, from 1
    cells: list[str]
    marked: bool  # whether it starts as a comment does


def is_value(cell: object) -> bool:
    """Whether a cell holds a number or a date."""
    return not isinstance(cell, str) or (bool(cell) and (numerals.is_number(cell) or dates.is_date(cell)))


def lines_of(text: str) -> list[str]:
    """The lines, with their ends, unless there are too many to hold."""
    if (count := max(text.count("\n"), text.count("\r"))) > MOST_ROWS + _SPARE_LINES:
        raise ValueError(f"the file has {count:,} lines, and the limit is {MOST_ROWS:,} rows; aggregate or thin it")
    return io.StringIO(text, newline="").readlines()


def split(lines: list[str], delimiter: str) -> Iterator[Record]:
    """Every record that is not an empty line, with its cells stripped of spaces."""
    at = 0
    while at < len(lines):
        line = lines[at]
        length = 1
        marked = ("#" in line or "/" in line) and _COMMENT.match(line) is not None
        if '"' in line:
            cells, length = _quoted(lines, at, delimiter, marked)
        else:
            cells = line.split() if delimiter == " " else line.split(delimiter)
        if line.strip("\r\n"):
            yield Record(at + 1, [*map(str.strip, cells)] or [""], marked)
        at += length


def split_if_plain(text: str, lines: list[str], delimiter: str) -> dict[int, list[str]] | None:
    """The cells that `split` gives, by line, at a third of its cost; None with quotes, comments or padding."""
    if delimiter == " " or any(mark in text for mark in ('"', "#", "//")) or not text.isascii():
        return None
    spaces = [space for space in " \t\v\f\x1c\x1d\x1e\x1f" if space != delimiter and space in text]
    pairs = [pair for space in spaces for edge in (delimiter, "\n", "\r") for pair in (space + edge, edge + space)]
    if any(pair in text for pair in pairs) or text[:1] in spaces or text[-1:] in spaces:
        return None
    return {at: bare.split(delimiter) for at, line in enumerate(lines, 1) if (bare := line.rstrip("\r\n"))}


def _quoted(lines: list[str], start: int, delimiter: str, marked: bool) -> tuple[list[str], int]:
    """The cells of a record with quotation marks, and the lines that it takes."""

    def parse(end: int, strict: bool) -> tuple[list[str], int]:
        rest = (lines[i] for i in range(start, end))
        if delimiter == " ":
            rest = (line.replace("\t", " ").rstrip() + "\n" for line in rest)
        reader = csv.reader(rest, delimiter=delimiter, skipinitialspace=True, strict=strict)
        return next(reader), reader.line_num

    try:
        return parse(len(lines), strict=True)
    except csv.Error as error:
        unclosed = "end of data" in str(error) or "limit" in str(error)
    if marked:  # a comment's quotation marks need not pair up
        return lines[start].split(delimiter), 1
    if unclosed:
        raise ValueError(f"a quotation mark near line {start + 1} is never closed; close or remove it")
    try:
        cells, length = parse(len(lines), strict=False)  # such as "5" inch, which means no harm
    except csv.Error:
        cells = []
        length = len(lines)
    if length > 1 and (not cells or sum(_is_row(line, delimiter) for line in lines[start + 1 : start + length])):
        raise ValueError(f"a quotation mark near line {start + 1} swallows the rows after it; close or remove it")
    return cells, length


def _is_row(line: str, delimiter: str) -> bool:
    return any(is_value(cell.strip().strip('"')) for cell in line.split(delimiter))


def delimiter_of(lines: list[str]) -> str:
    """The delimiter under which the first records look most like a table."""
    start = next((i for i, line in enumerate(lines) if line.strip() and not _COMMENT.match(line)), 0)
    head = lines[start : start + _SAMPLE_LINES]
    scores = {delimiter: _likeness(head, delimiter) for delimiter in _DELIMITERS}
    best = max(scores, key=scores.__getitem__)
    numeric = [line for line in head if re.search(r"\d", line)]
    all_whole = all(is_value(line.strip().strip('"')) for line in numeric[1:])  # such as 1 Jan 2020, or 1 234
    return best if scores[best] > 0 and not (best == " " and all_whole and numeric[1:]) else ONE_COLUMN


def _likeness(lines: list[str], delimiter: str) -> float:
    """High where many cells are values, widths agree with each other and the header, and no quote is left over."""
    rows: list[list[str]] = []
    try:
        rows.extend(record.cells for record in split(lines, delimiter) if any(record.cells))
    except ValueError:
        # The sample may end inside quotes. A fault in the file is reported when all of it is split.
        rows = rows if len(rows) > len(lines) / 2 else [line.strip().split(delimiter) for line in lines]
    shares = [sum(map(is_value, row[:_SAMPLE_CELLS])) / len(row[:_SAMPLE_CELLS]) for row in rows]
    valued = [i for i, row in enumerate(rows) if shares[i] and len(row) > 1]
    if not valued:
        return 0.0
    numeric = sum(any(letter.isdigit() for cell in row for letter in cell) for row in rows)
    ((width, agreeing),) = collections.Counter(len(rows[i]) for i in valued).most_common(1)
    first = next(i for i in valued if len(rows[i]) == width)
    names = max((len(row) for row in rows[max(first - 2, 0) : first]), default=0)
    header = 1.0 if names == width else 0.5 if names > 1 else 0.0
    strays = sum(any(cell.count('"') % 2 for cell in rows[i]) for i in valued)
    return (sum(shares[i] for i in valued) + agreeing - strays / 2 + header * len(valued)) / max(numeric, 1)

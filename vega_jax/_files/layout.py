"""Where the table is in a file: its delimiter, its header, and its first and last rows."""

import csv
import dataclasses
import io
import re

import numpy as np
import pandas as pd

from vega_jax._files import dates, numerals

_MOST_FIELDS = 20_000
_SAMPLE = 400  # rows from which to judge the rest


@dataclasses.dataclass
class Layout:
    """A table's cells, indexed by line number, and what its columns are called."""

    cells: pd.DataFrame
    names: list[str]
    aliases: list[list[str]]  # each row of a header of several rows names the column too
    delimiter: str
    doubt: str | None  # why the names may not belong to the columns under them


def is_value(cell: object) -> bool:
    """Whether a cell holds a number or a date."""
    return not isinstance(cell, str) or numerals.is_number(cell) or dates.is_date(cell)


def sample(rows: pd.DataFrame) -> pd.DataFrame:
    """Rows from all over a table."""
    return rows.iloc[:: len(rows) // _SAMPLE + 1]


def from_text(text: str, delimiter: str | None, notes: list[str]) -> Layout:
    """Split delimited text into cells, and find the table among them."""
    lines = re.split(r"\r\n|\r|\n", text)
    if declared := re.fullmatch(r'"?sep=(.)"?', lines[0].strip(" ")):
        delimiter, lines[0] = delimiter or declared[1], ""
    comments = {i + 1: line for i, line in enumerate(lines) if re.match(r"\s*(#(?!N/?A)|//)", line)}
    lines = ["" if i in comments else line for i, line in enumerate(lines, 1)]
    delimiter = delimiter or _delimiter(lines)
    cells = _split(lines, delimiter)
    layout = find_table(cells, delimiter, notes, comments)
    first = layout.cells.index[0]
    if inside := [line for line in comments if line > first]:
        notes.append(f"skipped {len(inside)} comment lines, from line {inside[0]}")
    if layout.doubt and "row names" in layout.doubt and lines[first - 1].startswith('"'):  # R quotes its row names
        return Layout(layout.cells, ["column 1", *layout.names[:-1]], [[], *layout.aliases[:-1]], delimiter, None)
    return layout


def _delimiter(lines: list[str]) -> str:
    numeric = [line for line in lines[:: len(lines) // _SAMPLE + 1] if re.search(r"\d", line)]

    def share(delimiter: str) -> float:
        """Of the lines' cells, how many are values."""
        rows = [
            next(csv.reader([line[:10_000].strip(" ")], delimiter=delimiter, skipinitialspace=True)) for line in numeric
        ]
        return sum(sum(is_value(cell.strip()) for cell in row) / len(row) for row in rows if len(row) > 1)

    whole = sum(is_value(line.strip().strip('"')) for line in numeric)
    for delimiter in "\t;|":
        if sum(delimiter in line.strip() for line in numeric) > len(numeric) / 2 and share(delimiter):
            return delimiter
    best = max(",; \t", key=share)
    return best if share(best) and (best == "," or whole <= share(best)) else "\x1f"  # one column


def _split(lines: list[str], delimiter: str) -> pd.DataFrame:
    width = 1 + max(len(line.split()) if delimiter == " " else line.count(delimiter) for line in lines)
    if width > _MOST_FIELDS or width * len(lines) > 300_000_000:
        raise ValueError(
            f"a line has {width:,} fields, beyond the limit of {_MOST_FIELDS:,} (or 300 million cells); "
            "keep fewer columns"
        )
    options = {"header": None, "names": range(width), "dtype": object, "na_filter": False, "skip_blank_lines": False}
    text = "\n".join(line if line.strip() else '""' for line in lines)
    try:
        cells = pd.read_csv(
            io.StringIO(text), sep=r"\s+" if delimiter == " " else delimiter, skipinitialspace=True, **options
        )
    except pd.errors.ParserError as error:
        where = re.search(r"row (\d+)", str(error))
        raise ValueError(
            f"a quotation mark{f' near line {int(where[1]) + 1}' if where else ''} is never closed; close or remove it"
        ) from None
    cells = cells.fillna("")
    if '"' in text and len(cells) < len(lines):  # a quoted cell runs over several lines
        breaks = cells.map(lambda cell: cell.count("\n")).sum(axis=1).to_numpy()
        for row in np.flatnonzero(breaks > 1):
            swallowed = "\n".join(cells.iloc[row]).split("\n")[1:]
            if sum(sum(map(is_value, line.split(delimiter))) > 1 for line in swallowed) > 1:
                raise ValueError(f"a quotation mark near line {row + 1} swallows the rows after it; close or remove it")
        cells.index = cells.index + np.cumsum(breaks) - breaks
    return cells.map(str.strip).astype(object)


def find_table(cells: pd.DataFrame, delimiter: str, notes: list[str], comments: dict[int, str]) -> Layout:
    """Tell the header and the data from titles, blank rows and footers."""
    cells = cells.set_axis(cells.index + 1)
    cells = cells[(cells != "").any(axis=1)]
    valued = sample(cells).map(is_value).astype(bool)
    numeric = valued.any(axis=1)
    if not numeric.any():
        raise ValueError(
            "the file has no rows of numbers; check that it is a table, or name its separator with --delimiter"
        )
    filled = ~sample(cells)[numeric].map(numerals.is_missing).astype(bool)
    typed = [c for c in cells if valued[c][numeric].sum() > filled[c].sum() / 2]
    key = next((c for c in typed if valued[c][numeric].mean() > 0.5), valued.sum().idxmax())
    widths = pd.Series(cells.shape[1] - (cells != "").to_numpy()[:, ::-1].argmax(1), cells.index)
    usual = int(widths[numeric.index[numeric]].mode().max())

    def is_data(line: int, whole: bool = True) -> bool:
        return is_value(cells.at[line, key]) and (not whole or widths[line] >= min(usual, 2))

    lines = list(cells.index)
    first = next(i for i, line in enumerate(lines) if is_data(line))
    while first and is_data(lines[first - 1], whole=False):
        first -= 1
    last = next(i for i in range(len(lines) - 1, -1, -1) if is_data(lines[i]))
    while last + 1 < len(lines) and lines[last + 1] == lines[last] + 1 and is_data(lines[last + 1], whole=False):
        last += 1
    if footer := lines[last + 1 :]:
        notes.append(f"skipped {len(footer)} footer lines, from line {footer[0]}")
    above = [
        line for line in lines[:first] if not all(re.fullmatch(r"[-=_+: ]*", str(cell)) for cell in cells.loc[line])
    ]
    # A row without an x, between the header and the first whole row, is data.
    while len(above) > 1 and all(is_value(c) or numerals.is_missing(c) for c in cells.loc[above[-1]]):
        first = lines.index(above.pop())
    header: list[list[str]] = []
    for line in reversed(above[-3:]):
        if widths[line] < min(usual, 2) and (header or delimiter != "," or len(above) > 1):
            break
        header.append([" ".join(str(cell).split()) for cell in cells.loc[line]][: widths[line]])
    if not header and (before := [line for line in comments if line < lines[first]]):
        names = list(_split([comments[before[-1]].lstrip("#/ \t")], delimiter or ",").iloc[0])
        header = [names[:usual]] if sum(map(bool, names)) in (usual, usual - 1) else []
    data = cells.iloc[first : last + 1]
    if header:
        data = data[data[key] != cells.at[above[-1], key]] if above and cells.at[above[-1], key] else data
    width = max(int(widths[data.index].max()), len(header[0]) if header else 0)
    doubt = _check_widths(data, widths[data.index], len(header[0]) if header else 0, usual, delimiter)
    return Layout(data.iloc[:, :width], *_names(header, width), delimiter, doubt)


def _names(header: list[list[str]], width: int) -> tuple[list[str], list[list[str]]]:
    """Names from header rows, given from the bottom up. A bottom row of units is joined to the one above."""
    aliases = [[row[c] for row in reversed(header) if c < len(row) and row[c]] for c in range(width)]
    units = len(header) > 1 and (not header[0][0] or all(re.fullmatch(r"|[(\[].*", cell) for cell in header[0]))
    names = [" ".join(own[-2:] if units else own[-1:]) or f"column {c + 1}" for c, own in enumerate(aliases)]
    return [f"{name} ({c + 1})" if names.count(name) > 1 else name for c, name in enumerate(names)], aliases


def _check_widths(data: pd.DataFrame, widths: pd.Series, names: int, usual: int, delimiter: str) -> str | None:
    """Refuse rows whose cells may have slipped. Returns a doubt about the header, if there is one."""
    if delimiter == " " and usual > 2 and (odd := widths[widths != usual]).size:
        raise ValueError(
            f"line {odd.index[0]} has {odd.iloc[0]} fields and the others have {usual}; "
            "fill the gap with NA, or use commas"
        )
    if delimiter == " " and names > usual:
        return f"the header has {names} words over {usual} columns"
    if delimiter == "," and names and (longer := data[widths > names]).size:
        whole, rest = longer[names - 1], longer[names]
        digits = rest.map(lambda cell: bool(re.fullmatch(r"\d+(\.\d*)?", cell))).all()
        if digits and (
            len(longer) < len(data)
            or whole.map(lambda cell: bool(re.fullmatch(r"[+-]?\d+", cell))).all()
            and rest.map(lambda cell: bool(re.fullmatch(r"\d+|\d{3}\.\d*", cell))).all()
        ):
            problem = f"line {longer.index[0]} has more fields than the header has names, as if a number held a comma"
            if len(longer) < len(data):
                raise ValueError(f"{problem}; put such numbers in quotes, or save with semicolons")
            return problem
    counting = [str(cell) for cell in data[0]] in ([str(i + start) for i in range(len(data))] for start in (0, 1))
    if names and names == usual - 1 and (counting or not is_value(data[0].iloc[0])):
        return "the header has one name too few, and the first column may be row names"
    return None

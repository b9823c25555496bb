"""Where the table is in a file: its delimiter, its header, and its first and last rows."""

import collections
import contextlib
import dataclasses
import gc
import itertools
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from vega_jax._files import numerals, records
from vega_jax._files.records import Record, is_value

_MOST_FIELDS, _MOST_CELLS = 20_000, 300_000_000
_MOST_HEADER_ROWS = 3
_STRAY_WORDS = 0.1  # of a column's cells, such as totals and footnotes
_RULE = re.compile(r"[-=_+: ]*")
_UNIT = re.compile(
    r"(?i)[(\[].*[)\]]|\S{1,8} ?/ ?\S{1,10}|[%‰°º$€£#].{0,4}|[dhmsy]{1,4}([-:./ ][dhmsy0]{1,4})+"
    r"|[kmµμncdGM]?(m|g|l|s|w|wh|v|a|j|pa|hz|mol|bar|b|cal)[23²³]?|[hdcfkn]|deg(rees?)? ?[cf]?|ts|rn"
    r"|sec(ond)?s?|min(ute)?s?|hrs?|hours|days|weeks|months|years|yrs?|rpm|bpm|pp[mbt]v?|mmhg|hpa|psi|lbs?|ft|mph"
    r"|watts?|volts?|met(re|er)s|tonnes|celsius|kelvin|percent|counts|usd|eur|gbp|units?|n?a\.?u\.?"
)
_NO_ROWS = "the file has no rows of numbers; check that it is a table, or name its separator with --delimiter"
_SAMPLE = 400  # rows from which to judge the rest


@dataclasses.dataclass
class Layout:
    """A table's cells, indexed by line number, and what its columns are called."""

    cells: pd.DataFrame
    names: list[str]
    aliases: list[list[str]]  # each row of a header of several rows names the column too
    delimiter: str
    doubt: str | None  # why the names may not belong to the columns under them


def sample(rows: pd.DataFrame) -> pd.DataFrame:
    """Rows from all over a table."""
    return rows.iloc[:: len(rows) // _SAMPLE + 1]


@contextlib.contextmanager
def _without_collections() -> Iterator[None]:
    """Python would search millions of new rows for cycles again and again, which takes longer than reading them."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()


@_without_collections()
def from_text(text: str, delimiter: str | None, notes: list[str]) -> Layout:
    """Split delimited text into cells, and find the table among them."""
    lines = records.lines_of(text)
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?', lines[0].rstrip("\r\n").strip(" "))):
        delimiter = delimiter or declared[1]
        lines[0] = ""
    delimiter = delimiter or records.delimiter_of(lines)
    rows = records.split_if_plain(text, lines, delimiter)
    comments = list[Record]()
    if rows is None:
        kept, comments = _without_comments(list(records.split(lines, delimiter)))
        rows = {row.line: row.cells for row in kept}
    layout = find_table(rows, delimiter, notes, comments)
    first = layout.cells.index[0]
    if layout.doubt and "row names" in layout.doubt and lines[first - 1].startswith('"'):  # R quotes its row names
        return Layout(layout.cells, ["column 1", *layout.names[:-1]], [[], *layout.aliases[:-1]], delimiter, None)
    return layout


def _without_comments(everything: list[Record]) -> tuple[list[Record], list[Record]]:
    """The rows, and the comments. In a first column of labels, "#1" is a label."""
    marked = [record for record in everything if record.marked]
    if not marked:
        return everything, []
    plain = [record for record in everything if not record.marked and any(record.cells)]
    examples = [r for r in plain[:: len(plain) // _SAMPLE + 1] if any(map(is_value, r.cells))]
    if sum(is_value(record.cells[0]) for record in examples) > len(examples) / 2:
        return [record for record in everything if not record.marked], marked
    widths = collections.Counter(len(r.cells) for r in examples or marked if any(map(is_value, r.cells[1:])))
    width = max(widths, key=widths.__getitem__, default=0)
    has_header = bool(plain) and not any(map(is_value, plain[0].cells))

    def is_comment(record: Record) -> bool:
        if not record.marked:
            return False
        if len(record.cells) != width or (has_header and record.line < plain[0].line):
            return True
        return not any(map(is_value, record.cells[1:])) and not all(map(numerals.is_missing, record.cells[1:]))

    return [r for r in everything if not is_comment(r)], [r for r in marked if is_comment(r)]


def find_table(rows: dict[int, list[Any]], delimiter: str, notes: list[str], comments: list[Record]) -> Layout:
    """Tell the header and the data from the rest, among rows by line number. A note counts all that is left out."""
    cells = _as_frame(rows)
    widths = pd.Series(cells.shape[1] - (cells != "").to_numpy()[:, ::-1].argmax(1), cells.index)
    typed, key, usual = _columns(cells, widths)
    lines = cells.index.tolist()

    def is_data(line: int, whole: bool = True) -> bool:
        return is_value(cells.at[line, key]) and (not whole or widths[line] >= min(usual, 2))

    def lacks_key(line: int) -> bool:
        """Whether it is a row of data with missing values, and no words where numbers belong."""
        fitting = all(is_value(cell) or numerals.is_missing(cell) for cell in cells.loc[line, typed])
        return fitting and (len(rows[line]) >= usual or len(typed) >= usual)

    first = next((i for i, line in enumerate(lines) if is_data(line)), None)
    if first is None:
        raise ValueError(_NO_ROWS)
    while first and is_data(lines[first - 1], whole=False):
        first -= 1
    last = next(i for i in range(len(lines) - 1, -1, -1) if is_data(lines[i]))
    while last + 1 < len(lines):
        following = lines[last + 1]
        next_to_it = following == lines[last] + 1 + sum(str(cell).count("\n") for cell in rows[lines[last]])
        if not next_to_it or not (is_data(following, whole=False) or (0 not in typed and lacks_key(following))):
            break
        last += 1
    above = [line for line in lines[:first] if not all(_RULE.fullmatch(str(cell)) for cell in cells.loc[line])]
    while len(above) > 1 and lacks_key(above[-1]):
        first = lines.index(above.pop())
    if not above and _counts_columns(cells.iloc[first : first + 2]):
        above = [lines[first]]
        first = first + 1
        notes.append(f"took line {above[0]} for the header, since it numbers the columns as pandas does")

    header: list[list[str]] = []
    for line in reversed(above[-_MOST_HEADER_ROWS:]):
        if widths[line] < min(usual, 2) and (header or delimiter != "," or len(above) > 1):
            break
        header.append([" ".join(str(cell).split()) for cell in cells.loc[line]][: widths[line]])
    data = cells.iloc[first : last + 1]
    repeats = data.index[data[key] == cells.at[above[-1], key]] if header and cells.at[above[-1], key] else []
    empty = sorted(rows.keys() - lines) if len(rows) > len(lines) else []
    skipped = {
        "lines above the header": above[: len(above) - len(header)],
        "repeats of the header": [line for line in repeats if not is_value(cells.at[line, key])],
        "comment lines": [comment.line for comment in comments if comment.line > lines[first]],
        "empty rows": [line for line in empty if lines[first] < line < lines[last]],
        "footer lines": lines[last + 1 :],
    }
    notes += [f"skipped {len(found)} {what}, from line {found[0]}" for what, found in skipped.items() if found]
    data = data.drop(skipped["repeats of the header"])
    header = header or _commented_header([comment for comment in comments if comment.line < lines[first]], usual)
    if not header:
        notes.append(f"found no header, so line {lines[first]} is the first row of data")
    width = max(int(widths[data.index].max()), len(header[0]) if header else 0)
    doubt = _check_widths(data, widths[data.index], len(header[0]) if header else 0, usual, delimiter)
    return Layout(data.reindex(columns=range(width), fill_value=""), *_names(header, width), delimiter, doubt)


def _filled(cell: object) -> bool:
    return cell != ""


def _as_frame(rows: dict[int, list[Any]]) -> pd.DataFrame:
    """The rows that are not empty, at one width."""
    filled = {line: row for line, row in rows.items() if row.count("") < len(row)}
    if not filled:
        raise ValueError(_NO_ROWS)
    width = max(map(len, filled.values()))
    if width > _MOST_FIELDS or width * len(filled) > _MOST_CELLS:
        raise ValueError(
            f"a line has {width:,} fields, beyond the limit of {_MOST_FIELDS:,} (or {_MOST_CELLS:,} cells); "
            "keep fewer columns"
        )
    padded = [row + [""] * (width - len(row)) if len(row) < width else row for row in filled.values()]
    cells = np.fromiter(itertools.chain.from_iterable(padded), object, len(padded) * width)
    return pd.DataFrame(cells.reshape(-1, width), np.fromiter(filled, int), dtype=object)


def _columns(cells: pd.DataFrame, widths: pd.Series) -> tuple[list[int], int, int]:
    """The columns of numbers or dates, the one of them that marks a row of data, and such a row's usual width."""
    valued = sample(cells).map(is_value).astype(bool)
    numeric = valued.any(axis=1)
    if not numeric.any():
        raise ValueError(_NO_ROWS)
    filled = ~sample(cells)[numeric].map(numerals.is_missing).astype(bool)
    typed = [c for c in cells if valued[c][numeric].sum() > filled[c].sum() / 2]
    # Labels may be numbers too, so the column with the fewest words among its values is trusted first.
    words = {c: (filled[c] & ~valued[c][numeric]).iloc[1:-1].sum() for c in typed if valued[c][numeric].mean() > 0.5}
    key = min(words, key=lambda c: words[c] > _STRAY_WORDS * numeric.sum(), default=valued.sum().idxmax())
    return [c for c in typed if c >= key], key, int(widths[numeric.index[numeric]].mode().max())


def _counts_columns(top: pd.DataFrame) -> bool:
    """Whether the first row is 0, 1, 2, ..., and the second does not go on from it as data would."""
    names = [str(cell) for cell in top.iloc[0] if _filled(cell)]
    if len(top) < 2 or len(names) < 2 or names != [str(i) for i in range(len(names))]:
        return False
    second = [str(cell) for cell in top.iloc[1]]
    return not _filled(top.iat[0, 0]) or not second[0].isdecimal() or second[0] == "0"


def _counts_rows(column: pd.Series) -> bool:
    return any(all(str(cell) == str(i) for i, cell in enumerate(column, start)) for start in (0, 1))


def _commented_header(comments: list[Record], usual: int) -> list[list[str]]:
    """The last comment above the data, if it has a name for each column. The name with its mark is an alias."""
    if not comments:
        return []
    marked, *others = comments[-1].cells
    first = marked.lstrip("#/ \t")
    if not first and len(others) == usual:  # the mark stood apart, among whitespace columns
        return [others]
    names = [first, *others]
    return [names[:usual], [marked]] if sum(map(bool, names)) in (usual, usual - 1) else []


def _names(header: list[list[str]], width: int) -> tuple[list[str], list[list[str]]]:
    """Names from header rows, given from the bottom up.

    A bottom row that is in brackets, or starts empty, is joined to the one above. One of bare units only gives aliases.
    """

    def by_column(rows: list[list[str]]) -> list[list[str]]:
        return [[row[c] for row in reversed(rows) if c < len(row) and row[c]] for c in range(width)]

    joined = len(header) > 1 and (not header[0][0] or all(re.fullmatch(r"|[(\[].*", cell) for cell in header[0]))
    naming = header[1:] if len(header) > 1 and not joined and _are_units(*header[:2]) else header
    if len(header) > 2 and _are_units(*header[1:3]):  # as from a logger, which says under them how it sampled
        naming = header[2:]
        joined = False
    names = [" ".join(own[-2:] if joined else own[-1:]) or f"column {c + 1}" for c, own in enumerate(by_column(naming))]
    return [f"{name} ({c + 1})" if names.count(name) > 1 else name for c, name in enumerate(names)], by_column(header)


def _are_units(row: list[str], above: list[str]) -> bool:
    """Whether a header's row is mostly units, under a row with a name of its own for each column."""
    units = [bool(_UNIT.fullmatch(cell)) for cell in row if cell and not numerals.is_missing(cell)]
    if len(above) < len(row) or not all(above) or len(set(above)) < len(above):
        return False
    return 2 * sum(units) >= len(units) and not all(cell.casefold() in ("x", "y", "t") for cell in row)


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
    if names and names == usual - 1 and (_counts_rows(data[0]) or not is_value(data[0].iloc[0])):
        return "the header has one name too few, and the first column may be row names"
    return None

"""Columns of numbers as people write them. A column's index holds its line numbers."""

import re

import numpy as np
import pandas as pd

_MISSING = re.compile(r"(?i)|n/?a|n\.a\.?|#n/a|#na|<na>|nan|nat|null|none|nil|missing|\\n|[.*?:…/]+|[-–—]+")
_UNUSUAL = re.compile(r"[^-+.0-9eE]")
_DECORATION = r"[$€£¥₹%]"
_GAP = "[ '’\u00a0\u202f\u2009]"


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"[1-9]\d{{0,2}}(?:{thousands}\d{{2,3}})*{thousands}\d{{3}}|[1-9]\d{{0,2}}(?:{_GAP}\d{{3}})+|\d+"
    return re.compile(rf"[+-]?(?:(?:{whole})(?:{decimal}\d*)?|{decimal}\d+)(?:[eE][+-]?\d+)?")


_PATTERNS = {".": _pattern(r"\.", ","), ",": _pattern(",", r"\.")}


def is_missing(cell: object) -> bool:
    """Whether a cell is empty, or one of the usual markers."""
    return isinstance(cell, str) and _MISSING.fullmatch(cell) is not None


def plain(text: str) -> str:
    """Without currency or percent signs, and with an ordinary minus."""
    if text[-1:].isdigit() and text.isascii() and text[0] not in "$'" and "$" not in text:
        return text
    text = re.sub(rf"\s*{_DECORATION}\s*", "", text.removeprefix("'")).replace("−", "-").replace("–", "-")
    return "-" + text[1:-1] if text.startswith("(") and text.endswith(")") else text


def is_number(text: str) -> bool:
    """Whether the text is a number with either decimal mark."""
    return any(pattern.fullmatch(plain(text)) for pattern in _PATTERNS.values())


def check_percents(name: str, texts: pd.Series, values: pd.Series) -> None:
    """Refuse a column in which 3% stands among numbers such as 0.02. `texts` are those of its cells that were text."""
    lines = texts.index[np.array(["%" in text for text in texts.tolist()], bool)]
    if lines.empty:
        return
    percents, others = (own[own > 0] for own in (values[lines].abs(), values.drop(lines).abs()))
    if len(percents) and len(others) and others.max() < 2 and percents.median() > 10 * others.median():
        raise ValueError(
            f"line {percents.index[0]}: {texts[percents.index[0]]!r} in column {name!r} is ambiguous: the numbers "
            "without a percent sign may be shares; write them all as percents, or all as shares"
        )


def marks(cells: list[str], are_floats: bool = False) -> set[str]:
    """The decimal marks with which every cell is a number. Knowing that they `are_floats` spares one check."""
    certain = {"."} if are_floats else set()
    return {mark for mark, form in _PATTERNS.items() if mark in certain or all(map(form.fullmatch, map(plain, cells)))}


def _as_floats(cells: list[str]) -> np.ndarray | None:
    """The numbers, if each is written as a program would write it. Most columns are, and this is far quicker."""
    try:
        return None if _UNUSUAL.search("".join(cells)) else np.fromiter(map(float, cells), float, len(cells))
    except ValueError:
        return None


def parse(name: str, texts: pd.Series, decimal: str | None, hint: str | None, delimiter: str) -> pd.Series:
    """The numbers in a column without missing cells. `hint` is the decimal mark that other columns show."""
    values = _as_floats(texts.tolist())
    possible = marks(texts.tolist(), values is not None) & ({decimal} if decimal else {".", ","})
    if not possible:
        fits = {
            mark: texts.map(lambda text, p=_PATTERNS[mark]: bool(p.fullmatch(plain(text)))) for mark in decimal or ".,"
        }
        line = max(fits.values(), key=np.sum).idxmin()
        fix = f"--missing {texts[line]!r} if it means no value"
        fix = "--decimal to name the decimal mark, the same in every row" if is_number(texts[line]) else fix
        raise ValueError(f"line {line}: {texts[line]!r} in column {name!r} is not a number; correct it, or use {fix}")
    marked = texts[np.array(["." in text or "," in text for text in texts.tolist()], bool)]
    mark = hint if hint in possible else max(possible)
    if len(possible) == 2 and len(marked) and not hint:
        # 1.234 is a decimal unless the file looks continental, or whole numbers stand among such values.
        whole = len(texts) - len(marked)
        if "," in marked.iloc[0] or delimiter == ";" or whole > max(1, len(texts) / 50):
            raise ValueError(
                f"line {marked.index[0]}: {marked.iloc[0]!r} in column {name!r} is ambiguous: the mark may be "
                "decimal or for thousands; name the decimal mark with --decimal . or --decimal ,"
            )
    if mark == "." and values is not None:
        return pd.Series(values, texts.index)
    separators = re.compile(f"{_GAP}|" + ("," if mark == "." else r"\."))
    return texts.map(lambda text: float(separators.sub("", plain(text)).replace(",", "."))).astype(float)

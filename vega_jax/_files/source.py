"""From a path or a stream to its text, or to a worksheet's cells."""

import codecs
import io
import os
import re
import sys
import warnings
import zipfile
from typing import Any

import pandas as pd

MOST_BYTES = 500_000_000

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_bytes(source: Any, most: int = MOST_BYTES) -> bytes:
    """The contents of a path, of "-" for standard input, or of an open file."""
    too_large = f"the file is larger than the limit of {most // 10**6:,} MB; keep only the rows and columns you need"
    if isinstance(source, str) and source == "-":
        source = sys.stdin.buffer
    if hasattr(source, "read"):
        data = source.read(most + 1)
        data = data.encode("utf-8-sig") if isinstance(data, str) else data
    else:
        try:
            if os.path.getsize(source) > most:
                raise ValueError(too_large)
            with open(source, "rb") as file:
                data = file.read(most + 1)
        except OSError as error:
            raise ValueError(f"cannot read {os.fspath(source)}: {error.strerror}; check the path") from None
    if len(data) > most:
        raise ValueError(too_large)
    return data


def decode(data: bytes, encoding: str | None, notes: list[str]) -> str:
    """The text, in the given encoding, or the one that it marks, or the likeliest."""
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("the file is an old .xls workbook, or has a password; save it as .xlsx or CSV")
    encoding = (
        encoding or next((name for mark, name in _MARKS.items() if data.startswith(mark)), None) or _detect(data, notes)
    )
    try:
        text = data.decode(encoding)
    except LookupError:
        raise ValueError(f"--encoding {encoding} is not an encoding; try utf-8, utf-16 or cp1252") from None
    except UnicodeError:
        raise ValueError(f"the file is not {encoding} text; name its encoding with --encoding") from None
    text = text.replace("\ufeff", "").rstrip("\x00\x1a")
    if "\x00" in text:
        raise ValueError("the file is not a text table or an .xlsx workbook; unpack it, or export it as CSV")
    return text


def _detect(data: bytes, notes: list[str]) -> str:
    head = data[:4096]
    if head.count(0) > len(head) / 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        data.decode("utf-8")
        return "utf-8"
    except UnicodeError:
        import charset_normalizer

    # A table has few words to judge by. A stray accent among Latin letters is nearly always Western Windows.
    words = b"\n".join(line for line in data.splitlines() if not line.isascii())[:100_000]
    western = not re.search(rb"[\x81\x8d\x8f\x90\x9d]|[\x80-\xff]{3}", words)
    best = None if western else charset_normalizer.from_bytes(words + b"\n").best()
    encoding = "cp1252" if western else best.encoding if best else "latin-1"
    notes.append(f"read the text as {encoding}; if names look wrong, use --encoding")
    return encoding


def is_workbook(data: bytes) -> bool:
    """Whether the bytes are a zip archive, as an .xlsx file is."""
    return data.startswith(b"PK\x03\x04")


def worksheet(data: bytes, sheet: str | int | None, notes: list[str]) -> pd.DataFrame:
    """The cells of the named sheet, or of the first with a table. Numbers and dates keep their types."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
        with warnings.catch_warnings(action="ignore"):
            options = {"header": None, "dtype": object, "keep_default_na": False, "engine": "openpyxl"}
            sheets = None if unpacked > MOST_BYTES else pd.read_excel(io.BytesIO(data), sheet_name=None, **options)
    except Exception:  # openpyxl has no one class for a damaged file
        raise ValueError(
            "the file is a zip archive, but not a readable .xlsx workbook; save it again, or as CSV"
        ) from None
    if sheets is None:
        raise ValueError(f"the workbook unpacks to more than the limit of {MOST_BYTES // 10**6} MB; export it as CSV")
    names = list(sheets)
    if sheet is None:
        name = max(names, key=lambda name: (min(len(sheets[name]), 5), min(sheets[name].shape[1], 2)))
        if len(names) > 1:
            notes.append(f"read sheet {name!r} of {len(names)}; choose another with --sheet")
    else:
        spellings = {str(i): name for i, name in enumerate(names, 1)} | {
            name.strip().casefold(): name for name in names
        }
        if (name := spellings.get(str(sheet).strip().casefold())) is None:
            raise ValueError(f"there is no sheet {sheet!r}; the sheets are {', '.join(map(repr, names))}")
    return sheets[name].fillna("").map(lambda cell: cell.strip() if isinstance(cell, str) else cell).astype(object)

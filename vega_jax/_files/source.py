"""From a path or a stream to its bytes and its text."""

import codecs
import os
import re
import sys
from typing import Any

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

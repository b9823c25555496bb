"""Numbers, users' words and tables, as plain text."""


def number(value: float) -> str:
    """Four significant digits, without an exponent for everyday sizes."""
    if value != value:
        return "n/a"
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e10 else f"{value + 0.0:.4g}"


def printable(text: str) -> str:
    """Users' text without the control characters that a terminal would obey."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


def table(header: list[str], rows: list[list[str]], left: int = 0) -> str:
    """Aligned columns: the first `left` to the left, and the others to the right."""
    lines = [[printable(cell) for cell in line] for line in [header, *rows]]
    widths = [max(map(len, column)) for column in zip(*lines)]
    return "\n".join(
        "  ".join(c.ljust(w) if i < left else c.rjust(w) for i, (c, w) in enumerate(zip(line, widths)))
        for line in lines
    )

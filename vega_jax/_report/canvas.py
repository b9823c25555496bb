"""Making and saving figures. matplotlib is imported only here and in the modules that draw."""

import os
import textwrap
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from vega_jax._common import atomic
from vega_jax._report.text import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SIZE = (8.5, 4.4)
DATA, MEAN, BREAK, SPREAD = "#7a8794", "#c8372d", "#1f7a4d", "#e0a030"
GROUPS = MEAN, "#2566a8", "#d98a00", "#7b4ba0", "#1a9a96", "#8c564b", "#d660a8", "#6b8e23", "#444444", "#56b4e9"


def check_path(path: str | os.PathLike | None) -> None:
    """An error unless a plot can be drawn, and written to `path`."""
    if path is not None:
        if Path(path).suffix.lower() not in (".png", ".svg", ".pdf"):
            raise ValueError(f"cannot write a plot to {path}; end the name with .png, .svg or .pdf")
        atomic.check_writable(path)
    try:
        import matplotlib  # noqa: F401
    except ImportError:
        raise ImportError("plots need matplotlib; install it with: pip install matplotlib") from None


def panels(count: int, for_file: bool) -> list["Axes"]:
    """New axes, one above another."""
    return list(_figure(SIZE if count == 1 else (SIZE[0], 3.2 * count), for_file).subplots(count, squeeze=False)[:, 0])


def grid(count: int, columns: int, for_file: bool) -> list["Axes"]:
    """New, small axes, with at most so many in a row."""
    rows = -(-count // columns)
    figure = _figure((SIZE[0], 0.8 + 2.2 * rows), for_file)
    return [figure.add_subplot(rows, -(-count // rows), 1 + number) for number in range(count)]


def _figure(size: tuple[float, float], for_file: bool) -> Any:
    """One that only goes to a file stays out of pyplot's windows."""
    if for_file:
        from matplotlib.figure import Figure

        return Figure(size, layout="constrained")
    from matplotlib import pyplot

    return pyplot.figure(figsize=size, layout="constrained")


def draw(artist: Callable[["Axes"], None], ax: "Axes | None", path: str | os.PathLike | None) -> "Axes":
    """Call the artist on given or new axes, and save the figure if there is a path."""
    check_path(path)
    ax = ax or panels(1, path is not None)[0]
    artist(ax)
    if path is not None:
        save(ax, path)
    return ax


def save(ax: Any, path: str | os.PathLike) -> None:
    """Write the figure of these axes, atomically."""
    with atomic.atomically(path) as temporary, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        ax.figure.savefig(temporary, format=Path(path).suffix[1:].lower(), dpi=130)


def label(ax: "Axes", x: str, y: str, title: str) -> None:
    """Name the axes. Users' text is never read as mathematics."""
    literal: dict[str, Any] = {"parse_math": False, "usetex": False}
    ax.set_xlabel(_fitted(x, 90), **literal)
    ax.set_ylabel(_fitted(y, 36), **literal)
    ax.set_title(_fitted(title, 85), loc="left", fontsize="medium", **literal)
    ax.spines[["top", "right"]].set_visible(False)


def legend(ax: "Axes") -> None:
    """A legend beside the axes, where it covers no data."""
    for text in ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small").get_texts():
        text.set(parse_math=False, usetex=False)


def entry(text: str) -> str:
    """Users' text for a legend, which would leave out any that starts with an underscore."""
    return " " * text.startswith("_") + _fitted(text, 28)


def _fitted(text: str, width: int) -> str:
    return textwrap.fill(printable(text), width, max_lines=2, placeholder="…")

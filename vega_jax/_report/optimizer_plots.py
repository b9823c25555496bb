"""What a run of `minimize` looks like."""

import os
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np

from vega_jax._common.checks import check_choice, check_count
from vega_jax._optimize import cells as geometry
from vega_jax._optimize.minimize import Result
from vega_jax._report import canvas
from vega_jax._report.canvas import DATA, MEAN

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_convergence(result: Result, *, ax: "Axes | None" = None, path: str | os.PathLike | None = None) -> "Axes":
    """Draw the best loss by generation.

    Args:
        result: From `minimize`. A `vmap` of it gets a line for each run.
        ax: The matplotlib axes to draw on. By default, a new figure.
        path: A file to save the figure to, such as "fit.png".

    Returns:
        The axes.

    Raises:
        ImportError: Without matplotlib, which the `plot` extra installs.

    Example:
        >>> result = vj.minimize(jnp.square, -1, 1, algorithm=vj.Vega(), max_generations=10)
        >>> ax = vj.plot_convergence(result, path="convergence.png")
    """

    history = np.atleast_2d(np.asarray(result.history))[..., : int(np.max(result.nit))]
    history = history.reshape(int(np.prod(history.shape[:-1])), -1).T

    def artist(ax: "Axes") -> None:
        finite = history[np.isfinite(history)]
        ax.plot(np.arange(1, len(history) + 1), history, color=MEAN, alpha=1 if history.shape[1] == 1 else 0.3)
        if (positive := finite[finite > 0]).size and finite.min() >= 0 and positive.max() > 100 * positive.min():
            ax.set_yscale("log")
        canvas.label(ax, "generation", "best loss", "Convergence")

    return canvas.draw(artist, ax, path)


def plot_cells(
    result: Result,
    lower: Any,
    upper: Any,
    *,
    elites: int = 10,
    cells: str = "exact",
    ax: "Axes | None" = None,
    path: str | os.PathLike | None = None,
) -> "Axes":
    """Draw the last population of a run in two dimensions, with its elites and their Voronoi cells.

    Args:
        result: From `minimize`.
        lower, upper: Its bounds.
        elites: How many of the best points get a cell.
        cells: "exact", or "box" for the paper's rectangles.
        ax: The matplotlib axes to draw on. By default, a new figure.
        path: A file to save the figure to, such as "fit.png".

    Returns:
        The axes.

    Raises:
        ValueError: If the run is not in two dimensions.
        ImportError: Without matplotlib, which the `plot` extra installs.

    Example:
        >>> result = vj.minimize(jnp.linalg.norm, [-1, -1], [1, 1], algorithm=vj.Vega(), max_generations=3)
        >>> ax = vj.plot_cells(result, [-1, -1], [1, 1], path="cells.png")
    """
    check_count("elites", elites)
    check_choice("cells", cells, ("exact", "box"))
    points = np.asarray(result.state.population)
    if points.shape[1:] != (2,):
        raise ValueError(f"plot_cells needs one run in two dimensions, and the population has shape {points.shape}")
    best = np.unique(points[np.argsort(np.asarray(result.state.losses))[:elites]], axis=0)
    low = np.asarray(lower, float)
    width = np.subtract(upper, lower)
    if cells == "box":
        outlines = [
            np.array([a, [b[0], a[1]], b, [a[0], b[1]]])
            for a, b in zip(*map(np.asarray, geometry.boxes(jnp.asarray(best))))
        ]
    else:
        outlines = [_cell(site, best) for site in best]

    def artist(ax: "Axes") -> None:
        from matplotlib.colors import to_rgba

        for i, outline in enumerate(outlines):
            ax.fill(*(low + outline * width).T, facecolor=to_rgba(f"C{i}", 0.15), edgecolor=DATA, linewidth=0.8)
        ax.plot(*(low + points * width).T, ".", color=DATA, markersize=4, label="population")
        ax.plot(*(low + best * width).T, "o", color=MEAN, markersize=5, label="elites")
        ax.set(xlim=(low[0], low[0] + width[0]), ylim=(low[1], low[1] + width[1]), box_aspect=1)
        canvas.label(ax, "z[0]", "z[1]", f"Elites and their cells at generation {int(result.state.generation)}")
        canvas.legend(ax)

    return canvas.draw(artist, ax, path)


def _cell(site: np.ndarray, sites: np.ndarray) -> np.ndarray:
    """The unit square, cut by the bisector between the site and each of the others."""
    corners = np.array([[0.0, 0], [1, 0], [1, 1], [0, 1]])
    for other in sites:
        beyond = (corners - (site + other) / 2) @ (other - site)
        kept = []
        for a, b, over_a, over_b in zip(corners, np.roll(corners, -1, 0), beyond, np.roll(beyond, -1)):
            if over_a <= 0:
                kept.append(a)
            if over_a * over_b < 0:
                kept.append(a + (b - a) * over_a / (over_a - over_b))
        corners = np.array(kept)
    return corners

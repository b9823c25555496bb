"""The bootstrap of a user's own estimator, as text, a table and histograms."""

import os
import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from vega_jax._inference.resampling.estimators import Draws
from vega_jax._report import canvas, text
from vega_jax._report.summaries import WIDTH, notes, paragraphs

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LISTED, _MOST_DRAWN = 50, 12  # quantities
_COLUMNS = 3  # of histograms
_SHOWN = 0.999  # of the replicates, where a few lie far out
_REACH = 1  # of the interval's width: how far beyond it a heavy tail is drawn
_SCHEMES = {
    "pairs": "the {n:,} rows, drawn with replacement",
    "block": "the {n:,} rows, drawn in blocks of {size:,}",
    "subsample": "subsamples of {size:,} of the {n:,} rows, drawn without replacement",
    "function": "drawn by your function",
}


def frame(draws: Draws, level: float) -> pd.DataFrame:
    """A row for each quantity."""
    low, high = draws.intervals(level).T
    columns = {"estimate": draws.estimate, "std_error": draws.standard_errors(), "low": low, "high": high}
    return pd.DataFrame(columns, pd.Index(draws.names, name="quantity"))


def summary(draws: Draws, level: float) -> str:
    scheme, table, count = draws.scheme, frame(draws, level), len(draws.runs.values)
    lines = [f"{count:,} replicates: {_SCHEMES[scheme.name].format(**scheme._asdict())}. {draws.failed:,} failed."]
    if scheme.rates is None:
        lines.append(f"Intervals: {100 * level:g}%, by percentiles.")
    else:
        lines.append(
            f"Intervals: {100 * level:g}%, symmetric, for errors that shrink as 1 / n to the power of the rate."
        )
        table["rate"] = scheme.rates
    if draws.runs.losses is not None:
        lines += _of_searches(draws)
    header = ["quantity", "estimate", "standard error", "low", "high", "rate"][: 1 + table.shape[1]]
    rows = [[str(name), *map(text.number, row)] for name, *row in table[:_MOST_LISTED].itertuples()]
    rest = f"\nand {len(table) - len(rows):,} more, in to_frame()" * (len(table) > len(rows))
    opening = "\n".join(textwrap.fill(line, WIDTH, subsequent_indent="  ") for line in lines)
    return paragraphs(opening, text.table(header, rows, left=1) + rest, notes(draws.warnings))


def _of_searches(draws: Draws) -> list[str]:
    lines = []
    if draws.scheme.rates is None:
        lines.append('They assume a smooth objective. For a threshold or maximum score, use resample="subsample".')
    if (audit := draws.audit) is None:
        return [*lines, "Audit: turned off."]
    share, excess = (f"{100 * value:.3g}%" for value in (audit.at_optimum, audit.worst_excess))
    found = f"{share} of {audit.checked:,} checked are at the best that other keys find"
    return [*lines, f"Audit: {found}; worst excess loss {excess}."]


def histograms(draws: Draws, level: float, wanted: Any, ax: Any, path: str | os.PathLike | None) -> "Axes":
    """One for each of the `wanted` quantities, by default the first few."""
    canvas.check_path(path)
    names = draws.names[:_MOST_DRAWN] if wanted is None else [wanted] if isinstance(wanted, str) else list(wanted)
    if not names or not {*names} <= {*draws.names}:
        raise ValueError(f"quantities must be among {', '.join(map(repr, draws.names[:_MOST_LISTED]))}, not {wanted!r}")
    axes = canvas.grid(len(names), _COLUMNS, path is not None) if ax is None else list(np.ravel(ax))
    if len(axes) != len(names):
        raise ValueError(f"ax must be {len(names)} axes, one for each quantity; or name fewer in quantities")
    intervals = draws.intervals(level)
    for name, panel in zip(names, axes):
        column = draws.names.index(name)
        _histogram(panel, draws.at_full_size[:, column], draws.estimate[column], intervals[column], level)
        canvas.label(panel, name, "replicates", "")
    if ax is None:
        title = "Subsamples, scaled to the whole" if draws.scheme.rates is not None else "Bootstrap replicates"
        axes[0].figure.suptitle(title + f" ({draws.failed:,} failed)" * (draws.failed > 0), fontsize="medium")
        axes[0].figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    if path is not None:
        canvas.save(axes[0], path)
    return axes[0]


def _histogram(ax: "Axes", values: np.ndarray, estimate: float, interval: np.ndarray, level: float) -> None:
    low, high = np.quantile(values, [(1 - _SHOWN) / 2, (1 + _SHOWN) / 2])
    reach = _REACH * np.ptp(interval) or np.inf
    low, high = max(low, interval[0] - reach), min(high, interval[1] + reach)
    ax.axvspan(*interval, color=canvas.SPREAD, alpha=0.25, linewidth=0, label=f"{100 * level:g}% interval")
    ax.hist(values, 40, range=(low, high) if low < high else None, color=canvas.DATA)
    ax.axvline(estimate, color=canvas.MEAN, label="estimate")

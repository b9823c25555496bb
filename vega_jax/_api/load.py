"""`load`: a saved fit, read back."""

import dataclasses
import os

import numpy as np

from vega_jax._api.fit_result import Fit
from vega_jax._api.options import from_saved
from vega_jax._api.shared_results import wrapped
from vega_jax._files import saved_fit
from vega_jax._files.saved_fit import SavedFit
from vega_jax._inference.estimate import Estimate
from vega_jax._series.curve import Curve
from vega_jax._series.task import Task


def load(path: str | os.PathLike) -> Fit:
    """Read a fit that `Fit.save` wrote, in this release or an earlier one.

    Args:
        path: The file.

    Returns:
        The `Fit`. It holds its data, so it can predict, plot and be bootstrapped.

    Raises:
        ValueError: If the file cannot be read, is not a saved fit, is damaged, or is from a newer release.

    Example:
        >>> flow = vj.datasets.load_nile().set_index("year").volume
        >>> vj.fit(flow, degree=0).save("nile.json")
        >>> vj.load("nile.json").breakpoints
        array([1899.])
    """

    def rebuild(saved: SavedFit) -> Fit:
        options = from_saved(saved.options, saved.series.axis)
        task = options.task(saved.series, *saved.others)
        task = dataclasses.replace(
            task, most=saved.options["most_segments"] or max([task.most, *(saved.choice.scores or ())])
        )
        task = dataclasses.replace(task, variances=tuple(saved.options["noise_variances"] or ()))
        if task.model.family.has_shape:
            task = dataclasses.replace(task, tuning=float(saved.options["shape"]))
        while wider := task.widened_for(saved.curve):
            task = wider
        return wrapped(Estimate(task, options.selection, _less_excess(task, saved.curve), saved.choice), options)

    return saved_fit.read(path, rebuild)


def _less_excess(task: Task, curve: Curve) -> Curve:
    """A file holds the whole loss. Less what lies beyond the fences it may have no digits, so it is summed anew."""
    if task.fences is None:
        return curve._replace(loss=curve.loss - task.excess)
    losses = task.model.family.losses(np, task.series.y, task.tuning)
    return curve._replace(loss=np.asarray(task.series.weights @ losses(curve.fitted(task.series))))

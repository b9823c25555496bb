"""`load`: a saved fit, read back."""

import os

from vega_jax._api.fit_result import Fit
from vega_jax._api.options import from_saved
from vega_jax._api.shared_results import wrapped
from vega_jax._files import saved_fit
from vega_jax._files.saved_fit import SavedFit
from vega_jax._inference.estimate import Estimate


def load(path: str | os.PathLike) -> Fit:
    """Read a fit that `Fit.save` wrote. It can predict, plot and be bootstrapped."""

    def rebuild(saved: SavedFit) -> Fit:
        options = from_saved(saved.options, saved.series.axis)
        task = options.task(saved.series, *saved.others)
        return wrapped(Estimate(task, options.selection, saved.curve, saved.choice), options)

    return saved_fit.read(path, rebuild)

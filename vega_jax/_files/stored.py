"""`load`: a saved fit."""

import json
import os

from vega_jax._analysis import record
from vega_jax._analysis.result import Fit
from vega_jax._files import source

_MOST_BYTES = 4_000_000_000  # room for the largest series that can be fitted


def load(path: str | os.PathLike) -> Fit:
    """Read a fit that `Fit.save` wrote. It can predict, plot and be bootstrapped."""
    name, data = os.fspath(path), source.read_bytes(path, _MOST_BYTES)
    try:
        document = json.loads(data)
    except (ValueError, RecursionError):
        raise ValueError(f"{name} is damaged or is not a saved fit: it is not whole JSON; save the fit again") from None
    version = document.get("format") if isinstance(document, dict) else None
    if isinstance(version, int) and version > record.FORMAT:
        raise ValueError(
            f"{name} has format {version}, newer than the {record.FORMAT} that this version reads; upgrade vega-jax"
        )
    if version != record.FORMAT or document.get("kind") != record.KIND:
        raise ValueError(
            f"{name} is not a saved fit; write one with fit.save or --save (what --json prints is only a report)"
        )
    try:
        return Fit(*record.decode(document))
    except (KeyError, IndexError, TypeError, ValueError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else error
        raise ValueError(f"{name} is damaged: {cause}; save the fit again") from None

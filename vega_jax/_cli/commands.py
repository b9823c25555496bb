"""The commands: from flags to fits."""

import functools
import sys
from argparse import Namespace
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import vega_jax
from vega_jax._api import joinpoint
from vega_jax._api.bootstrap import bootstrap
from vega_jax._api.bootstrap_result import Bootstrap
from vega_jax._api.fit import with_defaults
from vega_jax._api.fit_many import Outcome, fit_all, outcomes_of
from vega_jax._api.fit_result import Fit, with_search
from vega_jax._api.options import checked
from vega_jax._cli import delivery
from vega_jax._cli.arguments import ALGORITHMS
from vega_jax._common import progress as bars
from vega_jax._files import shipped
from vega_jax._inference.resampling import schemes
from vega_jax._report.text import printable
from vega_jax._series.many.collection import EXTRAS, collection_of

if TYPE_CHECKING:
    from vega_jax._cli.selection import Selection

_PASSED_ON = (
    "max_segments min_size degree continuous season criterion errors method fitness max_generations restarts refine "
    "family tau delta flat penalty change control"
)


def run(flags: Namespace) -> None:
    """Check what can be checked, fit, and hand over the results."""
    delivery.check(flags)
    progress = sys.stderr.isatty()
    options = {"key": flags.seed, "progress": progress}
    if flags.command == "demo":
        data = shipped.load_nile().rename(columns={"volume": "the Nile's flow (10^8 m^3)"})
        outcomes = fit_all(data, "year", None, None, "auto", options)
    elif flags.command == "joinpoint":
        outcomes = _joinpoint_file(flags, progress)
    else:
        outcomes = _fit_file(flags, options)
    if not any(isinstance(fit, Fit) for _, fit in outcomes):
        name, reason = outcomes[0]
        raise ValueError(reason if len(outcomes) == 1 else f"no series could be fitted; for {name}: {reason}")

    def resampled(fit: Fit) -> Bootstrap:
        if flags.command == "demo":  # the paper's job: a GA for each replicate, though so short a series needs none
            fit = with_search(fit, fitness="moments")
        return bootstrap(fit, flags.bootstrap, flags.resample, flags.seed, progress=progress, audit=flags.audit)

    boots = [resampled(fit) if flags.bootstrap and isinstance(fit, Fit) else None for _, fit in outcomes]
    with bars.stage(progress, "weighing the evidence"):
        for fit in (fit for _, fit in outcomes if isinstance(fit, Fit)):
            _ = fit.warnings  # all that the output needs, worked out before any is printed
    delivery.deliver(flags, outcomes, boots)


def _fit_file(flags: Namespace, options: dict[str, Any]) -> list[Outcome]:
    options |= {name: getattr(flags, name) for name in _PASSED_ON.split()}
    if "auto" in flags.season:
        if len(flags.season) > 1:
            raise ValueError("--season takes auto or periods, and not both")
        options["season"] = "auto"
    options["algorithm"] = flags.algorithm and getattr(vega_jax, ALGORITHMS[flags.algorithm])()
    options["breaks"] = flags.breaks or None
    options["harmonics"] = flags.harmonics or None
    if flags.no_time and flags.time is not None:
        raise ValueError("--time and --no-time contradict each other; drop one")
    if flags.resample == "subject" and flags.subject is None:
        raise ValueError("--resample subject needs to know whose each row is; add --subject")
    schemes.check(flags.resample, checked(with_defaults(flags.segments, options)).settings)

    def fit(chosen: "Selection", ys: list[str]) -> list[Outcome]:
        options["breaks"] = chosen.breaks or None
        if flags.shared_breaks and (chosen.unread or len(ys) < 2):
            raise ValueError(next(iter(chosen.unread.values()), "--shared-breaks needs two or more columns in --y"))
        keywords = options | chosen.others | ({"time": False} if flags.no_time else {})
        return fit_all(chosen.frame, chosen.x, ys, chosen.by, flags.segments, keywords, flags.shared_breaks)

    return _from_file(flags, EXTRAS, fit, options["progress"])


def _joinpoint_file(flags: Namespace, progress: bool) -> list[Outcome]:
    options = joinpoint.options_for(flags.segments, flags.max_segments, flags.seed)
    if flags.standard_errors and len(flags.y) > 1:
        raise ValueError("--standard-errors belongs to one column of rates; give one --y at a time")

    def fit(chosen: "Selection", ys: list[str]) -> list[Outcome]:
        extras = [chosen.others["standard_errors"], *[None] * (len(EXTRAS) - 1)]
        named = collection_of(chosen.frame, chosen.x, ys, chosen.by, extras)
        return outcomes_of(named, functools.partial(joinpoint.task_for, options), options, progress)

    return _from_file(flags, ("standard_errors",), fit, progress)


def _from_file(
    flags: Namespace,
    other_flags: tuple[str, ...],
    fit: Callable[["Selection", list[str]], list[Outcome]],
    progress: bool,
) -> list[Outcome]:
    from vega_jax._cli.selection import select

    chosen = select(flags, other_flags, progress)
    groups = chosen.frame[chosen.by].nunique() if chosen.by else 1
    together = getattr(flags, "shared_breaks", False)
    delivery.check_series_count(flags, groups * (1 if together else len(chosen.ys)), groups * len(chosen.ys))
    readable = [name for name in chosen.ys if name not in chosen.unread]
    outcomes = (fit(chosen, readable) if readable else []) + list(chosen.unread.items())
    if not chosen.by and not together:
        outcomes.sort(key=lambda outcome: chosen.ys.index(outcome[0]))
    if len(outcomes) > 1 or isinstance(outcomes[0][1], Fit):  # a mistake is told in one line
        for note in chosen.notes:
            print(printable(note), file=sys.stderr)
    return outcomes

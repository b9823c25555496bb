"""The flags. Nothing heavy is imported here, so that `--help` answers at once."""

import argparse
import re
from collections.abc import Callable
from typing import Any, NoReturn

from vega_jax import __version__, _families

ALGORITHMS = {
    "vega": "Vega",
    "adaptive": "AdaptiveVega",
    "partition": "VoronoiPartitionSearch",
    "elite-weighted": "EliteWeighted",
    "random-mating": "RandomMating",
}

_SCHEMES = ("auto", "shuffle", "wild", "sieve", "block", "independent", "subject")
_SEVERAL: dict[str, Any] = {"nargs": "+", "action": "extend", "default": []}

_EXAMPLES = """examples:
  vega-jax demo
  vega-jax fit sales.csv
  vega-jax fit sales.csv --x date --y units --season 7 --bootstrap 2000 --plot sales.png
  vega-jax fit rates.xlsx --x year --y rate --by country --continuous --table breaks.csv
  vega-jax fit deaths.csv --y deaths --family poisson --exposure people --breaks 2005-01-01
  vega-jax joinpoint rates.csv --x year --y rate --standard-errors se --by state
  cat data.tsv | vega-jax fit - --segments 3 --json

A column is a name, in any case, or a position from 1."""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(formatter_class=argparse.RawDescriptionHelpFormatter, allow_abbrev=False, **options)
        self._negative_number_matcher = re.compile(r"-\d")  # so that --missing -9,99 is a value

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}; see {self.prog} --help")


def _segments(text: str) -> int | str:
    if text != "auto" and not re.fullmatch(r"-?\d+", text):
        raise argparse.ArgumentTypeError(f"must be a whole number or auto, not {text!r}")
    return text if text == "auto" else int(text)


def _period(text: str) -> float | str:
    try:
        return text if text == "auto" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"must be a number or auto, not {text!r}") from None


def _size(text: str) -> float:
    try:
        return int(text) if text.isdecimal() else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"must be a number of rows or a share, not {text!r}") from None


def parser() -> argparse.ArgumentParser:
    """The parser of all the commands."""
    top = _Parser(prog="vega-jax", description="Where did this series change, and how sure are we?", epilog=_EXAMPLES)
    top.add_argument("--version", action="version", version=f"vega-jax {__version__}")
    commands = top.add_subparsers(dest="command", metavar="COMMAND")
    about = "find the break in the Nile's annual flow, with its interval from 5000 GAs"
    _add_results(
        commands.add_parser("demo", help=about, description=about, epilog="example:\n  vega-jax demo --plot nile.png"),
        5000,
    )
    _add_fit(_file_command(commands, "fit", "find the breaks in the series of a file"))
    _add_joinpoint(_file_command(commands, "joinpoint", "annual percent changes of rates, as in NCI's Joinpoint"))
    return top


def _file_command(commands: Any, name: str, about: str) -> argparse.ArgumentParser:
    usage = f"vega-jax {name} FILE [options]"
    command = commands.add_parser(name, help=about, description=about, epilog=_EXAMPLES, usage=usage)
    command.add_argument("file", metavar="FILE", help="CSV, TSV, whitespace columns or xlsx; - for standard input")
    return command


def _add_columns(command: argparse.ArgumentParser) -> Callable[..., Any]:
    add = command.add_argument_group("columns").add_argument
    add("--x", metavar="COLUMN", help="numbers, dates or elapsed time (default: the obvious column)")
    add("--y", metavar="COLUMN", help="one series or several (default: the obvious column)", **_SEVERAL)
    add("--by", metavar="COLUMN", help="labels that split a long table into series")
    return add


def _add_joinpoint(command: argparse.ArgumentParser) -> None:
    _add_columns(command)("--standard-errors", "--se", metavar="COLUMN", help="of the rates, to weight them by")
    add = command.add_argument_group("model").add_argument
    add("--segments", metavar="K|auto", type=_segments, default="auto", help="1 means no knot (default: by WBIC)")
    add("--max-segments", metavar="K", type=int, default=8, help="the most that auto tries (default: by the rows)")
    _add_reading(command)
    _add_results(command, 0)


def _add_fit(fit: argparse.ArgumentParser) -> None:
    add = _add_columns(fit)
    add("--shared-breaks", action="store_true", help="the several --y are responses that break together")
    add("--covariates", metavar="COLUMN", help="with coefficients that change at breaks", **_SEVERAL)
    add("--fixed-covariates", metavar="COLUMN", help="with coefficients that do not", **_SEVERAL)
    add("--weights", metavar="COLUMN", help="inverse variances")
    add("--exposure", metavar="COLUMN|N", help="what Poisson counts are rates of; 3 is a column, and 3.0 a number")
    add("--trials", metavar="COLUMN|N", help="the totals of binomial successes; likewise")
    add("--subject", metavar="COLUMN", help="labels of rows that are not independent, as of one patient")
    add("--time", metavar="COLUMN", help="the order in which noise is correlated (default: that of x)")
    add("--no-time", action="store_true", help="the rows have no order in time")
    add("--groups", metavar="COLUMN", help="labels of groups with their own coefficients, which share the breaks")
    add("--control", metavar="LABEL", help="the group that the others are compared with")

    add = fit.add_argument_group("model").add_argument
    add("--segments", metavar="K|auto", type=_segments, default="auto", help="1 means no break (default: auto)")
    add("--max-segments", metavar="K", type=int, help="the most that auto tries (default: no cap)")
    add("--penalty", metavar="LOSS", type=float, help="what each break must take from the loss; for many breaks")
    add("--min-size", metavar="N", type=_size, help="fewest rows in a segment, or their share (default: mostly 4 or 5)")
    add("--change", choices=("mean", "variance", "both"), default="mean", help="what breaks (default: mean)")
    add("--degree", type=int, choices=range(4), default=1, help="0 for level shifts (default: 1, lines)")
    add("--continuous", action="store_true", help="join the segments at knots")
    add("--season", metavar="PERIOD", type=_period, help="7 for daily data, 12 for monthly, or auto", **_SEVERAL)
    add("--harmonics", metavar="N", type=int, help="of each season (default: all, or 6 in a long one)", **_SEVERAL)
    add("--family", choices=_families.names(), default="gaussian", help="the loss (default: gaussian, least squares)")
    add("--tau", type=float, default=0.5, help="which quantile (default: 0.5)")
    add("--delta", type=float, help="Huber's threshold, in y's units (default: from the noise)")
    add("--breaks", metavar="PLACE", help="known breaks, written as x could be", **_SEVERAL)
    add("--flat", metavar="SEGMENT", type=int, help="segments with slope 0, from 0; -1 is the last", **_SEVERAL)
    add("--criterion", choices=("auto", "bic", "mdl", "lwz", "aic"), default="auto", help="for K (default: auto)")
    add("--errors", choices=("auto", "iid"), default="auto", help="iid ignores serial correlation (default: auto)")

    add = fit.add_argument_group("search").add_argument
    add("--method", choices=("vega", "exact"), default="vega", help="exact is dynamic programming (default: vega)")
    add("--fitness", choices=("auto", "moments", "masked"), default="auto", help="how the GA scores (default: auto)")
    add("--algorithm", choices=ALGORITHMS, metavar="NAME", help=f"the GA: {', '.join(ALGORITHMS)}")
    add("--max-generations", metavar="N", type=int, help="of each run of the GA")
    add("--restarts", metavar="N", type=int, default=5, help="the most searches (default: 5)")
    add("--no-refine", dest="refine", action="store_false", help="keep the bare GA's answer")
    _add_reading(fit)
    _add_results(fit, 0)


def _add_reading(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("reading, where the file is ambiguous").add_argument
    add("--decimal", metavar="MARK", help="the decimal mark: . or ,")
    add("--day-first", dest="dayfirst", action="store_const", const=True, help="01/02/2024 is in February")
    add("--month-first", dest="dayfirst", action="store_const", const=False, help="01/02/2024 is in January")
    add("--elapsed", choices=("mm:ss", "hh:mm"), help="what a time such as 16:02 means")
    add("--missing", metavar="VALUE", help="more markers of no value, such as -999", **_SEVERAL)
    add("--delimiter", metavar="CHARACTER", help="between fields; or tab or space")
    add("--encoding", metavar="NAME", help="such as cp1250")
    add("--sheet", metavar="SHEET", help="of a workbook, by name or position")


def _add_results(command: argparse.ArgumentParser, replicates: int) -> None:
    add = command.add_argument_group("results").add_argument
    add(
        "--bootstrap",
        metavar="N",
        type=int,
        default=replicates,
        help=f"replicates for intervals (default: {replicates})",
    )
    add("--resample", choices=_SCHEMES, default="auto", help="(default: auto)")
    add("--no-audit", dest="audit", action="store_false", help="do not check that replicates reach their optimum")
    add("--level", type=float, default=0.95, help="of the intervals (default: 0.95)")
    add("--seed", metavar="N", type=int, default=0, help="(default: 0)")
    add("--plot", metavar="FILE", help="draw to .png, .svg or .pdf")
    add("--plot-kind", choices=("fit", "breaks", "criterion", "residuals"), default="fit", help="(default: fit)")
    add("--table", metavar="FILE", help="write what the summary says of each segment, as CSV")
    add("--save", metavar="FILE", help="write the fit as JSON, for vega_jax.load")
    add("--json", action="store_true", help="print JSON instead of the summary")

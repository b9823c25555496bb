"""The flags. Nothing heavy is imported here, so that `--help` answers at once."""

import argparse
import re
from typing import Any, NoReturn

from vega_jax import __version__

ALGORITHMS = {
    "vega": "Vega",
    "adaptive": "AdaptiveVega",
    "partition": "VoronoiPartitionSearch",
    "elite-weighted": "EliteWeighted",
    "random-mating": "RandomMating",
}

_EXAMPLES = """examples:
  vega-jax demo
  vega-jax fit sales.csv
  vega-jax fit sales.csv --x date --y units --season 7 --bootstrap 2000 --plot sales.png
  vega-jax fit rates.xlsx --x year --y rate --by country --continuous --table breaks.csv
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


def parser() -> argparse.ArgumentParser:
    """The parser of both commands."""
    top = _Parser(prog="vega-jax", description="Where did this series change, and how sure are we?", epilog=_EXAMPLES)
    top.add_argument("--version", action="version", version=f"vega-jax {__version__}")
    commands = top.add_subparsers(dest="command", metavar="COMMAND")
    about = "find the break in the Nile's annual flow, with its interval from 5000 GAs"
    _add_results(
        commands.add_parser("demo", help=about, description=about, epilog="example:\n  vega-jax demo --plot nile.png"),
        5000,
    )
    about = "find the breaks in the series of a file"
    fit = commands.add_parser(
        "fit", help=about, description=about, epilog=_EXAMPLES, usage="vega-jax fit FILE [options]"
    )
    fit.add_argument("file", metavar="FILE", help="CSV, TSV, whitespace columns or xlsx; - for standard input")
    several: dict[str, Any] = {"nargs": "+", "action": "extend", "default": []}

    add = fit.add_argument_group("columns").add_argument
    add("--x", metavar="COLUMN", help="numbers or dates (default: the obvious column)")
    add("--y", metavar="COLUMN", help="one series or several (default: the obvious column)", **several)
    add("--by", metavar="COLUMN", help="labels that split a long table into series")
    add("--covariates", metavar="COLUMN", help="with coefficients that change at breaks", **several)
    add("--fixed-covariates", metavar="COLUMN", help="with coefficients that do not", **several)
    add("--weights", metavar="COLUMN", help="inverse variances")

    add = fit.add_argument_group("model").add_argument
    add("--segments", metavar="K|auto", type=_segments, default="auto", help="1 means no break (default: auto)")
    add("--max-segments", metavar="K", type=int, default=10, help="the most that auto tries (default: 10)")
    add("--min-size", metavar="N", type=int, help="fewest rows in a segment (default: 2%%, and mostly 5 or more)")
    add("--degree", type=int, choices=range(4), default=1, help="0 for level shifts (default: 1, lines)")
    add("--continuous", action="store_true", help="join the segments at knots")
    add("--season", metavar="PERIOD", type=_period, help="7 for daily data, 12 for monthly, or auto", **several)
    add("--criterion", choices=("auto", "bic", "mdl", "lwz", "aic"), default="auto", help="for K (default: auto)")
    add("--errors", choices=("auto", "iid"), default="auto", help="iid ignores serial correlation (default: auto)")

    add = fit.add_argument_group("search").add_argument
    add("--method", choices=("vega", "exact"), default="vega", help="exact is dynamic programming (default: vega)")
    add("--fitness", choices=("auto", "moments", "masked"), default="auto", help="how the GA scores (default: auto)")
    add("--algorithm", choices=ALGORITHMS, metavar="NAME", help=f"the GA: {', '.join(ALGORITHMS)}")
    add("--max-generations", metavar="N", type=int, help="of each run of the GA")
    add("--restarts", metavar="N", type=int, default=5, help="runs of the GA (default: 5)")
    add("--no-refine", dest="refine", action="store_false", help="keep the bare GA's answer")

    add = fit.add_argument_group("reading, where the file is ambiguous").add_argument
    add("--decimal", metavar="MARK", help="the decimal mark: . or ,")
    add("--day-first", dest="dayfirst", action="store_const", const=True, help="01/02/2024 is in February")
    add("--month-first", dest="dayfirst", action="store_const", const=False, help="01/02/2024 is in January")
    add("--missing", metavar="VALUE", help="more markers of no value, such as -999", **several)
    add("--delimiter", metavar="CHARACTER", help="between fields; or tab or space")
    add("--encoding", metavar="NAME", help="such as cp1250")
    add("--sheet", metavar="SHEET", help="of a workbook, by name or position")
    _add_results(fit, 0)
    return top


def _add_results(command: argparse.ArgumentParser, replicates: int) -> None:
    add = command.add_argument_group("results").add_argument
    add(
        "--bootstrap",
        metavar="N",
        type=int,
        default=replicates,
        help=f"replicates for intervals (default: {replicates})",
    )
    add("--resample", choices=("auto", "shuffle", "wild", "sieve", "block"), default="auto", help="(default: auto)")
    add("--no-audit", dest="audit", action="store_false", help="do not check that replicates reach their optimum")
    add("--level", type=float, default=0.95, help="of the intervals (default: 0.95)")
    add("--seed", metavar="N", type=int, default=0, help="(default: 0)")
    add("--plot", metavar="FILE", help="draw to .png, .svg or .pdf")
    add("--plot-kind", choices=("fit", "breaks", "criterion", "residuals"), default="fit", help="(default: fit)")
    add("--table", metavar="FILE", help="write a row for each segment, as CSV")
    add("--save", metavar="FILE", help="write the fit as JSON, for vega_jax.load")
    add("--json", action="store_true", help="print JSON instead of the summary")

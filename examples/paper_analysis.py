"""The paper's real-data analysis: BIC over K, 5000 shuffled bootstraps, its Table 3 and its two figures.

    python paper_analysis.py counts.csv --x date --y questions answers --segments 4 --min-size 3

With no file it runs on the Nile. As in the paper, time is scaled to [0, 1] for the table.
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import vega_jax as vj

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("file", nargs="?", help="daily or monthly counts")
parser.add_argument("--x", help="the column of dates (default: the first)")
parser.add_argument("--y", nargs="+", help="the columns of counts (default: up to three others)")
parser.add_argument("--segments", type=int, help="default: by BIC")
parser.add_argument("--min-size", type=int)
parser.add_argument("--replicates", type=int, default=5000)
parser.add_argument("--out", type=Path, default=Path("out"), help="the folder for the figures")
flags = parser.parse_args()

if flags.file:
    data = vj.read_table(flags.file, [flags.x or 1, *flags.y] if flags.y else None)
else:
    data = vj.datasets.load_nile()
x = data.pop(flags.x if flags.x and not flags.y else data.columns[0])
names = list(data.select_dtypes("number"))[: None if flags.y else 3]
figures = {kind: Figure((9, 3.2 * len(names)), layout="constrained") for kind in ("breaks", "fit")}


def print_rows(name, estimates, draws):
    low, high = np.quantile(draws, [0.025, 0.975], axis=0)
    rows = {
        "Est.": [f"{value:.5g}" for value in estimates],
        "SE": [f"{value:.4g}" for value in draws.std(0, ddof=1)],
        "CI": [f"({a:.5g}, {b:.5g})" for a, b in zip(low, high)],
    }
    for label, cells in rows.items():
        print(f"{name if label == 'Est.' else '':10}{label:5}" + "".join(f"{cell:>22}" for cell in cells))


for i, name in enumerate(names, 1):
    fit = vj.fit(x, data[name], flags.segments or "auto", min_size=flags.min_size, errors="iid")
    boot = vj.bootstrap(fit, flags.replicates, resample="shuffle")
    segments = fit.to_frame()
    span = segments["end"].iloc[-1] - segments["start"].iloc[0]
    first, span = (0, span / np.timedelta64(1, "D")) if x.dtype.kind == "M" else (segments["start"].iloc[0], span)
    print(f"\n{name}: segments end at", ", ".join(segments["end"].astype(str)))
    print(f"{'Segment':15}" + "".join(f"{k:>22}" for k in segments["segment"]))
    print_rows("Slope", fit.slopes * span, boot.slopes * span)
    print_rows("Intercept", fit.intercepts + fit.slopes * first, boot.intercepts + boot.slopes * first)
    for warning in boot.warnings:
        print("Warning:", warning)
    for kind, figure in figures.items():
        boot.plot(kind, ax=figure.add_subplot(len(names), 1, i))

flags.out.mkdir(parents=True, exist_ok=True)
for kind, figure in figures.items():
    figure.savefig(flags.out / f"paper_{kind}.png", dpi=130)
print(f"\nFigures are in {flags.out}")

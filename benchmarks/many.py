"""`fit_many` on 1000 series of 200 rows with four segments, beside a loop of ruptures' Binseg."""

import numpy as np
import ruptures
from common import arguments, header, loss_at, row, timed

import vega_jax as vj

if __name__ == "__main__":
    count = 64 if arguments(__doc__).quick else 1000
    x, series = np.linspace(0, 1, 200), np.array([vj.datasets.simulate(200, 4, 0.3, key=i).y for i in range(count)])
    _, first = timed(vj.fit_many, series, x, segments=4)
    table, ours = timed(vj.fit_many, series, x, segments=4)
    search = ruptures.Binseg(model="linear", min_size=5, jump=1)
    found, theirs = timed(lambda: [search.fit(np.column_stack([y, x, x**0])).predict(n_bkps=3) for y in series])
    ratios = table.groupby("series").rss.first() / [loss_at(x, y, x[ends[:-1]]) for y, ends in zip(series, found)]
    header(
        "series",
        "our seconds",
        "compiling",
        "Binseg's seconds",
        "our speed-up",
        "our loss is higher",
        "our loss is lower",
    )
    row(count, ours, first - ours, theirs, theirs / ours, np.sum(ratios > 1 + 1e-9), np.sum(ratios < 1 - 1e-9))

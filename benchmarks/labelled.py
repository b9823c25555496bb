"""The default fit beside people's marks, on series of the Turing Change Point Dataset (van den Burg and Williams).

`--file` is JSON that maps each name to its `y`, each person's breaks as `marked` (rows left of each break), and the
published `covering` and `f1` of binary segmentation as `binseg`. x is 0, 1, 2, ...
"""

import itertools
import json
from pathlib import Path

import numpy as np
from common import arguments, header, row

import vega_jax as vj

MARGIN = 5  # rows within which a marked break counts as found


def covering(marked, breaks, n):
    """The mean over people and rows of the best Jaccard overlap between that row's segment and one of ours."""

    def overlap(one, other):
        return max(min(one[1], other[1]) - max(one[0], other[0]), 0) / (max(one[1], other[1]) - min(one[0], other[0]))

    def covered(theirs):
        ours = list(itertools.pairwise([0, *breaks, n]))
        return sum((s[1] - s[0]) * max(overlap(s, o) for o in ours) for s in itertools.pairwise([0, *theirs, n])) / n

    return np.mean([covered(theirs) for theirs in marked])


def f1(marked, breaks):
    """Precision is against all the people's marks together, and recall is the mean over people. Row 0 is a break."""

    def found(theirs):
        unused = {0, *breaks}
        for mark in sorted({0, *theirs}):
            nearest = min(sorted(unused), key=lambda ours: abs(ours - mark), default=np.inf)
            if abs(nearest - mark) <= MARGIN:
                unused.remove(nearest)
        return 1 + len(breaks) - len(unused)

    precision = found(set().union(*marked)) / (1 + len(breaks))
    recall = np.mean([found(theirs) / (1 + len(theirs)) for theirs in marked])
    return 2 * precision * recall / (precision + recall)


def scores(series, breaks):
    return covering(series["marked"], breaks, len(series["y"])), f1(series["marked"], breaks)


def breaks_of(series, **options):
    return vj.fit(np.arange(len(series["y"])), series["y"], **options).break_indices.tolist()


if __name__ == "__main__":
    flags = arguments(__doc__, file="labelled.json")
    if not Path(flags.file).is_file():
        raise SystemExit(f"There is no {flags.file}. The series are not ours to ship: name a file of them with --file.")
    everything = list(json.loads(Path(flags.file).read_text()).items())[: 2 if flags.quick else None]
    header("series", "our breaks", "covering", "F1", "binary segmentation's covering", "its F1")
    ours, published = [], []
    for name, series in everything:
        breaks = breaks_of(series)
        ours.append(scores(series, breaks))
        published.append((series["binseg"]["covering"], series["binseg"]["f1"]))
        row(name, len(breaks), *ours[-1], *published[-1])
    header("rule", "covering", "F1")
    row("our defaults", *np.mean(ours, 0))
    row("binary segmentation, as published", *np.mean(published, 0))
    row("no break, always", *np.mean([scores(series, []) for _, series in everything], 0))
    row('`criterion="bic"`', *np.mean([scores(s, breaks_of(s, criterion="bic")) for _, s in everything], 0))

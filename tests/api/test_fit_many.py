import numpy as np
import pandas as pd
import pytest
from oracle import brute_force

import vega_jax as vj
from vega_jax._runtime import batches

X = np.arange(60.0)
Y = np.where(X < 25, 0.1 * X, 8 - 0.05 * X) + 0.2 * np.random.default_rng(1).normal(size=60)


def test_fit_many_agrees_with_fit_and_reports_a_bad_series():
    long = pd.DataFrame(
        {"who": ["a"] * 60 + ["b"] * 45 + ["c"] * 3, "t": [*X, *X[:45], 1, 1, 1], "v": [*Y, *Y[:45], 1, 2, 3]}
    )
    table = vj.fit_many(long, "t", by="who", segments=2).set_index("series")
    np.testing.assert_allclose(table.loc["b", "slope"], vj.fit(X[:45], Y[:45], 2).slopes)
    assert "one distinct" in table.loc["c", "error"] and table.loc["a", "error"].isna().all()


def test_fit_many_batches_an_array():
    rows = Y + np.random.default_rng(1).normal(size=(70, 60))
    rows[3, 50:] = np.nan
    with pytest.warns(UserWarning, match="dropped 10"):
        losses = vj.fit_many(rows, X, segments=2).groupby("series").rss.first()
    assert losses[3] == pytest.approx(brute_force(X[:50], rows[3, :50], 2, 5))
    assert losses[69] == pytest.approx(brute_force(X, rows[69], 2, 5))


def test_one_number_of_trials_and_rows_with_none():
    table = pd.DataFrame({"a": [3, 5] * 12, "n": [10, 0] * 12})
    options = {"y": "a", "segments": 1, "degree": 0, "family": "binomial"}
    assert vj.fit_many(table, trials=20, **options).intercept[0] == pytest.approx(np.log(4 / 16))
    assert "trials is 0 or less" in vj.fit_many(table, trials="n", **options).error[0]
    with pytest.warns(UserWarning, match="dropped 12 rows"):
        found = vj.fit_many(table.assign(a=[3, 0] * 12), trials="n", **options)
    assert found.n[0] == 12 and found.intercept[0] == pytest.approx(np.log(3 / 7))


def test_ragged_series_share_a_few_programs(monkeypatch):
    shapes, run = set(), batches.run
    monkeypatch.setattr(
        batches,
        "run",
        lambda kernel, shared, *rest, **options: shapes.add(shared.plan.rows) or run(kernel, shared, *rest, **options),
    )
    ys = [np.random.default_rng(n).normal(size=n) for n in range(60, 500, 6)]
    losses = vj.fit_many(ys, segments=2).groupby("series").rss.first()
    assert shapes == {128, 512} and losses[20] == pytest.approx(brute_force(np.arange(180.0), ys[20], 2, 5))

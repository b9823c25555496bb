"""`segment` where it chooses the number of segments."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, PartitionSpec
from oracle import bellman, unkind_series

import vega_jax as vj

pytestmark = pytest.mark.filterwarnings("ignore:dropped")

N = 64
X = np.arange(N, dtype=np.float32)
YS = unkind_series(32, N).astype(np.float32)


def assert_as_fit(solutions, xs, ys, **options):
    for i, (x, y) in enumerate(zip(xs, ys)):
        fit, own = vj.fit(x, y, **options), jax.tree.map(lambda leaf, i=i: leaf[i], solutions)
        k = fit.n_segments
        assert own.n_segments == k and own.breakpoints[: k - 1].tolist() == fit.breakpoints.tolist(), i
        assert x[own.break_indices[: k - 1]].tolist() == fit.breakpoints.tolist()
        assert (own.break_indices[k - 1 :] == N).all() and np.isnan(own.coefficients[k:]).all()
        assert own.loss == pytest.approx(fit.loss, rel=1e-3, abs=1e-4)


def test_the_default_rule_is_that_of_fit_with_gaps_ties_outliers_and_cycles():
    options = {"degree": 0, "max_segments": 5}
    xs, ys = np.where(np.arange(32)[:, None] < 22, X, X // 2), YS.copy()
    ys[0, 30], ys[0, 31:] = 60, ys[0, 31:] + 30  # an outlier that belongs after the jump

    def loss(y, x):
        solution = vj.segment(0, x, y, "auto", where=~jnp.isnan(y), **options)
        return solution.loss, solution

    gradients, solutions = jax.jit(jax.vmap(jax.grad(loss, has_aux=True)))(ys, xs)
    assert_as_fit(solutions, xs, ys, **options)
    counted = ~np.isnan(ys) & ~np.array([np.isin(X, vj.fit(x, y, **options).outliers) for x, y in zip(xs, ys)])
    np.testing.assert_allclose(gradients, np.where(counted, 2 * (ys - solutions.fitted), 0), atol=1e-3)
    assert solutions.break_indices[0, 0] <= 30 and not counted[0, 30]


def test_a_median_follows_the_rule_too():
    options = {"degree": 0, "max_segments": 3, "family": "quantile"}
    solutions = jax.vmap(lambda y: vj.segment(0, X, y, "auto", **options))(YS[:5])
    assert solutions.n_segments.tolist() == [vj.fit(X, y, **options).n_segments for y in YS[:5]]
    assert len(set(solutions.n_segments.tolist())) > 1


def test_a_traced_penalty_gives_the_optimum_under_shard_map():
    penalties, y = np.array([2, 10, 40, 1e4, np.nan, -1, 1e-9], np.float32), YS[7]
    mesh, split = jax.make_mesh((1,), ("each",), axis_types=(AxisType.Auto,)), PartitionSpec("each")
    each = jax.vmap(lambda penalty: vj.segment(0, X, y, "auto", penalty=penalty, max_segments=14))
    found = jax.jit(jax.shard_map(each, mesh=mesh, in_specs=split, out_specs=split))(penalties)
    losses = np.array([bellman(X * 1.0, y.astype(float), k, 5) for k in range(1, 13)]).ravel()
    best = (losses + penalties[:4, None] * np.arange(12)).argmin(1)
    assert found.n_segments.tolist() == [*(best + 1), 0, 0, 0] and found.slopes.shape == (7, 14)
    np.testing.assert_allclose(found.loss[:4], losses[best], rtol=1e-4)
    assert found.status[4:].tolist() == [vj.Status.NOT_FINITE, vj.Status.NOT_FINITE, vj.Status.IMPRECISE]


def test_the_rule_traces_under_shard_map_and_in_float64_after_float32(x64):
    mesh, split = jax.make_mesh((1,), ("each",), axis_types=(AxisType.Auto,)), PartitionSpec("each")
    each = jax.vmap(lambda y: vj.segment(0, X, y, "auto", degree=0, max_segments=2).n_segments)
    assert jax.eval_shape(jax.shard_map(each, mesh=mesh, in_specs=split, out_specs=split), YS).shape == (32,)


@pytest.mark.parametrize(
    ("segments", "options", "message"),
    [
        (2, {"penalty": 1}, "penalty chooses the number"),
        ("many", {}, 'whole number or "auto"'),
        ("auto", {"penalty": -1}, "one positive number"),
        ("auto", {"penalty": "bic"}, "one positive number"),
        ("auto", {"max_segments": 0}, "max_segments"),
        ("auto", {"flat": -1}, "without a penalty"),
    ],
)
def test_bad_options_raise(segments, options, message):
    with pytest.raises(ValueError, match=message):
        vj.segment(0, X, YS[0], segments, **options)

"""Our calls under JAX's other settings: strict promotion, any key, meshes and a default device."""

import jax
import numpy as np
import pytest
from oracle import bellman, python
from scipy import optimize

import vega_jax as vj
from vega_jax._optimize.streams import as_stream

X = np.linspace(0, 1, 40, dtype=np.float32)
Y = np.abs(X - 0.41) + 0.01 * np.sin(99 * X)


@pytest.mark.parametrize(
    "call",
    [
        lambda y: vj.segment(0, X, y, 2, continuous=True).breakpoints[0],
        lambda y: vj.fit_at(X, y, [0.5]).predict(X).sum(),
        lambda y: vj.soft_segment(X, y, 2, degree=0).break_probabilities[9],
        lambda y: vj.minimize(lambda z: ((y - z) ** 2).sum(), 0.0, 1.0, algorithm=vj.Vega(population_size=20)).fun,
        lambda y: vj.minimize(
            lambda z: ((y - z[0]) ** 2).sum() + z[1],
            [0.01, 0],
            [1, 3],
            constraints=lambda z: y[0] - z[0],
            integer=[False, True],
            log=[True, False],
            gradient="implicit",
            max_generations=60,
        ).x[0],
    ],
    ids=["segment", "fit_at", "soft_segment", "Vega", "implicit"],
)
def test_strict_promotion(call):
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        strict = jax.grad(call)(Y)
    np.testing.assert_array_equal(strict, jax.grad(call)(Y))


@pytest.mark.parametrize("seed, wide", [(-1, False), (-1, True), (7, False), (2**40 + 3, True), (-(2**40), True)])
def test_a_seed_is_one_stream_however_it_is_passed(seed, wide):
    with jax.enable_x64(wide):
        streams = as_stream(seed), jax.jit(as_stream)(seed), as_stream(jax.random.key(seed))
    assert len({tuple(map(int, stream)) for stream in streams}) == 1


@pytest.mark.parametrize("kind", ["philox2x32", "rbg"])
def test_every_kind_of_key(kind):
    try:
        keys = [jax.random.key(seed, impl=kind) for seed in (1, 2)]
    except ValueError:
        pytest.skip(f"this JAX has no {kind}")
    assert len({tuple(map(int, as_stream(key))) for key in keys}) == 2


SHARDED = """
import gc; gc.disable()  # this process does little but trace
import sys, jax, numpy as np, vega_jax as vj
from jax.sharding import NamedSharding, PartitionSpec as P
from vega_jax._runtime import batches

x, rows, *expected = np.load(sys.argv[1]).values()

def both(y):
    def lowest(algorithm):
        options = {"args": (y,), "algorithm": algorithm, "max_generations": 60}
        return vj.minimize(lambda z, y: (z - y[0]) ** 2 + y[1], -5.0, 5.0, **options).fun
    return vj.segment(0, x, y, 3, min_size=5).rss + lowest(None) + lowest(vj.Vega(population_size=20, islands=2))

each, mesh = jax.vmap(jax.value_and_grad(both)), jax.make_mesh((4,), ("series",))
split = jax.device_put(rows, NamedSharding(mesh, P("series")))
for sharded in (each, jax.shard_map(each, mesh=mesh, in_specs=P("series"), out_specs=P("series"))):
    for found, known in zip(jax.jit(sharded)(split), expected, strict=True):
        np.testing.assert_allclose(found, known, atol=1e-2)
        assert len(found.sharding.device_set) == 4 and not found.is_fully_replicated
small = vj.EliteWeighted(population_size=20)
closing = jax.vmap(lambda y: vj.minimize(lambda z: (z - y[0]) ** 2, -5.0, 5.0, algorithm=small).fun)
jax.jit(jax.shard_map(closing, mesh=mesh, in_specs=P("series"), out_specs=P("series"))).lower(split)
try:
    jax.jit(closing).lower(split)
except Exception as error:
    assert any("through args=" in note for note in error.__notes__)
options = {"constraints": lambda z, y: y[1] - z[0], "integer": [False, True], "gradient": "implicit"}
def held(algorithm):
    x0 = lambda y: vj.minimize(lambda z, y: z @ z, [-5, -5], [5, 5], args=(y,), algorithm=algorithm, **options).x[0]
    return jax.vmap(jax.grad(x0))
for sharded in (held(small), jax.shard_map(held(None), mesh=mesh, in_specs=P("series"), out_specs=P("series"))):
    jax.jit(sharded).lower(split)
joined = jax.vmap(lambda y: vj.segment(0, x, y, 3, continuous=True, fixed_covariates=x**2).rss)
jax.jit(jax.shard_map(joined, mesh=mesh, in_specs=P("series"), out_specs=P("series"))).lower(split)
def layers(y):
    soft = vj.soft_segment(x, y, 3)
    return soft.break_probabilities[9] + soft.fitted[3] + vj.fit_at(x, y, [0.5]).predict(0.7), soft.sample(0)
each = jax.vmap(jax.grad(layers, has_aux=True))
for sharded in (each, jax.shard_map(each, mesh=mesh, in_specs=P("series"), out_specs=P("series"))):
    jax.jit(sharded).lower(split)
channels = jax.vmap(lambda y: vj.segment(0, x, y[:, None] * np.arange(2), 3).rss)
jax.jit(jax.shard_map(channels, mesh=mesh, in_specs=P("series"), out_specs=P("series"), check_vma=False)).lower(split)
means = lambda: vj.bootstrap_estimator(lambda key, y: y.mean(), rows[0], 50).replicates
spread = means()
with jax.default_device(jax.devices()[1]):
    assert (means() == spread).all()

boot = vj.bootstrap(vj.fit(x, rows[0], 2), 50)
with jax.set_mesh(mesh):
    again = vj.bootstrap(vj.fit(x, rows[0], 2), 50)
    assert (again.break_indices == boot.break_indices).all() and (again.sample(1) == boot.sample(1)).all()
with jax.default_device(jax.devices()[2]):
    compiled, used = batches.programs.compiled, []
    batches.programs.compiled = lambda *given: used.append(compiled(*given)(*given[3])) or compiled(*given)
    assert (vj.bootstrap(boot.fit, 50).break_indices == boot.break_indices).all()
    assert jax.tree.leaves(used[0])[0].devices() == {jax.devices()[2]}
"""


def test_meshes_and_a_default_device(tmp_path):
    x, rows = np.linspace(0, 1, 40), np.random.default_rng(0).normal(size=(8, 40))

    def both(y):
        return bellman(x, y, 3, 5) + 2 * y[1]

    slopes = [optimize.approx_fprime(y, both) for y in rows]
    np.savez(tmp_path / "known.npz", x, rows.astype("f4"), [both(y) for y in rows], slopes)
    env = {"JAX_NUM_CPU_DEVICES": "4", "JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    done = python("-c", SHARDED, tmp_path / "known.npz", env=env)
    assert done.returncode == 0, done.stderr[-3000:]

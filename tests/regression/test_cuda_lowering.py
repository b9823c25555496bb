"""What the traced programs lower to for a GPU."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import vega_jax as vj
from vega_jax._api.bootstrap import prepare
from vega_jax._api.fit import with_defaults
from vega_jax._api.options import checked
from vega_jax._optimize.streams import host_stream
from vega_jax._regression import kernels
from vega_jax._regression.choice.thresholds import FAINT
from vega_jax._regression.model import Unchecked
from vega_jax._runtime import programs
from vega_jax._solving import padding
from vega_jax._solving.best_curves import plan_for
from vega_jax._solving.estimators import replicates, resamples
from vega_jax._solving.estimators.replicates import Estimator

X = np.linspace(0, 10, 40)
Y, DX = np.random.default_rng(0).normal(size=(2, 40))


def bootstrap_program(rows, **options):
    data = vj.datasets.simulate(rows, 3, noise=0.4)
    shared = prepare(vj.fit(data.x, np.round(data.y + 9), 3, **options), 5000, "sieve", 0)[1].population(FAINT)
    program = programs.build(kernels.replicate, programs.Layout(5000, 1))
    return program, shared, [kernels.Replicate(*np.zeros((2, 1, 5000), "i4"))], np.ones(1, "i4")


def constrained(key):
    masks = {"integer": X > 8, "log": X > 5}
    return vj.minimize(
        jnp.sum, X - 1, X, key, constraints=lambda z: z[:2] - z[2], equalities=lambda z: z[3] * z[4], **masks
    )


def explained(start, stop, sums):
    return -jnp.square(sums[stop] - sums[start]) / (stop - start)


def learning(y):
    soft = vj.soft_segment(X, y, 3)
    return soft.break_probabilities[9] + soft.fitted.sum() + soft.log_partition, soft.sample(0)


def estimator_program(resample):
    def median(key, y):
        return vj.minimize(lambda z: abs(y - z).sum(), -3.0, 3.0, key, algorithm=vj.Vega(population_size=20))

    estimator = Estimator(median, resamples.named(resample, 40, 9), None, Y, host_stream(0))
    program = programs.build((estimator._stage,), programs.Layout(5000, 1))
    return program, estimator._shared, [replicates._Item(*np.zeros((2, 1, 5000), "i4"))], np.ones(1, "i4")


PROGRAMS = {
    "soft_segment": lambda: (jax.jit(jax.vmap(jax.grad(learning, has_aux=True))), np.ones((2, 40, 3))),
    "channels": lambda: (
        jax.jit(jax.grad(lambda y: vj.segment(0, X, y, 3, continuous=True).predict(X).sum())),
        np.ones((40, 3)),
    ),
    "an estimator's pairs": lambda: estimator_program("pairs"),
    "an estimator's subsamples": lambda: estimator_program("subsample"),
    "segment": lambda: (jax.jit(lambda y: vj.segment(0, X, y, 3, continuous=True, fixed_covariates=DX)), Y),
    "robust segment": lambda: (jax.jit(lambda y: vj.segment(0, X, y, 3, family="huber")), Y),
    "bootstrap": lambda: bootstrap_program(1100),
    "exact bootstrap": lambda: bootstrap_program(600),
    "short bootstrap": lambda: bootstrap_program(300),
    "minimize": lambda: (jax.jit(lambda key: vj.minimize(jnp.sum, X - 1, X, key)), 0),
    "noisy": lambda: (jax.jit(lambda key: vj.minimize(lambda z, _: z.sum(), X - 1, X, key, noisy=True)), 0),
    "constraints, integers and logs": lambda: (jax.jit(jax.vmap(constrained)), np.arange(3)),
    "partition": lambda: (
        jax.jit(lambda sums: vj.partition(explained, 9999, penalty=9.0, args=(sums,))),
        np.ones(10_000),
    ),
    "partition search": lambda: (
        jax.jit(lambda key: vj.minimize(jnp.sum, X - 1, X, key, algorithm=vj.VoronoiPartitionSearch())),
        0,
    ),
}


@pytest.fixture
def lowered(request):
    """The text of a program for CUDA. It raises on a host callback."""

    def text(program, *arguments):
        request.getfixturevalue("shaped_for_a_gpu")
        return program.trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()

    return text


@pytest.mark.parametrize("name", PROGRAMS)
def test_cuda_lowering_is_clean(lowered, name):
    text = lowered(*PROGRAMS[name]())
    assert "stablehlo.while" in text and not re.search(r"[<x]f64|triangular_solve|cholesky", text)
    assert set(re.findall(r"custom_call @([\w.]+)", text)) <= {"mhlo.topk"}
    assert all("HIGHEST" in line for line in text.splitlines() if "dot_general" in line)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_joined_replicates_lower_too_though_in_float64(lowered, x64, family):
    text = lowered(*bootstrap_program(100, continuous=True, family=family))
    assert "stablehlo.while" in text and not re.search("custom_call|triangular_solve|cholesky", text)


@pytest.mark.parametrize("options", [{"continuous": True, "season": 7}, {"family": "huber"}, {"change": "both"}])
def test_searches_for_many_breaks_lower_as_a_batch(lowered, x64, options):
    chosen = checked(with_defaults("auto", {"penalty": 9.0, **options}))
    x = np.arange(2000.0)
    task = chosen.task_of_columns(Unchecked(x, np.sin(x * x), None, None, None), options.get("season"))
    plan = plan_for(task, chosen.settings)
    item = plan, padding.all_data(task, plan.rows, np.float64), task.cuts(plan.rows, 1)
    items = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (1, 3, *np.shape(leaf))), item)
    program = programs.build(kernels.once, programs.Layout(3, 1))
    text = lowered(program, chosen.stream, [items], np.ones(1, "i4"))
    assert "stablehlo.while" in text and not re.search("custom_call|triangular_solve|cholesky", text)

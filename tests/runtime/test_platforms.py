"""Other versions of XLA, another default device, and forked processes."""

import os
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import serialize_executable
from oracle import bellman, python

from vega_jax._common import contexts, unstable
from vega_jax._runtime import batches, disk_cache


def test_an_unknown_option_is_dropped_alone(monkeypatch):
    lowered, tried = jax.jit(jnp.sin).lower(1.0), []
    monkeypatch.setitem(unstable._FOR_BRIEF_JOBS, "xla_cpu_no_such_option", True)
    spy = SimpleNamespace(compile=lambda options: tried.append(options) or lowered.compile(options))
    assert unstable.compile_for("cpu", True, spy)(0.0) == 0
    assert tried[0].keys() - tried[-1].keys() - {"xla_cpu_use_fusion_emitters"} == {"xla_cpu_no_such_option"}


def test_batched_ffts_in_a_loop_return():
    """On jaxlib 0.11.2 they could wait for ever."""
    script = """
import numpy as np, vega_jax as vj
from scipy import signal
y = signal.lfilter([1], [1, -0.6], np.random.default_rng(0).normal(size=1992))
print(vj.bootstrap(vj.fit(range(1992), y, 2), 5000, "sieve").replicates)
"""
    assert python("-c", script).stdout == "5000\n"


def test_a_long_job_finds_the_best_breaks_under_the_compilers_own_settings(tmp_path):
    """The other tests ask for a quick compile, which users' long jobs do not."""
    script = """
import sys, numpy as np, vega_jax as vj
data = vj.datasets.simulate(1992, 4, 0.1)
boot = vj.bootstrap(vj.fit(data.x, data.y, 4, min_size=20), 64, "shuffle", audit=False)
np.savez(sys.argv[1], x=data.x, y=[boot.sample(i) for i in range(4)], rss=boot.rss[:4])
"""
    done = python("-c", script, tmp_path / "job.npz", env={"XLA_FLAGS": ""})
    assert done.returncode == 0, done.stderr
    job = np.load(tmp_path / "job.npz")
    assert job["rss"] == pytest.approx(bellman(job["x"], job["y"], 4, 20), rel=1e-4)


def test_programs_are_compiled_for_the_default_device_and_not_the_default_backend(monkeypatch):
    platforms, compile_for = [], unstable.compile_for
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(unstable, "compile_for", lambda *given: platforms.append(given[0]) or compile_for(*given))
    with jax.default_device("cpu"):
        assert contexts.default_device() == jax.devices("cpu")[0]
        batches.run((lambda _, item: item + 2,), (), np.asarray, 2, 8, wide=False, brief=True)
    assert platforms == ["cpu"]


def test_a_stored_program_is_loaded_by_its_devices_own_backend(tmp_path, monkeypatch):
    def fetch():
        return disk_cache.fetch(tmp_path, "name", lambda: [jax.jit(jnp.sin).lower(1.0).compile()], lambda own: own[0])

    fetch()
    monkeypatch.setattr(serialize_executable, "deserialize_and_load", lambda *_, **given: lambda: given)
    monkeypatch.setattr(jax, "block_until_ready", lambda result: result)
    assert fetch()() == {"backend": jax.devices()[0].client, "execution_devices": jax.devices()[:1]}


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
def test_a_forked_worker_is_told_to_spawn_unless_jax_had_not_started():
    script = """
import multiprocessing, vega_jax as vj
nile = vj.datasets.load_nile()
x, y = nile.year.to_numpy(), nile.volume.to_numpy()
CALLS = [lambda: vj.fit(x, y).breakpoints, lambda: vj.segment(0, x, y, 2), lambda: vj.minimize(abs, 0, 1)]

def work(number):
    try:
        return str(CALLS[number]())
    except RuntimeError as error:
        return "spawn" in str(error)

def in_a_fork(numbers):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        return pool.map_async(work, numbers).get(100)

print(in_a_fork([0]), work(0), in_a_fork([0, 1, 2]))
"""
    done = python("-c", script)
    assert done.stdout == "['[1899.]'] [1899.] [True, True, True]\n", done.stderr

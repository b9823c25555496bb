import functools
import operator
from typing import NamedTuple

import jax
from jax.experimental import serialize_executable
from oracle import python

import vega_jax as vj
from vega_jax._regression import kernels
from vega_jax._runtime import batches, disk_cache, programs

FIRST = operator.itemgetter(0)


def test_the_cache_replaces_damage_and_avoids_unsafe_folders(tmp_path, monkeypatch):
    compiles = []

    def compile_it():
        compiles.append(1)
        return [jax.jit(lambda v: v + 1).lower(1.0).compile()]

    monkeypatch.setenv("VEGA_JAX_CACHE", str(tmp_path))
    store = functools.partial(disk_cache.fetch, disk_cache.open_folder(), link=FIRST)
    store("name", compile_it)
    (entry,) = tmp_path.iterdir()
    entry.write_bytes(entry.read_bytes()[:-9])
    assert [store(name, compile_it)(1.0) for name in ("name", "name", "other")] == [2, 2, 2] and len(compiles) == 3
    tmp_path.chmod(0o777)
    assert disk_cache.open_folder() is None
    monkeypatch.setenv("VEGA_JAX_CACHE", str(entry / "under a file"))
    assert disk_cache.open_folder() is None


def test_a_stored_program_that_fails_to_run_is_compiled_again(tmp_path, monkeypatch):
    def compile_it():
        return [jax.jit(lambda v: v + 1).lower(1.0).compile()]

    def broken(_):
        raise jax.errors.JaxRuntimeError("NOT_FOUND: Function add not found")

    disk_cache.fetch(tmp_path, "name", compile_it, FIRST)
    monkeypatch.setattr(serialize_executable, "deserialize_and_load", lambda *_, **__: broken)
    assert disk_cache.fetch(tmp_path, "name", compile_it, FIRST)(1.0) == 2


def test_a_jax_that_cannot_serialise_programs_compiles_them_each_time(tmp_path, monkeypatch):
    monkeypatch.delattr(serialize_executable, "serialize")
    program = disk_cache.fetch(tmp_path, "name", lambda: [jax.jit(lambda v: v + 1).lower(1.0).compile()], FIRST)
    assert program(1.0) == 2 and not any(tmp_path.iterdir())


def test_a_warm_cache_of_jaxs_own_does_not_spoil_ours(tmp_path):
    env = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    for ours in ("", tmp_path / "ours", tmp_path / "ours"):
        done = python("-m", "vega_jax", "demo", "--bootstrap", 0, env=env | {"VEGA_JAX_CACHE": str(ours)})
        assert "after 1898" in done.stdout, done.stderr


def test_a_script_compiles_each_stage_once_and_changes_no_setting(tmp_path):
    script = """
import gc, sys, jax, vega_jax as vj
nile, before = vj.datasets.load_nile(), dict(jax.config.values)
compiles = []

def count(event, *_, **__):  # an option that this XLA does not know is refused before anything is compiled
    compiles.append("backend_compile" in event and sys.exception() is None)

jax.monitoring.register_event_duration_secs_listener(count)
print(vj.fit(nile.year, nile.volume).breakpoints, sum(compiles))
assert gc.isenabled() and all(jax.config.values[name] == value for name, value in before.items())
"""
    env = {"VEGA_JAX_CACHE": str(tmp_path), "JAX_ENABLE_COMPILATION_CACHE": "false"}
    runs = [python("-c", script, env=env) for _ in range(2)]
    assert [(done.stdout, done.stderr) for done in runs] == [("[1899.] 2\n", ""), ("[1899.] 0\n", "")]


def test_a_later_process_runs_the_stored_program_of_a_family(tmp_path):
    script = """
import vega_jax as vj
print(vj.fit(range(20), [3] * 12 + [9] * 8, 2, family="poisson", degree=0).break_indices)
"""
    runs = [python("-c", script, env={"VEGA_JAX_CACHE": str(tmp_path)}) for _ in range(2)]
    assert [done.stdout for done in runs] == ["[12]\n"] * 2 and any(tmp_path.iterdir()), runs[1].stderr


def test_a_users_code_is_not_kept_on_disk(tmp_path, monkeypatch):
    monkeypatch.setenv("VEGA_JAX_CACHE", str(tmp_path))
    assert batches.run((lambda _, item: item + 1,), (), lambda items: items, 2, 8, wide=False).tolist() == [1, 2]
    assert not list(tmp_path.iterdir())

    class Mine(NamedTuple):
        rate: float

    assert programs._is_all_ours(kernels.replicate, jax.tree.structure([vj.Vega(), None]))
    assert not programs._is_all_ours(kernels.replicate, jax.tree.structure([vj.Vega(), Mine(1.0)]))

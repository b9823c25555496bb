import functools

import jax

from vega_jax._runtime import disk_cache


def test_the_cache_replaces_damage_and_avoids_unsafe_folders(tmp_path, monkeypatch):
    compiles = []

    def compile_it():
        compiles.append(1)
        return jax.jit(lambda v: v + 1).lower(1.0).compile()

    monkeypatch.setenv("VEGA_JAX_CACHE", str(tmp_path))
    store = functools.partial(disk_cache.fetch, disk_cache.open_folder())
    store("name", compile_it)
    (entry,) = tmp_path.iterdir()
    entry.write_bytes(entry.read_bytes()[:-9])
    assert [store(name, compile_it)(1.0) for name in ("name", "name", "other")] == [2, 2, 2] and len(compiles) == 3
    tmp_path.chmod(0o777)
    assert disk_cache.open_folder() is None
    monkeypatch.setenv("VEGA_JAX_CACHE", str(entry / "under a file"))
    assert disk_cache.open_folder() is None

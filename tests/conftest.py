"""Compiling is most of the suite's time, so workers and subprocesses share one cache, new for each run."""

import atexit
import gc
import importlib.metadata
import os
import shutil
import tempfile
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from hypothesis import settings

if "VEGA_JAX_TEST_FOLDER" not in os.environ:
    os.environ["VEGA_JAX_TEST_FOLDER"] = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, os.environ["VEGA_JAX_TEST_FOLDER"], ignore_errors=True)
os.environ["VEGA_JAX_CACHE"] = os.path.join(os.environ["VEGA_JAX_TEST_FOLDER"], "programs")
os.environ.setdefault("JAX_PLATFORMS", "cpu")
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # workers and subprocesses would share a GPU
os.environ["JAX_TRACEBACK_IN_LOCATIONS_LIMIT"] = "0"  # pytest's stacks are deep, and each operation would keep one
os.environ["MPLBACKEND"] = "Agg"
os.environ["OPENBLAS_NUM_THREADS"] = "1"  # each worker has a core, and idle threads would spin on the other's
if importlib.metadata.version("jaxlib").startswith("0.10."):  # its older emitters compile in half the time
    flags = "cpu_use_fusion_emitters=false", "backend_optimization_level=1", "cpu_parallel_codegen_split_count=1"
    os.environ.setdefault("XLA_FLAGS", " ".join(f"--xla_{flag}" for flag in flags))
gc.set_threshold(200_000, 50, 50)  # tracing makes many objects that stay

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")

# The files whose programs run long enough to gain by LLVM's optimiser. They check the code that users get.
OPTIMISED = "searches", "audit", "fit", "bootstrap", "break_test", "references", "model_references", "real_defaults"


@pytest.fixture(scope="session", autouse=True)
def programs_in_one_part():
    """Splitting a program only pays where another core is free."""
    from vega_jax._common import unstable

    unstable._FOR_BRIEF_JOBS["xla_cpu_parallel_codegen_split_count"] = 1


@pytest.fixture(scope="module", autouse=True)
def quick_compiles(request):
    """Where programs are many and their work is tiny, LLVM's optimiser takes longer than it saves."""
    import jax

    is_tiny = request.path.stem.removeprefix("test_") not in OPTIMISED
    jax.config.update("jax_disable_most_optimizations", is_tiny and jax.default_backend() == "cpu")
    yield
    gc.freeze()  # what a file leaves is in JAX's caches for good, and no later collection need look through it


@pytest.fixture
def x64():
    import jax

    with jax.enable_x64():
        yield


@pytest.fixture
def small():
    """An algorithm that compiles in a quarter of the default's time, for tests of what lies around the search."""
    import vega_jax as vj

    return vj.EliteWeighted(population_size=20)


@pytest.fixture(scope="session")
def shapes_in_use():
    """A part of the key of JAX's caches."""
    import jax

    return jax.make_user_context("the device's own")


@pytest.fixture
def shaped_for_a_gpu(monkeypatch, shapes_in_use):
    """Plans, loops and batches as a GPU would get them, though a CPU runs them. No other test is served them."""
    from vega_jax._common import contexts
    from vega_jax._runtime import batches, programs

    layout_for = batches.layout_for
    monkeypatch.setattr(contexts, "default_device", lambda: SimpleNamespace(platform="gpu"))
    monkeypatch.setattr(batches, "layout_for", lambda count, size, _, *rest: layout_for(count, size, 60 * size, *rest))
    monkeypatch.setattr(programs, "_in_memory", {})
    monkeypatch.setenv("VEGA_JAX_CACHE", "")
    shapes_in_use.set_global("a GPU's")
    yield
    shapes_in_use.set_global("the device's own")


@pytest.fixture
def no_compiling(monkeypatch):
    from vega_jax._runtime import batches

    monkeypatch.setattr(batches, "run", lambda *args, **options: pytest.fail("a kernel ran"))


@pytest.fixture(scope="session")
def nile():
    import vega_jax as vj

    data = vj.datasets.load_nile()
    return vj.fit(data.year, data.volume)


@pytest.fixture(scope="session")
def awkward():
    import vega_jax as vj

    rng = np.random.default_rng(0)
    dates = pd.Series(pd.date_range("2021-03-01", periods=80, tz="Europe/Berlin"), name="<b>$\\nope$")
    y = pd.Series(rng.normal(size=80) + 6 * (np.arange(80) > 40), name="$a_b$")
    return vj.fit(dates, y, degree=0, covariates={"=SUM(A1)": rng.normal(size=80)})

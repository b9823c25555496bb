from types import SimpleNamespace

import numpy as np
import pytest
from jax.experimental import multihost_utils

from vega_jax._runtime import batches

SCALED = (lambda k, i: k * i,)


def test_batches_follow_the_devices_memory():
    assert batches.layout_for(5000, 10**6, 60 * 10**9, 1) == (5120, 1)
    assert batches.layout_for(5000, 10**6, 4 * 10**9, 1) == (1280, 1)
    assert batches.layout_for(5001, 10**6, 60 * 10**9, 4) == (1280, 1)
    assert batches.layout_for(5000, 10**10, 10**9, 1) == (1, 1)


def test_a_gpu_compiles_for_few_sizes_and_pads_only_what_is_small():
    sizes = {count: batches.layout_for(count, 10**6, 60 * 10**9, 1).batch for count in range(1, 100_000)}
    assert len(set(sizes.values())) == 5 and sizes[1] == 1
    assert sizes[16] == sizes[288] < 5000 / 10  # a pilot and an audit
    assert batches.layout_for(2, 10**8, 60 * 10**9, 1).batch == 5


def test_hosts_agree_on_the_smallest_memory(monkeypatch):
    def device(process, gigabytes):
        return SimpleNamespace(process_index=process, memory_stats=lambda: {"bytes_limit": gigabytes << 30})

    monkeypatch.setattr(multihost_utils, "process_allgather", lambda own: np.array([own, 16 << 10]))
    assert batches._device_bytes([device(0, 80), device(0, 40)]) == 40 << 30
    assert batches._device_bytes([device(0, 80), device(1, 16)]) == 16 << 30


@pytest.mark.parametrize("brief", [False, True])
def test_stages_see_the_results_before_them(brief):
    kernel = (lambda k, i: k * i, lambda k, i, first: (first + 1, i), lambda k, i, first, second: first * second[0] - i)
    found = batches.run(kernel, np.int32(3), lambda items: items, 300, 8, wide=False, brief=brief)
    assert found.tolist() == [3 * i * (3 * i + 1) - i for i in range(300)]


@pytest.mark.parametrize("cores, count", [(1, 65), (2, 1), (2, 127), (3, 1000), (12, 1000)])
def test_every_item_runs_whatever_the_cores(monkeypatch, cores, count):
    monkeypatch.setattr(batches, "cores", lambda: cores)
    found = batches.run(SCALED, np.int32(3), lambda items: items, count, 8, wide=False, cpu_batch=1, brief=True)
    assert found.tolist() == list(range(0, 3 * count, 3))

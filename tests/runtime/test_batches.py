from types import SimpleNamespace

import numpy as np

from vega_jax._runtime import batches


def test_batches_follow_the_devices_memory():
    assert batches.layout_for(5000, 10**6, 60 * 10**9, 1) == (5000, 1)
    assert batches.layout_for(5000, 10**6, 4 * 10**9, 1) == (1667, 3)
    assert batches.layout_for(5001, 10**6, 60 * 10**9, 4) == (1251, 1)


def test_hosts_agree_on_the_smallest_memory(monkeypatch):
    def device(process, gigabytes):
        return SimpleNamespace(process_index=process, memory_stats=lambda: {"bytes_limit": gigabytes << 30})

    monkeypatch.setattr(batches.multihost_utils, "process_allgather", lambda own: np.array([own, 16 << 10]))
    assert batches._device_bytes([device(0, 80), device(0, 40)]) == 40 << 30
    assert batches._device_bytes([device(0, 80), device(1, 16)]) == 16 << 30

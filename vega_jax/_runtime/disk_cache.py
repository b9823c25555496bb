"""Compiled programs kept on disk between processes.

JAX's own cache would still trace every program, which is most of a short run, and it never replaces a damaged
entry. Here an entry is JAX's serialised executable, written atomically under a checksum, and named by
everything that it depends on. One that cannot be used is compiled again.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import sys
import threading
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np

from vega_jax._common import unstable
from vega_jax._common.atomic import atomically
from vega_jax._common.contexts import default_device
from vega_jax._common.overlap import side_by_side

_MOST_ENTRIES = 200


def open_folder() -> Path | None:
    """The cache's folder; None if it is turned off, cannot be made, or others could write to it."""
    try:
        given = os.environ.get("VEGA_JAX_CACHE")
        if given == "":
            return None
        folder = Path(given or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "vega-jax")
        folder.mkdir(0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):
        return None
    private = not hasattr(os, "getuid") or (status.st_uid == os.getuid() and not status.st_mode & 0o022)
    return folder if private else None  # an entry is code, and will be run


@functools.cache
def _environment(device: Any) -> bytes:
    """What a program depends on besides its arguments: our source, JAX and its settings, and the processor."""
    info = Path("/proc/cpuinfo")
    features = (
        {line for line in info.read_text().splitlines() if line.startswith(("flags", "Features"))}
        if info.exists()
        else ()
    )
    settings = sorted((name, value) for name, value in os.environ.items() if name.startswith(("XLA_", "JAX_")))
    facts = (
        jax.__version__,
        jaxlib.__version__,
        np.__version__,
        sys.version,
        device.device_kind,
        device.client.platform_version,
    )
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))
    return repr((facts, platform.machine(), sorted(features) or platform.node(), settings)).encode() + sources


def fetch(folder: Path, name: str, compile_it: Callable[[], list[Any]], link: Callable[[list[Any]], Any]) -> Any:
    """The program of this name, linked from parts that are compiled and stored unless the folder has a sound copy."""
    settings = sorted((option, repr(value)) for option, value in jax.config.values.items() if _affects_code(option))
    device = default_device()
    digest = hashlib.sha256(_environment(device) + repr((name, settings)).encode()).digest()
    path = folder / f"{digest.hex()[:32]}.program"

    def compile_and_store() -> Any:
        with _hits_of_jaxs_cache() as hits:
            parts = compile_it()
        if not hits:  # a program that JAX loaded from its own cache is serialised without its kernels
            _store(path, digest, parts)
        return link(parts)

    with contextlib.suppress(Exception):
        stored = path.read_bytes()
        if hashlib.sha256(digest + stored[32:]).digest() == stored[:32]:
            parts = side_by_side(
                lambda part: unstable.deserialise(part, device), pickle.loads(zlib.decompress(stored[32:]))
            )
            return _OnTrial(link(parts), path, compile_and_store)
    return compile_and_store()


def _affects_code(option: str) -> bool:
    """Whether one of JAX's settings, which a script may change at any time, could change a program."""
    return option.startswith("jax_") and not any(word in option for word in ("cache", "log", "trace", "dump", "pallas"))


class _OnTrial:
    """A stored program. If its first run fails, it is deleted and compiled again."""

    def __init__(self, program: Any, path: Path, replacement: Callable[[], Any]) -> None:
        self._program, self._path, self._replacement = program, path, replacement
        self._trusted = False
        self._lock = threading.Lock()

    def __call__(self, *arguments: Any) -> Any:
        program = self._program
        if self._trusted:
            return program(*arguments)
        try:
            result = jax.block_until_ready(program(*arguments))
        except jax.errors.JaxRuntimeError:
            with self._lock:
                if self._program is program:  # and no other thread has replaced it
                    with contextlib.suppress(OSError):
                        self._path.unlink()
                    self._program = self._replacement()
            result = self._program(*arguments)
        self._trusted = True
        return result


@contextlib.contextmanager
def _hits_of_jaxs_cache() -> Iterator[list[str]]:
    hits: list[str] = []

    def listen(event: str, **_: Any) -> None:
        if event.endswith("compilation_cache/cache_hits"):
            hits.append(event)

    jax.monitoring.register_event_listener(listen)
    try:
        yield hits
    finally:
        jax.monitoring.unregister_event_listener(listen)


def _store(path: Path, digest: bytes, parts: list[Any]) -> None:
    with contextlib.suppress(Exception):
        body = zlib.compress(pickle.dumps([unstable.serialise(part) for part in parts]), 1)
        with atomically(path) as temporary:
            temporary.write_bytes(hashlib.sha256(digest + body).digest() + body)
        for old in sorted(path.parent.glob("*.program"), key=os.path.getmtime)[:-_MOST_ENTRIES]:
            old.unlink()

"""Progress bars on standard error."""

import contextlib
import itertools
import threading
from collections.abc import Iterator
from typing import Any

_TICK = 1.0  # seconds

_numbers = itertools.count()
_open: dict[int, Any] = {}


@contextlib.contextmanager
def bar(shown: bool, total: int, description: str, unit: str) -> Iterator[int]:
    """Open a bar, and give its number: a compiled program can pass that on, where it could not pass the bar."""
    with _shown(shown, total=total, desc=f"{description} (compiling)", unit=f" {unit}") as number:
        yield number


def stage(shown: bool, description: str) -> contextlib.AbstractContextManager[int]:
    """Name a step that has nothing to count, if it takes more than a moment."""
    return _shown(shown, desc=description, bar_format="{desc} [{elapsed}]", delay=_TICK / 2)


@contextlib.contextmanager
def _shown(shown: bool, **options: Any) -> Iterator[int]:
    number = next(_numbers)
    if not shown:
        yield number
        return
    from tqdm import tqdm

    own = tqdm(leave=False, miniters=0, smoothing=0, **options)
    closing = threading.Event()

    def tick() -> None:  # so that its clock runs through a long step
        while not closing.wait(_TICK):
            own.update(0)

    _open[number] = own
    ticker = threading.Thread(target=tick, daemon=True)
    ticker.start()
    try:
        yield number
    finally:
        closing.set()
        ticker.join()
        _open.pop(number).close()


def advance(number: Any, steps: int = 1, best: Any = None) -> None:
    """Move a bar on, if it is open."""
    if (shown := _open.get(int(number))) is not None:
        shown.set_description_str(shown.desc.removesuffix(" (compiling)"), refresh=False)
        if best is not None:
            shown.set_postfix_str(f"best {float(best):.6g}", refresh=False)
        shown.update(steps)

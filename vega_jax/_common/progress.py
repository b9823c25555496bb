"""Progress bars on standard error."""

import contextlib
import itertools
from collections.abc import Iterator
from typing import Any

_numbers = itertools.count()
_open: dict[int, Any] = {}


@contextlib.contextmanager
def bar(shown: bool, total: int, description: str, unit: str) -> Iterator[int]:
    """Open a bar, and give its number: a compiled program can pass that on, where it could not pass the bar."""
    number = next(_numbers)
    if shown:
        from tqdm import tqdm

        _open[number] = tqdm(total=total, desc=f"{description} (compiling)", unit=f" {unit}", leave=False)
    try:
        yield number
    finally:
        if shown:
            _open.pop(number).close()


def advance(number: Any, steps: int = 1, best: Any = None) -> None:
    """Move a bar on, if it is open."""
    if (shown := _open.get(int(number))) is not None:
        shown.set_description_str(shown.desc.removesuffix(" (compiling)"), refresh=False)
        if best is not None:
            shown.set_postfix_str(f"best {float(best):.6g}", refresh=False)
        shown.update(steps)

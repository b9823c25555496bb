"""The process: exit codes, errors in one line, and Ctrl-C."""

import contextlib
import os
import sys
import threading
import traceback
from collections.abc import Sequence

from vega_jax._cli.arguments import parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    try:
        flags = parser().parse_args(argv)
        if flags.command is None:
            raise ValueError("name a command: demo, fit or joinpoint; see vega-jax --help")
        if sys.__stdout__ is None and not (flags.plot or flags.table or flags.save):
            raise ValueError("standard output is closed, so the results would be lost; redirect it, or use --save")
        from vega_jax._cli import commands

        commands.run(flags)
        sys.stdout.flush()
    except BrokenPipeError:
        return 141
    except (ValueError, OSError, ImportError, MemoryError) as error:
        message = "out of memory; use fewer rows or replicates" if isinstance(error, MemoryError) else str(error)
        print("vega-jax:", "".join(c if c.isprintable() else " " for c in message), file=sys.stderr)
        return 2
    return 0


def run() -> None:
    """The `vega-jax` program. The work has its own thread, since Python hears no signal while XLA compiles."""
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    for name, mode in (("stdin", "r"), ("stdout", "w"), ("stderr", "w")):
        if getattr(sys, name) is None:  # it is closed, and the next file to be opened would take its place
            setattr(sys, name, open(os.devnull, mode))  # noqa: SIM115
        getattr(sys, name).reconfigure(errors="backslashreplace")
    status = [1]

    def work() -> None:
        try:
            status[0] = main()
        except SystemExit:  # --help and --version
            status[0] = 0
            with contextlib.suppress(OSError):
                sys.stdout.flush()
        except Exception:
            traceback.print_exc()

    threading.stack_size(64 << 20)  # tracing recurses deeply
    worker = threading.Thread(target=work, daemon=True)
    try:
        worker.start()
        while worker.is_alive():
            worker.join(0.05)
    except KeyboardInterrupt:
        for path in list(getattr(sys.modules.get("vega_jax._common.atomic"), "unfinished", ())):
            path.unlink(missing_ok=True)
        print("\nvega-jax: interrupted" if sys.stderr.isatty() else "vega-jax: interrupted", file=sys.stderr)
        status[0] = 130
    with contextlib.suppress(OSError):
        sys.stderr.flush()
    os._exit(status[0])  # without waiting for the work that was interrupted, or for JAX to shut down

"""How often the loops and branches of a JAX program run, where that depends on the data."""

import collections
import contextlib
import traceback
import zlib
from unittest import mock

import jax
from jax import lax


class Trips:
    """Under `labelling`, each gets a label that names its call stack and reaches the HLO. A run then counts it."""

    def __init__(self):
        self.entries, self.passes = {}, collections.Counter()

    def mean(self, label):
        """Of a loop's trips, for the slowest lane of a `vmap`; or the share of times that a branch was true."""
        return self.passes[label] / max(self.entries[label], 1)

    def clear(self):
        self.entries = dict.fromkeys(self.entries, 0)
        self.passes.clear()

    @contextlib.contextmanager
    def labelling(self, counting):
        """For programs that are traced within it. Only a CPU's can be `counting`."""

        def labelled(original, position):
            def control_flow(*arguments, **options):
                callers = traceback.extract_stack()[outside:]
                places = [(own.filename, own.lineno) for own in callers if "vega_jax" in own.filename]
                label = f"counted_{zlib.crc32(repr(places).encode())}"
                inner = arguments[position]

                def counted(*given):
                    if counting:
                        jax.debug.callback(lambda: self.passes.update([label]))
                    return inner(*given)

                if counting:
                    self.entries[label] = 0
                    jax.debug.callback(lambda: self.entries.update({label: self.entries[label] + 1}))
                with jax.named_scope(label):
                    return original(*arguments[:position], counted, *arguments[position + 1 :], **options)

            return control_flow

        outside = len(traceback.extract_stack()) - 2  # frames: all but this one and contextlib's
        inner_functions = {"while_loop": 1, "fori_loop": 2, "cond": 1}
        jax.clear_caches()
        with mock.patch.multiple(
            lax, **{name: labelled(getattr(lax, name), at) for name, at in inner_functions.items()}
        ):
            yield

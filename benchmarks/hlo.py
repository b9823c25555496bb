"""What a GPU would do for a compiled program, from the text of its optimised HLO."""

import math
import re
from typing import NamedTuple

import numpy as np

# An H100's: the least time of a kernel, and its speeds when memory or arithmetic holds it back.
LAUNCH_SECONDS, BYTES_A_SECOND, OPERATIONS_A_SECOND = 2e-6, 2.5e12, {"f64": 1.5e13, "f32": 3e13}

KERNELS = {"fusion", "custom-call", "sort", "copy", "fft"}
READS_A_PART = {"slice", "dynamic-slice", "gather"}
ARITHMETIC = {"add", "subtract", "multiply", "divide", "compare", "select", "minimum", "maximum", "exponential", "log"}
ARRAY = re.compile(r"\b(pred|[a-z]+\d+)\[([\d,]*)\]")
LINE = re.compile(r"\s*(?:ROOT )?%([\w.-]+) = (.*?) ([a-z-]+)\((.*?)\)(.*)")


class Instruction(NamedTuple):
    shape: str
    kind: str
    operands: list[str]
    attributes: str

    @property
    def cells(self):
        return sum(cells for _, cells in self._arrays())

    @property
    def bytes(self):
        return sum(cells * int(re.sub(r"\D", "", dtype) or 8) / 8 for dtype, cells in self._arrays())

    def _arrays(self):
        for dtype, sizes in ARRAY.findall(self.shape):
            yield dtype, math.prod(int(size) for size in sizes.split(",") if size)

    def called(self, role):
        return re.search(rf"{role}=%([\w.-]+)", self.attributes)[1]

    @property
    def label(self):
        """That which `trips` gave its loop or branch."""
        return re.findall(r"counted_\w+", self.attributes)[-1]


class Program:
    """Work is an array of kernels, host syncs and seconds."""

    def __init__(self, text):
        self.entry = re.search(r"^ENTRY %([\w.-]+)", text, re.MULTILINE)[1]
        self.computations = {
            name: {
                found[1]: Instruction(found[2], found[3], re.findall(r"%([\w.-]+)", found[4]), found[5])
                for found in map(LINE.match, body.splitlines())
                if found
            }
            for name, body in re.findall(r"^(?:ENTRY )?%([\w.-]+) \(.*?\{\n(.*?)^\}", text, re.MULTILINE | re.DOTALL)
        }

    def work(self, trips, name=None):
        """Of one pass. `trips(label)` is the mean of a loop's trips, or the share of times that a branch is true."""
        instructions = self.computations[name or self.entry]
        return sum((self._work_of(own, instructions, trips) for own in instructions.values()), np.zeros(3))

    def _work_of(self, own, neighbours, trips):
        sync = np.array([0, 1, 0])
        if own.kind == "while":
            body = self.work(trips, own.called("body"))
            if known := re.search(r'known_trip_count":\{"n":"(\d+)', own.attributes):
                return int(known[1]) * body
            test = self.work(trips, own.called("condition")) + sync
            return test + trips(own.label) * (body + test)
        if own.kind == "conditional":
            if listed := re.search(r"branch_computations=\{(.*?)\}", own.attributes):
                branches = re.findall(r"%([\w.-]+)", listed[1])
            else:
                branches = own.called("false_computation"), own.called("true_computation")
            if_false, if_true = (self.work(trips, name) for name in branches)
            return sync + if_false + trips(own.label) * (if_true - if_false)
        if own.kind == "call":
            return self.work(trips, own.called("to_apply"))
        if own.kind == "fusion":
            return np.array([1, 0, max(LAUNCH_SECONDS, self._fused_seconds(self.computations[own.called("calls")]))])
        if own.kind in KERNELS:
            result = own._replace(shape=own.shape.split(", ")[0]) if own.kind == "custom-call" else own  # no scratch
            moved = result.bytes + sum(neighbours[name].bytes for name in own.operands)
            return np.array([1, 0, max(LAUNCH_SECONDS, moved / BYTES_A_SECOND)])
        return np.zeros(3)

    @staticmethod
    def _fused_seconds(instructions):
        """A slice reads, and an update writes, only its own part of an array."""

        def read(name):
            users = [(key, own) for key, own in instructions.items() if name in own.operands]
            return min(sum(read_by(name, *user) for user in users), instructions[name].bytes)

        def read_by(name, key, user):
            if user.kind == "bitcast" and user is not root:
                return read(key)
            if user.operands[0] == name and user.kind in (*READS_A_PART, "dynamic-update-slice"):
                return user.bytes * (user.kind in READS_A_PART)
            return math.inf

        def written(own):
            if own.kind in ("tuple", "bitcast"):
                return sum(written(instructions[name]) for name in own.operands)
            return instructions[own.operands[1]].bytes if own.kind == "dynamic-update-slice" else own.bytes

        *_, root = instructions.values()
        moved = written(root) + sum(read(name) for name, own in instructions.items() if own.kind == "parameter")
        computing = sum(
            own.cells / OPERATIONS_A_SECOND["f64" if own.shape.startswith("f64") else "f32"]
            for own in instructions.values()
            if own.kind in ARITHMETIC
        )
        return max(moved / BYTES_A_SECOND, computing)

"""A recurrence as a function of its own. Each lane is one series, and waits while the others repeat a step."""

import ctypes
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_saem.compiler.graph import ROW, Node, ancestors, evaluate
from pymc_saem.compiler.native.jit import COMPILING, compile_function, scalar_function
from pymc_saem.compiler.native.lanes import FLAG, LANES, REAL, Code, Value
from pymc_saem.compiler.recurrence import REGISTERS, Assign, Recurrence, Statement, expressions

_PARAMETERS = "i64 %groups, ptr %offsets, ptr noalias %steady, ptr noalias %rows, ptr noalias %out, ptr %calls"
_LONGEST_OPTIMISED = 40_000  # instructions: the time that LLVM takes grows much faster than their number
SIGNATURE = ctypes.CFUNCTYPE(None, ctypes.c_int64, *[ctypes.c_void_p] * 5)


class Function(NamedTuple):
    address: int
    calls: np.ndarray


_compiled: dict[str, Function] = {}


def row_width(recurrence: Recurrence) -> int:
    """The vectors in one row of a recurrence's inputs. Sorting takes one more."""
    return len(recurrence.split(recurrence.inputs)[1]) + bool(recurrence.keys)


def compile_recurrence(recurrence: Recurrence) -> Function:
    """The function ``(groups, offsets, steady, rows, out, calls)``.

    Group k has ``offsets[k + 1] - offsets[k]`` rows. ``steady`` is (groups, inputs, lanes), ``out`` is
    (rows, outputs, lanes), and ``rows``, which is sorted in place, is (rows, `row_width`, lanes).
    """
    with COMPILING:
        if recurrence.digest not in _compiled:
            code = _Loops(recurrence).code
            address = compile_function(code.text(), optimise=len(code.lines) <= _LONGEST_OPTIMISED)
            calls = np.array([scalar_function(name) for name in code.links], np.uintp)
            _compiled[recurrence.digest] = Function(address, calls)
        return _compiled[recurrence.digest]


class _Loops:
    """The code of a recurrence: over groups, over their rows, and its own."""

    def __init__(self, recurrence: Recurrence) -> None:
        self.code = Code(_PARAMETERS, fuses=True)  # each step waits for the one before, so short chains matter
        self._recurrence = recurrence
        self._width = row_width(recurrence)
        self._steady, self._varying = recurrence.split(recurrence.inputs)
        registers = [node for node in recurrence.nodes if node.op in REGISTERS]
        self._registers = {node: self.code.effect(f"alloca {REAL}") for node in registers}
        self._hoisted: dict[Node, Value] = {}  # what is steady
        origin = self.code.load("i64", "%offsets")
        with self.code.loop(0, "%groups") as group:
            self._hoist(group)
            self._group(origin, *self.code.span(self.code.cell("%offsets", group)))

    def _hoist(self, group: str) -> None:
        inputs = self.code.element("%steady", group, len(self._steady) * LANES)
        steady = [node for node in self._recurrence.nodes if node.level < ROW]
        evaluate(steady, self._hoisted, self.code, lambda node: self.code.load_vector(inputs, self._steady.index(node)))

    def _group(self, origin: str, first: str, last: str) -> None:
        code = self.code
        count = code.integer("sub", last, first)
        before = code.integer("sub", first, origin)
        rows = code.element("%rows", before, self._width * LANES)
        out = code.element("%out", before, len(self._recurrence.outputs) * LANES)
        for pointer in self._registers.values():
            code.store(0.0, pointer)
        if self._recurrence.keys:
            self._sort(rows, count)
        with code.loop(0, count) as number:
            row = code.element(rows, number, self._width * LANES)
            self._run(self._recurrence.body, row, None)
            self._write(out, number, row)

    def _compute(self, nodes: Sequence[Node], row: str) -> list[Value]:
        def read(leaf: Node) -> str:
            if leaf.op == "input":
                return self.code.load_vector(row, self._varying.index(leaf))
            return self.code.load(REAL, self._registers[leaf])

        values = dict(self._hoisted)
        evaluate(ancestors(nodes, stop=values.__contains__), values, self.code, read)
        return [values[node] for node in nodes]

    def _run(self, body: Sequence[Statement], row: str, mask: str | None) -> None:
        """``mask`` holds the lanes that take part, if not all do."""
        code = self.code
        for statement in body:
            if isinstance(statement, Assign):
                for register, value in zip(statement.values, self._compute(expressions(statement), row), strict=True):
                    pointer = self._registers[register]
                    code.store(code.select(mask, value, code.load(REAL, pointer)) if mask else value, pointer)
                continue
            with code.cycle(statement.once) as end:
                active = code.flag(self._compute([statement.condition], row)[0])
                if mask:
                    active = code.pure(f"and {FLAG} {active}, {mask}")
                code.only_if(code.any_lane(active), end)
                self._run(statement.body, row, active)

    def _sort(self, rows: str, count: str) -> None:
        """Insertion sort, which is linear for rows that are nearly in order. A row's last cell says where it was."""
        code = self.code
        stride = self._width * LANES
        with code.loop(0, count) as row:
            origin = code.splat(code.pure(f"sitofp i64 {row} to double"))
            code.store(origin, code.element(rows, row, stride, stride - LANES))
            with code.cycle(once=True) as in_place, code.loop(row, 0, -1) as here:
                above = code.element(rows, code.integer("sub", here, 1), stride)
                below = code.element(rows, here, stride)
                wrong = self._out_of_order(above, below)
                code.only_if(code.any_lane(wrong), in_place)
                for k in range(self._width):
                    a, b = (code.load_vector(each, k) for each in (above, below))
                    code.store(code.select(wrong, b, a), code.cell(above, k * LANES))
                    code.store(code.select(wrong, a, b), code.cell(below, k * LANES))

    def _out_of_order(self, above: str, below: str) -> str:
        code = self.code
        wrong: Value = 0.0
        for key in reversed(self._recurrence.keys):
            a, b = (code.load_vector(each, self._varying.index(key)) for each in (above, below))
            wrong = code("or", code("lt", b, a), code("and", code("eq", a, b), wrong))
        return code.flag(wrong)

    def _write(self, out: str, number: str, row: str) -> None:
        """Store the outputs: for sorted rows, each lane's where its row was at first."""
        code = self.code
        values = self._compute(self._recurrence.outputs, row)
        stride = len(values) * LANES
        if not self._recurrence.keys:
            code.store_all(values, code.element(out, number, stride))
            return
        for lane in range(LANES):
            origin = code.load("double", code.cell(row, (self._width - 1) * LANES + lane))
            place = code.pure(f"fptosi double {origin} to i64")
            for k, value in enumerate(values):
                code.save("double", code.lane(value, lane), code.element(out, place, stride, k * LANES + lane))

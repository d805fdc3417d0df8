"""A recurrence as a function of its own. Each lane is one series, and waits while the others repeat a step."""

import ctypes
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_saem.compiler.graph import ROW, Node, ancestors
from pymc_saem.compiler.native.jit import compile_function, scalar_function
from pymc_saem.compiler.native.lanes import FLAG, LANES, REAL, Value
from pymc_saem.compiler.native.loops import Writer, row_width
from pymc_saem.compiler.recurrence import REGISTERS, Assign, Recurrence, Repeat, Statement, expressions

_HEADER = (
    "define void @kernel(i64 %groups, ptr %offsets, ptr noalias %steady, ptr noalias %rows, ptr noalias %out, "
    "ptr %calls) nounwind {"
)
_LONGEST_OPTIMISED = 40_000  # instructions: the time that LLVM takes grows much faster than their number
SIGNATURE = ctypes.CFUNCTYPE(None, ctypes.c_int64, *[ctypes.c_void_p] * 5)


class Function(NamedTuple):
    address: int
    calls: np.ndarray


_compiled: dict[str, Function] = {}


def compile_recurrence(recurrence: Recurrence) -> Function:
    """The function ``(groups, offsets, steady, rows, out, calls)``.

    Group k has ``offsets[k + 1] - offsets[k]`` rows. ``steady`` is (groups, inputs, lanes), ``out`` is
    (rows, outputs, lanes), and ``rows``, which is sorted in place, is (rows, `row_width`, lanes).
    """
    if recurrence.digest not in _compiled:
        writer = _RecurrenceWriter(recurrence)
        text = writer.text()
        address = compile_function(text, optimise=len(writer.code.lines) <= _LONGEST_OPTIMISED)
        calls = np.array([scalar_function(name) for name in writer.code.calls], np.uintp)
        _compiled.setdefault(recurrence.digest, Function(address, calls))
    return _compiled[recurrence.digest]


class _RecurrenceWriter(Writer):
    def __init__(self, recurrence: Recurrence) -> None:
        super().__init__()
        self.recurrence, self.width = recurrence, row_width(recurrence)
        self.steady, self.varying = recurrence.split(recurrence.inputs)
        registers = [node for node in recurrence.nodes if node.op in REGISTERS]
        self.registers = {node: self.code.effect(f"alloca {REAL}") for node in registers}
        self.values: dict[Node, Value] = {}  # what is steady
        self.row = ""
        self.code.fuses = True  # each step waits for the one before, so short chains matter

    def text(self) -> str:
        code, recurrence = self.code, self.recurrence
        origin = self._load("i64", "%offsets")
        with self.loop("0", "%groups", 1) as group:
            first, last = (self._load("i64", self._element("%offsets", group, 1, k)) for k in (0, 1))
            count, before = code.pure(f"sub i64 {last}, {first}"), code.pure(f"sub i64 {first}, {origin}")
            rows = self._element("%rows", before, self.width * LANES)
            out = self._element("%out", before, len(recurrence.outputs) * LANES)
            for k, node in enumerate(self.steady):
                self.values[node] = self._load(
                    REAL, self._element("%steady", group, len(self.steady) * LANES, k * LANES)
                )
            hoisted = [node for node in recurrence.nodes if node.level < ROW]
            self.values |= zip(hoisted, self._compute(hoisted), strict=True)
            for pointer in self.registers.values():
                code.store(0.0, pointer)
            if recurrence.keys:
                self._sort(rows, count)
            with self.loop("0", count, 1) as row:
                self.row = self._element(rows, row, self.width * LANES)
                self._run(recurrence.body, None)
                self._write(out, row)
        return "\n".join([_HEADER, "entry:", *code.lines, "ret void", "}", *code.declarations])

    def _compute(self, nodes: Sequence[Node]) -> list[Value]:
        local = dict(self.values)
        for node in ancestors(nodes, stop=local.__contains__):
            if node in local:
                continue
            if node.op == "const":
                local[node] = node.key
            elif node.op == "input":
                local[node] = self._load(REAL, self._cell(self.row, self.varying.index(node)))
            elif node.op in REGISTERS:
                local[node] = self._load(REAL, self.registers[node])
            else:
                local[node] = self.code(node.op, *(local[arg] for arg in node.args))
        return [local[node] for node in nodes]

    def _cell(self, row: str, k: int) -> str:
        return self.code.pure(f"getelementptr double, ptr {row}, i64 {k * LANES}")

    def _label(self, name: str) -> None:
        self.code.lines.append(f"{name}:")
        self.block = name

    def _branch_if_any(self, mask: str, yes: str, no: str) -> None:
        bits = self.code.effect(f"bitcast {FLAG} {mask} to i{LANES}")
        self.code.lines.append(f"br i1 {self.code.effect(f'icmp ne i{LANES} {bits}, 0')}, label %{yes}, label %{no}")

    def _run(self, body: Sequence[Statement], mask: str | None) -> None:
        for statement in body:
            if not isinstance(statement, Assign):
                self._repeat(statement, mask)
                continue
            for register, value in zip(statement.values, self._compute(expressions(statement)), strict=True):
                pointer = self.registers[register]
                self.code.store(self.code.select(mask, value, self._load(REAL, pointer)) if mask else value, pointer)

    def _repeat(self, statement: Repeat, mask: str | None) -> None:
        code = self.code
        head, body, end = (code.name() for _ in range(3))
        known = dict(code.known)
        code.lines.append(f"br label %{head}")
        self._label(head)
        holds = code.flag(self._compute([statement.condition])[0])
        active = code.pure(f"and {FLAG} {holds}, {mask}") if mask else holds
        self._branch_if_any(active, body, end)
        self._label(body)
        self._run(statement.body, active)
        code.lines.append(f"br label %{end if statement.once else head}")
        self._label(end)
        code.known = known

    def _sort(self, rows: str, count: str) -> None:
        """Insertion sort, which is linear for rows that are nearly in order. A row's last cell says where it was."""
        code, stride = self.code, self.width * LANES
        with self.loop("0", count, 1) as row:
            origin = code.splat(code.pure(f"sitofp i64 {row} to double"))
            code.store(origin, self._cell(self._element(rows, row, stride), self.width - 1))
            head, compare, swap, end, here, above = (code.name() for _ in range(6))
            known = dict(code.known)
            code.lines += [f"br label %{head}", f"{head}:"]
            code.lines.append(f"%{here} = phi i64 [{row}, %{self.block}], [%{above}, %{swap}]")
            code.lines.append(f"%{above} = sub i64 %{here}, 1")
            code.lines.append(f"br i1 {code.effect(f'icmp sgt i64 %{here}, 0')}, label %{compare}, label %{end}")
            self._label(compare)
            pair = [self._element(rows, f"%{name}", stride) for name in (above, here)]
            wrong: Value = 0.0
            for key in reversed(self.recurrence.keys):
                a, b = (self._load(REAL, self._cell(each, self.varying.index(key))) for each in pair)
                wrong = code("or", code("lt", b, a), code("and", code("eq", a, b), wrong))
            flag = code.flag(wrong)
            self._branch_if_any(flag, swap, end)
            self._label(swap)
            for k in range(self.width):
                cells = [self._cell(each, k) for each in pair]
                a, b = (self._load(REAL, cell) for cell in cells)
                code.store(code.select(flag, b, a), cells[0])
                code.store(code.select(flag, a, b), cells[1])
            code.lines.append(f"br label %{head}")
            self._label(end)
            code.known = known

    def _write(self, out: str, row: str) -> None:
        code, values = self.code, self._compute(self.recurrence.outputs)
        stride = len(values) * LANES
        if not self.recurrence.keys:
            for k, value in enumerate(values):
                code.store(value, self._element(out, row, stride, k * LANES))
            return
        for lane in range(LANES):
            origin = self._load("double", self._element(self.row, 0, 0, (self.width - 1) * LANES + lane))
            place = code.pure(f"fptosi double {origin} to i64")
            for k, value in enumerate(values):
                cell = self._element(out, place, stride, k * LANES + lane)
                code.lines.append(f"store double {code.lane(value, lane)}, ptr {cell}")

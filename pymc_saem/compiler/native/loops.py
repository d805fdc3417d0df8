"""The loops of a fused kernel: over subjects, over draws a vector at a time, and over each subject's rows."""

from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

from pymc_saem.compiler.graph import POPULATION, ROW, SUBJECT, Node, ancestors, evaluate
from pymc_saem.compiler.native.lanes import LANES, REAL, Code, Value
from pymc_saem.compiler.native.recurrence import row_width
from pymc_saem.compiler.native.writer import Sums
from pymc_saem.compiler.program import Program

_PARAMETERS = (
    "i64 %n, i64 %draws, i64 %theta_draws, ptr noalias %subjects, ptr noalias %theta, ptr noalias %phi, "
    "ptr noalias %out, ptr noalias %room, ptr noalias %shared, ptr noalias %data, ptr noalias %calls"
)


class _Rows(NamedTuple):
    """One subject's rows of a table."""

    offsets: str  # the address of the subject's own
    columns: str  # the address of the table
    width: int


class Kernel:
    """The code for some outputs of a program. It depends on the program's structure, and not on its data.

    ``theta`` is (parameters, theta_draws): one vector for all draws, or a value for each. ``phi`` is
    (n, effects, draws) and ``out`` is (n, outputs, draws). ``room`` is for the runs of recurrences, and ``shared``
    for what depends on θ alone, in whole vectors. ``data`` points to the subjects' columns, and then to each table's
    offsets and columns.
    """

    def __init__(self, program: Program, outputs: list[Node]) -> None:
        self.code = Code(_PARAMETERS)
        self._program = program
        self._outputs = outputs
        self._nodes = ancestors(outputs)
        used = {arg for node in self._nodes if node.level > POPULATION for arg in node.args} | set(outputs)
        self.shared = [node for node in self._at(POPULATION) if node.op != "const" and node in used]
        self.runs = self._of("run")
        self._values: dict[Node, Value] = {}
        self._tables: dict[int, _Rows] = {}  # by level
        self._results: dict[Node, tuple[str, str]] = {}  # where each run's outputs are, and their number of rows
        self._population()
        self._subjects()

    def _at(self, level: int) -> list[Node]:
        return [node for node in self._nodes if node.level == level]

    def _of(self, op: str) -> list[Node]:
        return [node for node in self._nodes if node.op == op]

    def _compute(self, nodes: Iterable[Node], columns: str = "") -> None:
        """Write the nodes that have no value yet. ``columns`` is the address of their level's data."""
        evaluate(nodes, self._values, self.code, partial(self._special, columns))

    def _special(self, columns: str, node: Node) -> str:
        if node.op == "column":
            return self.code.load_scalar(self.code.cell(columns, node.key))
        return self._run(node) if node.op == "run" else self._result(node)

    def _population(self) -> None:
        code = self.code
        with code.loop(0, "%theta_draws", LANES) as lane:
            used = code.lanes_before(lane, "%theta_draws")
            for node in self._of("theta"):
                self._values[node] = code.load_some(code.element("%theta", node.key, "%theta_draws", lane), used)
            self._compute(self._at(POPULATION))
            code.store_all([self._values[x] for x in self.shared], code.element("%shared", lane, len(self.shared)))

    def _subjects(self) -> None:
        code = self.code
        program = self._program
        subject_columns, *data = (code.load("ptr", code.cell("%data", k)) for k in range(1 + 2 * len(program.tables)))
        shared_stride = code.choose(code.integer("icmp eq", "%theta_draws", "%draws"), len(self.shared), 0)
        with code.loop(0, "%n") as position:
            subject = code.load("i64", code.cell("%subjects", position))
            for t, table in enumerate(program.tables):
                self._tables[ROW + t] = _Rows(code.cell(data[2 * t], subject), data[2 * t + 1], table.columns.shape[1])
            columns = code.element(subject_columns, subject, program.subject_columns.shape[1])
            start = code.integer("mul", position, "%draws")
            with code.loop(0, "%draws", LANES) as lane:
                shared = code.element("%shared", lane, shared_stride)
                for k, node in enumerate(self.shared):
                    self._values[node] = code.load_vector(shared, k)
                phi = code.element("%phi", start, len(program.declared), lane)
                used = code.lanes_before(lane, "%draws")
                for node in self._of("phi"):
                    self._values[node] = code.load_some(code.element(phi, node.key, "%draws"), used)
                self._one_subject(columns)
                out = code.element("%out", start, len(self._outputs), lane)
                for k, node in enumerate(self._outputs):
                    code.store_some(self._values[node], code.element(out, k, "%draws"), used)

    def _one_subject(self, columns: str) -> None:
        """What the rows need, then the sums over each table's rows, and then what needs those."""
        totals = self._of("total")
        self._compute([node for node in ancestors(t.args[0] for t in totals) if node.level == SUBJECT], columns)
        for level in sorted({node.key for node in totals}):
            self._sum_rows(level, [node for node in totals if node.key == level])
        self._compute(self._at(SUBJECT), columns)

    def _sum_rows(self, level: int, totals: list[Node]) -> None:
        code = self.code
        table = self._tables[level]
        sums = Sums(REAL, len(totals))
        with code.loop(*code.span(table.offsets), sums=sums) as row:
            self._compute(self._at(level), code.element(table.columns, row, table.width))
            sums.values = [code("add", s, self._values[t.args[0]]) for s, t in zip(sums.values, totals, strict=True)]
        self._values.update(zip(totals, sums.values, strict=True))

    def _run(self, run: Node) -> str:
        """Write a recurrence's inputs for the subject, and call it. The caller links its function and its room."""
        code = self.code
        recurrence, level = run.key
        table = self._tables[level]
        name = f"run {self.runs.index(run)}"
        steady, rows, out = (code.cell("%room", code.link(f"{name} {x}", "i64")) for x in ("steady", "rows", "out"))
        once, varying = recurrence.split(run.args)
        code.store_all([self._values[node] for node in once], steady)
        first, last = code.span(table.offsets)
        with code.loop(first, last) as row:
            needed = [node for node in ancestors(varying) if node.level == level]
            self._compute(needed, code.element(table.columns, row, table.width))
            place = code.element(rows, code.integer("sub", row, first), row_width(recurrence) * LANES)
            code.store_all([self._values[node] for node in varying], place)
        function, calls = (code.link(f"{name} {x}", "ptr") for x in ("function", "calls"))
        pointers = ", ".join(f"ptr {x}" for x in (table.offsets, steady, rows, out, calls))
        code.lines.append(f"call void {function}(i64 1, {pointers})")
        self._results[run] = out, code.integer("sub", last, first)
        return out

    def _result(self, node: Node) -> str:
        """Where the result is not used its row may be any number, and must not lead outside the room."""
        code = self.code
        run, row = node.args
        out, count = self._results[run]
        place = code.pure(f"fptosi double {code.lane(self._values[row], 0)} to i64")
        place = code.pure(f"freeze i64 {place}")
        place = code.choose(code.integer("icmp ult", place, count), place, 0)
        return code.load_vector(code.element(out, place, len(run.key[0].outputs) * LANES), node.key)

"""The loops of a fused kernel: over subjects, over draws a vector at a time, and over each subject's rows."""

from collections.abc import Iterator
from contextlib import contextmanager

from pymc_saem.compiler.graph import POPULATION, ROW, SUBJECT, Node, ancestors
from pymc_saem.compiler.native.lanes import LANES, REAL, Code, Value
from pymc_saem.compiler.program import Program
from pymc_saem.compiler.recurrence import Recurrence

_HEADER = (
    "define void @kernel(i64 %n, i64 %draws, i64 %theta_draws, ptr noalias %subjects, ptr noalias %theta, "
    "ptr noalias %phi, ptr noalias %out, ptr noalias %shared, ptr noalias %data, ptr noalias %calls) nounwind {"
)


def row_width(recurrence: Recurrence) -> int:
    """The vectors in one row of a recurrence's inputs. Sorting takes one more."""
    return len(recurrence.split(recurrence.inputs)[1]) + bool(recurrence.keys)


class Writer:
    """The loops and addresses of one function."""

    def __init__(self) -> None:
        self.code, self.block = Code(), "entry"

    @contextmanager
    def loop(self, start: str, stop: str, step: int, carried: list[str] | None = None) -> Iterator[str]:
        """A counted loop. ``carried`` holds registers that start at zero; the body replaces them by their updates."""
        code, carried = self.code, [] if carried is None else carried
        head, body, end, counter = (code.name() for _ in range(4))
        before, known = self.block, dict(code.known)
        carried[:] = current = [f"%{code.name()}" for _ in carried]
        code.lines += [f"br label %{head}", f"{head}:"]
        position = len(code.lines)
        more = code.effect(f"icmp slt i64 %{counter}, {stop}")
        code.lines += [f"br i1 {more}, label %{body}, label %{end}", f"{body}:"]
        self.block = body
        yield f"%{counter}"
        following = code.effect(f"add i64 %{counter}, {step}")
        code.lines += [f"br label %{head}", f"{end}:"]
        code.lines[position:position] = [
            f"%{counter} = phi i64 [{start}, %{before}], [{following}, %{self.block}]",
            *(
                f"{old} = phi {REAL} [zeroinitializer, %{before}], [{new}, %{self.block}]"
                for old, new in zip(current, carried, strict=True)
            ),
        ]
        carried[:], self.block, code.known = current, end, known

    def _element(self, base: str, row: str | int, stride: str | int, column: str | int = 0) -> str:
        """The address of ``base[row * stride + column]``, for eight-byte elements."""
        code = self.code
        start = code.pure(f"getelementptr double, ptr {base}, i64 {code.pure(f'mul i64 {row}, {stride}')}")
        return code.pure(f"getelementptr double, ptr {start}, i64 {column}")

    def _load(self, kind: str, pointer: str) -> str:
        return self.code.effect(f"load {kind}, ptr {pointer}, align 8")


class KernelWriter(Writer):
    """LLVM text for some outputs of a program. It depends on the program's structure, and not on its data.

    ``theta`` is (parameters, theta_draws): one vector for all draws, or a value for each. ``phi`` is
    (n, effects, draws) and ``out`` is (n, outputs, draws). ``shared`` is room for what depends on θ alone,
    and after that for the runs of recurrences.
    """

    def __init__(self, program: Program, outputs: list[Node]) -> None:
        super().__init__()
        self.program, self.outputs = program, outputs
        self.nodes = ancestors(outputs)
        used = {arg for node in self.nodes if node.level > POPULATION for arg in node.args} | set(outputs)
        self.shared = [n for n in self.nodes if n.level == POPULATION and n.op != "const" and n in used]
        self.values: dict[Node, Value] = {}
        self.runs = [node for node in self.nodes if node.op == "run"]
        self._subject, self._data = "", [""]
        self._results: dict[Node, tuple[str, str]] = {}  # where each run's outputs are, and their number of rows

    def text(self) -> str:
        self._population()
        self._subjects()
        return "\n".join([_HEADER, "entry:", *self.code.lines, "ret void", "}", *self.code.declarations])

    def _compute(self, nodes: list[Node], row: str = "") -> None:
        """Emit the nodes that have no value yet. ``row`` is the address of their level's columns."""
        for node in nodes:
            if node in self.values:
                continue
            if node.op == "const":
                self.values[node] = node.key
            elif node.op == "column":
                self.values[node] = self.code.splat(self._load("double", self._element(row, 0, 0, node.key)))
            elif node.op == "run":
                self._run(node)
            elif node.op == "result":
                self.values[node] = self._result(node)
            else:
                self.values[node] = self.code(node.op, *(self.values[arg] for arg in node.args))

    def _population(self) -> None:
        nodes = [node for node in self.nodes if node.level == POPULATION]
        with self.loop("0", "%theta_draws", LANES) as lane:
            for node in nodes:
                if node.op == "theta":
                    self.values[node] = self._load(REAL, self._element("%theta", node.key, "%theta_draws", lane))
            self._compute(nodes)
            for k, node in enumerate(self.shared):
                self.code.store(self.values[node], self._element("%shared", lane, len(self.shared), k * LANES))

    def _subjects(self) -> None:
        code, program = self.code, self.program
        data = [self._load("ptr", self._element("%data", k, 1)) for k in range(1 + 2 * len(program.tables))]
        each_draw = code.pure("icmp eq i64 %theta_draws, %draws")
        shared_stride = code.pure(f"select i1 {each_draw}, i64 {len(self.shared)}, i64 0")
        totals = [node for node in self.nodes if node.op == "total"]
        before_rows = [node for node in ancestors(t.args[0] for t in totals) if node.level == SUBJECT]
        with self.loop("0", "%n", 1) as position:
            subject = self._load("i64", self._element("%subjects", position, 1))
            self._subject, self._data = subject, data
            columns = self._element(data[0], subject, program.subject_columns.shape[1])
            start = code.pure(f"mul i64 {position}, %draws")
            with self.loop("0", "%draws", LANES) as lane:
                shared = self._element("%shared", lane, shared_stride)
                for k, node in enumerate(self.shared):
                    self.values[node] = self._load(REAL, self._element(shared, 0, 0, k * LANES))
                phi = self._element("%phi", start, len(program.declared), lane)
                for node in self.nodes:
                    if node.op == "phi":
                        self.values[node] = self._load(REAL, self._element(phi, node.key, "%draws"))
                self._compute(before_rows, columns)
                for level in sorted({node.key for node in totals}):
                    offsets, rows = data[1 + 2 * (level - ROW) : 3 + 2 * (level - ROW)]
                    self._rows(level, [node for node in totals if node.key == level], subject, offsets, rows)
                self._compute([node for node in self.nodes if node.level == SUBJECT], columns)
                out = self._element("%out", start, len(self.outputs), lane)
                for k, node in enumerate(self.outputs):
                    code.store(self.values[node], self._element(out, k, "%draws"))

    def _run(self, run: Node) -> None:
        """Write a recurrence's inputs for the subject, and call it. The caller links its function and its room."""
        code, (recurrence, level), name = self.code, run.key, f"run {self.runs.index(run)}"
        room = self._element("%shared", "%theta_draws", len(self.shared))
        steady, rows, out = (self._element(room, code.link(f"{name} {x}", "i64"), 1) for x in ("steady", "rows", "out"))
        once, varying = recurrence.split(run.args)
        for k, node in enumerate(once):
            code.store(self.values[node], self._element(steady, 0, 0, k * LANES))
        offsets, table = self._data[1 + 2 * (level - ROW) : 3 + 2 * (level - ROW)]
        offsets = self._element(offsets, self._subject, 1)
        first, last = (self._load("i64", self._element(offsets, k, 1)) for k in (0, 1))
        with self.loop(first, last, 1) as row:
            columns = self._element(table, row, self.program.tables[level - ROW].columns.shape[1])
            self._compute([node for node in ancestors(varying) if node.level == level], columns)
            place = code.pure(f"sub i64 {row}, {first}")
            for k, node in enumerate(varying):
                code.store(self.values[node], self._element(rows, place, row_width(recurrence) * LANES, k * LANES))
        function, calls = (code.link(f"{name} {x}", "ptr") for x in ("function", "calls"))
        code.lines.append(
            f"call void {function}(i64 1, ptr {offsets}, ptr {steady}, ptr {rows}, ptr {out}, ptr {calls})"
        )
        self.values[run], self._results[run] = out, (out, code.pure(f"sub i64 {last}, {first}"))

    def _result(self, node: Node) -> str:
        """Where the result is not used its row may be any number, and must not lead outside the room."""
        code, (run, row) = self.code, node.args
        out, count = self._results[run]
        place = code.pure(f"freeze i64 {code.pure(f'fptosi double {code.lane(self.values[row], 0)} to i64')}")
        place = code.pure(f"select i1 {code.pure(f'icmp ult i64 {place}, {count}')}, i64 {place}, i64 0")
        return self._load(REAL, self._element(out, place, len(run.key[0].outputs) * LANES, node.key * LANES))

    def _rows(self, level: int, totals: list[Node], subject: str, offsets: str, rows: str) -> None:
        first, last = (self._load("i64", self._element(offsets, subject, 1, k)) for k in (0, 1))
        width = self.program.tables[level - ROW].columns.shape[1]
        sums = [""] * len(totals)
        with self.loop(first, last, 1, sums) as row:
            self._compute([node for node in self.nodes if node.level == level], self._element(rows, row, width))
            sums[:] = [self.code("add", s, self.values[t.args[0]]) for s, t in zip(sums, totals, strict=True)]
        self.values.update(zip(totals, sums, strict=True))

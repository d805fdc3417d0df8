"""The NumPy back end: runs a kernel one operation at a time, on blocks of subjects that fit the cache."""

from typing import Any

import numpy as np

from pymc_saem.compiler.functions import FUNCTIONS
from pymc_saem.compiler.graph import ROW, SUBJECT, Node, ancestors
from pymc_saem.compiler.interpreted_recurrence import interpret
from pymc_saem.compiler.program import Program

_BLOCK = 16_384  # rows times draws
_RUN_BLOCK = 1_000_000  # a recurrence takes one row of each subject at a time, and needs many to be quick


class Interpreted:
    """A `pymc_saem.core.problem.Density` that compiles nothing."""

    name = "numpy"

    def __init__(self, program: Program) -> None:
        self.program = program
        self._kernels: dict[str, Steps] = {}

    def __call__(self, kernel: str, theta: np.ndarray, phi: np.ndarray, subjects: np.ndarray) -> np.ndarray:
        if kernel not in self._kernels:
            self._kernels[kernel] = Steps(self.program, self.program.kernel(kernel))
        return self._kernels[kernel](theta, phi, subjects)


class Steps:
    """Some nodes of a program, ready to evaluate."""

    def __init__(self, program: Program, outputs: list[Node]) -> None:
        self.program, self.outputs = program, outputs
        self.order = ancestors(outputs)
        last_use = {arg: node for node in self.order for arg in node.args}
        self.spent = [[a for a in set(n.args) if last_use[a] is n and a not in outputs] for n in self.order]
        runs = {node.key[1] for node in self.order if node.op == "run"}
        self.levels = sorted({node.key for node in self.order if node.op == "total"} | runs)
        self.block = _RUN_BLOCK if runs else _BLOCK
        self.rows = np.ones(len(program.subject_columns), int)
        for level in self.levels:
            self.rows += np.diff(program.tables[level - ROW].offsets)

    def __call__(self, theta: np.ndarray, phi: np.ndarray, subjects: np.ndarray) -> np.ndarray:
        out = np.empty((len(subjects), len(self.outputs), phi.shape[2]))
        block = np.cumsum(self.rows[subjects]) * phi.shape[2] // self.block
        edges = [0, *(np.flatnonzero(np.diff(block)) + 1), len(subjects)]
        with np.errstate(all="ignore"):
            for part in map(slice, edges, edges[1:]):
                values = self._run(theta, phi[part], subjects[part])
                for k, node in enumerate(self.outputs):
                    out[part, k] = values[node]
        return out

    def _run(self, theta: np.ndarray, phi: np.ndarray, subjects: np.ndarray) -> dict[Node, Any]:
        """Values are (draws,), (subjects, draws) or (rows, draws) by level; either axis may have length one."""
        columns, counts, firsts = {SUBJECT: self.program.subject_columns[subjects]}, {}, {}
        for level in self.levels:
            table = self.program.tables[level - ROW]
            count = counts[level] = table.offsets[subjects + 1] - table.offsets[subjects]
            firsts[level] = np.cumsum(count) - count
            shift = np.repeat(table.offsets[subjects] - firsts[level], count)
            columns[level] = table.columns[np.arange(len(shift)) + shift]
        values: dict[Node, Any] = {}
        repeated: dict[tuple[Node, int], np.ndarray] = {}

        def at(level: int, node: Node) -> Any:
            if level < ROW or node.level != SUBJECT:
                return values[node]
            if (node, level) not in repeated:
                repeated[node, level] = np.repeat(values[node], counts[level], axis=0)
            return repeated[node, level]

        for node, spent in zip(self.order, self.spent, strict=True):
            if node.op == "const":
                values[node] = np.float64(node.key)
            elif node.op == "theta":
                values[node] = theta[node.key]
            elif node.op == "phi":
                values[node] = phi[:, node.key]
            elif node.op == "column":
                values[node] = columns[node.level][:, node.key, None]
            elif node.op == "total":
                rows = np.broadcast_to(at(node.key, node.args[0]), (len(columns[node.key]), phi.shape[2]))
                values[node] = np.zeros((len(subjects), phi.shape[2]))
                some = counts[node.key] > 0
                values[node][some] = np.add.reduceat(rows, firsts[node.key][some], axis=0)
            elif node.op == "run":
                values[node] = interpret(node.key[0], counts[node.key[1]], [values[a] for a in node.args], phi.shape[2])
            elif node.op == "result":
                run, row = node.args
                first = firsts[run.key[1]] if node.level == SUBJECT else firsts[run.key[1]].repeat(counts[node.level])
                # Where the result is not used, its row may be any number.
                place, found = (
                    first + np.ravel(values[row] if node.level == SUBJECT else at(node.level, row)),
                    values[run],
                )
                values[node] = np.zeros((len(place), phi.shape[2]))
                inside = (place >= 0) & (place < len(found))
                values[node][inside] = found[place[inside].astype(int), node.key]
            else:
                values[node] = FUNCTIONS[node.op](*(at(node.level, arg) for arg in node.args))
            for arg in spent:
                del values[arg]
        return values

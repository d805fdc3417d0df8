"""The NumPy back end: runs a kernel one operation at a time, on blocks of subjects that fit the cache."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from pymc_saem.compiler.functions import Number, numerically, segment_sums
from pymc_saem.compiler.graph import ROW, SUBJECT, Node, ancestors, value_of
from pymc_saem.compiler.interpreted_recurrence import interpret
from pymc_saem.compiler.program import Program, Table

_BLOCK = 16_384  # rows times draws
_RUN_BLOCK = 1_000_000  # a recurrence takes one row of each subject at a time, and needs many to be quick


class Interpreted:
    """A `pymc_saem.core.problem.Density` that compiles nothing."""

    name = "numpy"

    def __init__(self, program: Program) -> None:
        self.program = program
        self._kernels: dict[str, Steps] = {}

    def __call__(
        self, kernel: str, theta: np.ndarray, phi: np.ndarray, subjects: np.ndarray, coarseness: float = 1
    ) -> np.ndarray:
        if kernel not in self._kernels:
            self._kernels[kernel] = Steps(self.program, self.program.kernel(kernel))
        return self._kernels[kernel](theta, phi, subjects, coarseness)


class Steps:
    """Some nodes of a program, ready to evaluate."""

    def __init__(self, program: Program, outputs: list[Node]) -> None:
        self._program = program
        self._outputs = outputs
        order = ancestors(outputs)
        last_use = {arg: node for node in order for arg in node.args}
        # Each node, with those that are not needed after it.
        self._steps = [(n, [a for a in set(n.args) if last_use[a] is n and a not in outputs]) for n in order]
        runs = {node.key[1] for node in order if node.op == "run"}
        self._levels = sorted({node.key for node in order if node.op == "total"} | runs)
        self._block = _RUN_BLOCK if runs else _BLOCK
        self._rows = np.ones(len(program.subject_columns), int)
        for level in self._levels:
            self._rows += np.diff(program.tables[level - ROW].offsets)

    def __call__(self, theta: np.ndarray, phi: np.ndarray, subjects: np.ndarray, coarseness: float = 1) -> np.ndarray:
        program = replace(self._program, subject_columns=self._program.columns_for(coarseness))
        out = np.empty((len(subjects), len(self._outputs), phi.shape[2]))
        block = np.cumsum(self._rows[subjects]) * phi.shape[2] // self._block
        edges = [0, *(np.flatnonzero(np.diff(block)) + 1), len(subjects)]
        with np.errstate(all="ignore"):
            for start, stop in pairwise(edges):
                some = _Subjects(program, self._levels, theta, phi[start:stop], subjects[start:stop])
                some.run(self._steps)
                for k, node in enumerate(self._outputs):
                    out[start:stop, k] = some.values[node]
        return out


class _Rows(dict[Node, Number]):
    """Some subjects' rows of one table, and the values there. A subject's values are repeated when first needed."""

    def __init__(self, table: Table, subjects: np.ndarray, outer: dict[Node, Number]) -> None:
        self.counts = table.offsets[subjects + 1] - table.offsets[subjects]
        self.firsts = np.cumsum(self.counts) - self.counts
        shift = np.repeat(table.offsets[subjects] - self.firsts, self.counts)
        self.columns = table.columns[np.arange(len(shift)) + shift]
        self._outer = outer

    def __missing__(self, node: Node) -> Number:
        value = self._outer[node]
        if node.level == SUBJECT:
            value = self[node] = np.repeat(value, self.counts, axis=0)
        return value


class _Subjects:
    """Values are (draws,), (subjects, draws) or (rows, draws) by level; either axis may have length one."""

    def __init__(
        self, program: Program, levels: list[int], theta: np.ndarray, phi: np.ndarray, subjects: np.ndarray
    ) -> None:
        self.values: dict[Node, Number] = {}  # of the population and the subjects
        self._theta = theta
        self._phi = phi
        self._draws = phi.shape[2]
        self._columns = program.subject_columns[subjects]
        self._tables = {level: _Rows(program.tables[level - ROW], subjects, self.values) for level in levels}

    def _scope(self, node: Node) -> dict[Node, Number]:
        return self._tables.get(node.level, self.values)

    def run(self, steps: list[tuple[Node, list[Node]]]) -> None:
        for node, spent in steps:
            scope = self._scope(node)
            scope[node] = value_of(node, scope, numerically, self._special)
            for arg in spent:
                del self._scope(arg)[arg]

    def _special(self, node: Node) -> Number:
        match node.op:
            case "theta":
                return self._theta[node.key]
            case "phi":
                return self._phi[:, node.key]
            case "column":
                columns = self._columns if node.level == SUBJECT else self._tables[node.level].columns
                return columns[:, node.key, None]
            case "total":
                rows = self._tables[node.key]
                return segment_sums(np.broadcast_to(rows[node.args[0]], (len(rows.columns), self._draws)), rows.counts)
            case "run":
                recurrence, level = node.key
                inputs = [self._scope(arg)[arg] for arg in node.args]
                return interpret(recurrence, self._tables[level].counts, inputs, self._draws)
        return self._result(node)

    def _result(self, node: Node) -> np.ndarray:
        """Where the result is not used, its row may be any number."""
        run, row = node.args
        found = np.asarray(self.values[run])
        first = self._tables[run.key[1]].firsts
        if node.level >= ROW:
            first = first.repeat(self._tables[node.level].counts)
        place = first + np.ravel(self._scope(node)[row])
        inside = (place >= 0) & (place < len(found))
        result = np.zeros((len(place), self._draws))
        result[inside] = found[place[inside].astype(int), node.key]
        return result

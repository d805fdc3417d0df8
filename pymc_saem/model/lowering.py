"""Turns a tape, whose elements are all different, into one scalar program that serves every subject.

The rows of a term are followed back through the tape together. What differs from row to row ends as a column of
data; what differs only between subjects is computed once for each subject.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_saem.compiler.functions import FUNCTIONS
from pymc_saem.compiler.graph import ROW, SUBJECT, Graph, Node
from pymc_saem.compiler.program import Program, RowTerm, Table
from pymc_saem.model.densities import Term
from pymc_saem.model.series import SHARED, UNUSED, series_subjects
from pymc_saem.model.subjects import Subjects, ranks
from pymc_saem.model.tape import Block, Tape, as_index, ragged_range

_MAX_NODES = 30_000
_MAX_TABLES = 12


class NotLowered(Exception):
    """The graph has no scalar program of a useful size. The argument says why."""


class _Mixed(Exception):
    """The rows of a table are computed in different ways, and are better off in one table for each."""

    def __init__(self, parts: list[np.ndarray]) -> None:
        self.parts = parts


@dataclass(eq=False)
class _Place:
    """Some rows of a table, or some subjects."""

    level: int
    index: np.ndarray
    subject: np.ndarray

    def __getitem__(self, part: Any) -> "_Place":
        return _Place(self.level, self.index[part], self.subject[part])


def lower(
    tape: Tape, subjects: Subjects, priors: Sequence[tuple[Term, np.ndarray]], terms: Sequence[tuple[Term, np.ndarray]]
) -> Program:
    """Each term comes with its elements' subjects."""
    lowering = Lowering(tape, subjects)
    g = lowering.graph
    try:
        prior = g.sum([*(node for pair in priors for node in lowering.per_subject(*pair)), *lowering.padding()])
        for block, subject in series_subjects(tape, terms).items():
            lowering.add_run(block, subject)
        pending = [pair for pair in reversed(terms) if len(pair[1])]
        pending = _merge_terms(pending) if len(pending) > _MAX_TABLES // 2 else pending
        while pending:
            term, subject = pending.pop()
            order = np.argsort(subject, kind="stable")
            term, subject = term[order], subject[order]
            try:
                lowering.add_table(term, subject, len(pending))
            except _Mixed as mixed:
                pending += [(term[part], subject[part]) for part in mixed.parts]
    except RecursionError:
        raise NotLowered("the graph is too deep") from None
    declared = [g.phi(slot) for slot in range(subjects.n_effects)]
    columns = _matrix([np.where(known, x, x[known.argmax()]) for x, known in lowering.subject_columns], subjects.count)
    return Program(g, len(tape.start("theta")), prior, lowering.terms, declared, columns, lowering.tables)


def _merge_terms(terms: list[tuple[Term, np.ndarray]]) -> list[tuple[Term, np.ndarray]]:
    """A Python loop may have made a term for each subject. Those of one kind become one table."""
    merged = []
    for gaussian in (True, False):
        if alike := [(term, subject) for term, subject in terms if (term.mean is not None) == gaussian]:
            fields = ("ids", "rows", "mean", "sd")[: 4 if gaussian else 2]
            arrays = (np.concatenate([getattr(term, field) for term, _ in alike]) for field in fields)
            merged.append((Term("", *arrays), np.concatenate([subject for _, subject in alike])))
    return merged


Group = tuple[Block, np.ndarray, np.ndarray]  # a block, positions in it, and positions among the elements asked for


def _merge_alike(groups: list[Group]) -> list[Group]:
    """One block for each operation, where a Python loop has made one for each subject."""
    by_op: dict[Any, list[Group]] = {}
    for group in groups:
        op = group[0].op
        by_op.setdefault(op if op in FUNCTIONS or op in ("data", "sum") else group[0], []).append(group)
    merged = []
    for alike in by_op.values():
        if len(alike) == 1:
            merged += alike
            continue
        first, parts = alike[0][0], np.concatenate([part for _, _, part in alike])
        detail: Any = None
        if first.op == "sum":
            counts = [np.diff(block.detail)[local] for block, local, _ in alike]
            detail = np.concatenate([[0], *counts]).cumsum()
            picks = [ragged_range(block.detail[local], n) for (block, local, _), n in zip(alike, counts, strict=True)]
        else:
            picks = [local for _, local, _ in alike]
        if first.op == "data":
            detail = np.concatenate([block.detail[local] for block, local, _ in alike])
        args = tuple(
            np.concatenate([block.args[k][pick] for (block, _, _), pick in zip(alike, picks, strict=True)])
            for k in range(len(first.args))
        )
        order = np.argsort(parts)
        merged.append((Block(first.op, 0, len(parts), args, detail, 0), order, parts[order]))
    return merged


def _matrix(columns: list[np.ndarray], length: int) -> np.ndarray:
    return np.stack(columns, axis=1) if columns else np.zeros((length, 0))


def _uniform(x: np.ndarray) -> bool:
    return bool(x[0] == x[-1] and (x == x[0]).all())


class Lowering:
    def __init__(self, tape: Tape, subjects: Subjects) -> None:
        self.tape, self.subjects, self.graph = tape, subjects, Graph()
        self.terms: list[RowTerm] = []
        self.tables: list[Table] = []
        self.subject_columns: list[tuple[np.ndarray, np.ndarray]] = []  # values, and where they matter
        self._row_columns: list[np.ndarray] = []
        self._whole: _Place | None = None  # the table being lowered
        self._may_split = 0
        self._seen: dict[tuple[Any, ...], Node] = {}
        self._runs: dict[_Place, tuple[np.ndarray, np.ndarray, _Place]] = {}
        self._series: dict[Block, tuple[Node, np.ndarray]] = {}  # a run, and each row's place among its subject's
        everyone = np.arange(subjects.count)
        self._everyone = _Place(SUBJECT, everyone, everyone)

    def per_subject(self, term: Term, subject: np.ndarray) -> list[Node]:
        """A term with a few elements for each subject, as one expression for each."""
        rank, nodes = ranks(subject), []
        for k in range(rank.max(initial=-1) + 1):
            part = np.flatnonzero(rank == k)
            part = part[np.argsort(subject[part])]
            place = self._everyone if len(part) == self.subjects.count else self._everyone[subject[part]]
            nodes.append(self._only(self._everyone, subject[part], self.pull(term.ids[part], place)))
        return nodes

    def padding(self) -> list[Node]:
        present = np.zeros((self.subjects.n_effects, self.subjects.count), bool)
        present[self.subjects.slot, self.subjects.subject] = True
        nodes = []
        for slot in np.flatnonzero(~present.all(1)):
            phi = self.graph.phi(int(slot))
            nodes.append(self._only(self._everyone, ~present[slot], -0.5 * (phi * phi + np.log(2 * np.pi))))
        return nodes

    def add_table(self, term: Term, subject: np.ndarray, others: int) -> None:
        place = self._whole = _Place(ROW + len(self.tables), np.arange(len(subject)), subject)
        self._row_columns, self._may_split = [], _MAX_TABLES - len(self.tables) - others
        log_density, gaussian = self.pull(term.ids, place), None
        if term.mean is not None and term.sd is not None:
            gaussian = self.pull(term.mean, place), self.pull(term.sd, place)
        self.terms.append(RowTerm(log_density, gaussian))
        offsets = np.searchsorted(subject, np.arange(self.subjects.count + 1)).astype(np.int64)
        self.tables.append(Table(offsets, _matrix(self._row_columns, len(subject))))

    def add_run(self, block: Block, series_subject: np.ndarray) -> None:
        """A table that adds nothing to the density, and holds the rows of a recurrence."""
        if (series_subject == SHARED).any():
            raise NotLowered("several subjects use the solution for one ID of an event table")
        subject = series_subject[block.detail.row_series]
        rows = np.argsort(subject, kind="stable")[np.count_nonzero(subject == UNUSED) :]
        place = self._whole = _Place(ROW + len(self.tables), np.arange(len(rows)), subject[rows])
        self._row_columns, self._may_split = [], 0
        run = self.graph.run(block.detail.recurrence, place.level, [self.pull(arg[rows], place) for arg in block.args])
        self._series[block] = run, ranks(subject - UNUSED).astype(float)
        self.terms.append(RowTerm(self.graph.const(0), None))
        offsets = np.searchsorted(place.subject, np.arange(self.subjects.count + 1)).astype(np.int64)
        self.tables.append(Table(offsets, _matrix(self._row_columns, len(rows))))

    def _result(self, block: Block, local: np.ndarray, place: _Place) -> Node:
        if block not in self._series:
            raise NotLowered("the law of a random effect depends on the solution of a dynamic model")
        (run, rank), (output, which) = self._series[block], np.divmod(local, len(block.detail.observed))
        row, distinct = self.data(rank[block.detail.observed[which]], place), np.unique(output)
        return self._select(place, [output == k for k in distinct], [self.graph.result(run, k, row) for k in distinct])

    def single(self, element: int) -> Node:
        return self.pull(np.array([element]), self._everyone[:1])

    def pull(self, ids: np.ndarray, place: _Place) -> Node:
        """An expression whose value at ``place[k]`` is element ``ids[k]``."""
        if len(ids) > 1 and _uniform(ids):
            ids, place = ids[:1], self._everyone[place.subject[:1]]
        elif place.level >= ROW and (first := self._once_a_subject(ids, place)) is not None:
            ids, place = ids[first], self._runs[place][2]
        # A single element is the same expression wherever it is used.
        key = (place, len(ids), hash(ids.tobytes())) if len(ids) > 1 else (int(ids[0]),)
        if key not in self._seen:
            self._seen[key] = self._choose(ids, place)
            if len(self.graph.nodes) > _MAX_NODES:
                raise NotLowered(f"one subject's density takes over {_MAX_NODES:,} different operations")
        return self._seen[key]

    def _once_a_subject(self, x: np.ndarray, place: _Place) -> np.ndarray | None:
        """Each subject's first row, if x is the same in all its rows."""
        if place not in self._runs:
            new = np.diff(place.subject, prepend=-1) != 0
            first = np.flatnonzero(new)
            subjects = self._everyone if len(first) == self.subjects.count else self._everyone[place.subject[first]]
            self._runs[place] = new[1:], first, subjects
        new, first, _ = self._runs[place]
        return first if ((x[1:] == x[:-1]) | new).all() else None

    def _choose(self, ids: np.ndarray, place: _Place) -> Node:
        sources = list(self.tape.sources(ids))
        if len(sources) == 1:
            return self._element(sources[0][0], ids - sources[0][0].start, place)
        groups = [(block, ids[part] - block.start, part) for block, part in sources]
        groups = _merge_alike(groups) if len(groups) > 4 else groups
        if len(groups) == 1:
            return self._element(groups[0][0], groups[0][1], place)
        if (
            place is self._whole
            and 1 < sum(bool(block.args) for block, _, _ in groups)
            and len(groups) <= self._may_split
        ):
            raise _Mixed([part for _, _, part in groups])
        nodes = [self._element(block, local, place[part]) for block, local, part in groups]
        return self._select(place, [part for _, _, part in groups], nodes)

    def _select(self, place: _Place, parts: Sequence[Any], nodes: Sequence[Node]) -> Node:
        if len(parts) == 1:
            return nodes[0]
        which = np.zeros(len(place.index))
        for k, part in enumerate(parts):
            which[part] = k
        column, result = self.data(which, place), nodes[0]
        for k in range(1, len(nodes)):
            result = self.graph("where", self.graph("eq", column, k), nodes[k], result)
        return result

    def _only(self, place: _Place, part: Any, node: Node) -> Node:
        mask = np.zeros(len(place.index))
        mask[part] = 1
        return self.graph("where", self.data(mask, place), node, 0)

    def _element(self, block: Block, local: np.ndarray, place: _Place) -> Node:
        g = self.graph
        if block.op == "data":
            return self.data(block.detail[as_index(local)], place)
        if block.op in ("theta", "phi"):
            index = block.detail + local if block.op == "theta" else self.subjects.slot[block.detail + local]
            distinct = index[:1] if _uniform(index) else np.unique(index)
            return self._select(place, [index == k for k in distinct], [getattr(g, block.op)(k) for k in distinct])
        if block.op == "series":
            return self._result(block, local, place)
        if block.op == "opaque":
            raise NotLowered(f"it has no rule for the op {block.detail.node.op}")
        if block.op != "sum":
            picks = as_index(local)
            return g(block.op, *[self.pull(arg[picks], place) for arg in block.args])
        first, counts = block.detail[local], block.detail[local + 1] - block.detail[local]
        if counts.max() > _MAX_NODES // 10:
            raise NotLowered(f"it has a sum of {counts.max():,} terms inside a nonlinear function")
        summands = []
        for k in range(counts.max()):
            some = counts > k
            node = self.pull(block.args[0][first[some] + k], place if some.all() else place[some])
            summands.append(self._only(place, some, node))
        return g.sum(summands)

    def data(self, values: np.ndarray, place: _Place) -> Node:
        if len(values) == 1 or _uniform(values):
            return self.graph.const(values[0])
        if place.level >= ROW and (first := self._once_a_subject(values, place)) is not None:
            values, place = values[first], self._runs[place][2]
        if place.level >= ROW and self._whole:
            column = np.full(len(self._whole.index), values[0])
            column[place.index] = values
            same = (
                k for k, other in enumerate(self._row_columns) if other[-1] == column[-1] and (other == column).all()
            )
            if (k := next(same, None)) is None:
                k = len(self._row_columns)
                self._row_columns.append(column)
            return self.graph.column(place.level, k)
        # One column serves two tables that agree on the subjects that they share, so both see one expression.
        for k, (column, known) in enumerate(self.subject_columns):  # noqa: B007
            if ((column[place.index] == values) | ~known[place.index]).all():
                break
        else:
            k, column, known = (
                len(self.subject_columns),
                np.zeros(self.subjects.count),
                np.zeros(self.subjects.count, bool),
            )
            self.subject_columns.append((column, known))
        column[place.index], known[place.index] = values, True
        return self.graph.column(SUBJECT, k)

"""Turns a tape, whose elements are all different, into one scalar program that serves every subject.

The rows of a term are followed back through the tape together. What differs from row to row ends as a column of
data; what differs only between subjects is computed once for each subject.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_saem.compiler.functions import FUNCTIONS
from pymc_saem.compiler.graph import ROW, SUBJECT, Graph, Node
from pymc_saem.compiler.program import Program, RowTerm, Table
from pymc_saem.model.densities import OwnedTerm, Term
from pymc_saem.model.series import SHARED, UNUSED, series_subjects
from pymc_saem.model.subjects import Subjects, ranks
from pymc_saem.model.tape import Block, Index, Rewritable, Tape, as_index, offsets_of, ragged_range

_MAX_NODES = 30_000  # a larger program takes longer to compile than to fit without
_MAX_SUMMANDS = _MAX_NODES // 10  # each takes several nodes
_MAX_TABLES = 12  # each is a loop of its own in every kernel
_MAX_SEPARATE_BLOCKS = 4  # more blocks behind one column of elements are taken for the work of a Python loop
_SHORTER = "Replace Python loops and long scans by operations on whole vectors, or by pymc_saem.pk.ode."


class NotLowered(Exception):
    """The graph has no scalar program of a useful size. ``cause`` is a clause, and ``remedy`` a sentence."""

    def __init__(self, cause: str = "its program is too large", remedy: str = _SHORTER) -> None:
        super().__init__(cause, remedy)
        self.cause = cause
        self.remedy = remedy

    def __str__(self) -> str:
        return f"The model cannot be compiled, and runs tens of times slower, because {self.cause}. {self.remedy}"


class _Mixed(Exception):
    """The rows of a table are computed in different ways, and are better off in one table for each."""

    def __init__(self, parts: list[np.ndarray]) -> None:
        self.parts = parts


def lower(tape: Tape, subjects: Subjects, priors: Sequence[OwnedTerm], terms: Sequence[OwnedTerm]) -> Program:
    """The program for the density of the random effects, ``priors``, and for the likelihood, ``terms``."""
    lowering = Lowering(tape, subjects)
    g = lowering.graph
    try:
        prior = g.sum([*(node for pair in priors for node in lowering.per_subject(*pair)), *lowering.padding()])
        for block, subject in series_subjects(tape, terms).items():
            lowering.add_run(block, subject)
        lowering.add_terms(terms)
    except RecursionError:
        raise NotLowered("its graph is too deep") from None
    declared = [g.phi(slot) for slot in range(subjects.n_effects)]
    columns = lowering.subject_columns.matrix()
    n_population = len(tape.start("theta"))
    return Program(g, n_population, prior, lowering.terms, declared, columns, lowering.tables, lowering.coarseness)


@dataclass(eq=False)
class Place:
    """Some rows of a table, or some subjects."""

    level: int
    index: np.ndarray
    subject: np.ndarray

    def __getitem__(self, part: Index) -> "Place":
        return Place(self.level, self.index[part], self.subject[part])


class _Column(NamedTuple):
    values: np.ndarray
    known: np.ndarray  # where they matter
    source: Rewritable | None  # if there is one, the values are positions in it


class _Columns:
    """The data of the subjects, or of one table. Data that agree wherever both matter share a column."""

    def __init__(self, length: int) -> None:
        self._length = length
        self._columns: list[_Column] = []

    def number(self, index: np.ndarray, values: np.ndarray, source: Rewritable | None) -> int:
        """The column that holds these values in these rows."""
        agreeing = (k for k, column in enumerate(self._columns) if self._agrees(column, index, values, source))
        number = next(agreeing, len(self._columns))
        if number == len(self._columns):
            # Rows that do not matter get a value that is as harmless as any real one.
            self._columns.append(_Column(np.full(self._length, float(values[0])), np.zeros(self._length, bool), source))
        self._columns[number].values[index] = values
        self._columns[number].known[index] = True
        return number

    @staticmethod
    def _agrees(column: _Column, index: np.ndarray, values: np.ndarray, source: Rewritable | None) -> bool:
        last = index[-1]  # which nearly always settles it
        if column.source is not source or (column.known[last] and column.values[last] != values[-1]):
            return False
        return bool(((column.values[index] == values) | ~column.known[index]).all())

    def matrix(self) -> np.ndarray:
        matrix = np.empty((self._length, len(self._columns)))
        for k, column in enumerate(self._columns):
            matrix[:, k] = column.values
            if column.source:
                column.source.copy_to(matrix, k, column.values.astype(int))
        return matrix


class _Group(NamedTuple):
    """Those of some elements that one block holds."""

    block: Block
    local: np.ndarray  # their positions in the block
    part: np.ndarray  # their positions among the elements asked for


class _FirstRows(NamedTuple):
    """How the rows of a place divide among its subjects."""

    new: np.ndarray  # whether each row but the first begins a subject
    first: np.ndarray  # each subject's first row
    subjects: Place


class Lowering:
    """Builds one program: its graph, its terms and their tables."""

    def __init__(self, tape: Tape, subjects: Subjects) -> None:
        self.tape = tape
        self.subjects = subjects
        self.graph = Graph()
        self.terms: list[RowTerm] = []
        self.tables: list[Table] = []
        self.subject_columns = _Columns(subjects.count)
        self.coarseness: int | None = None  # as in `Program`
        self._everyone = Place(SUBJECT, np.arange(subjects.count), np.arange(subjects.count))
        # The table being lowered: all its rows, its data, and into how many tables it may yet be split.
        self._whole = self._everyone
        self._row_columns = _Columns(0)
        self._may_split = 0
        self._seen: dict[Hashable, Node] = {}
        self._first_rows: dict[Place, _FirstRows] = {}
        self._series: dict[Block, tuple[Node, np.ndarray]] = {}  # a run, and each row's place among its subject's

    # The parts of a program

    def per_subject(self, term: Term, subject: np.ndarray) -> list[Node]:
        """A term with a few elements for each subject, as one expression for each."""
        rank = ranks(subject)
        nodes = []
        for k in range(rank.max(initial=-1) + 1):
            part = np.flatnonzero(rank == k)
            part = part[np.argsort(subject[part])]
            node = self._pull(term.ids[part], self._some_subjects(subject[part]))
            nodes.append(self._only(self._everyone, subject[part], node))
        return nodes

    def padding(self) -> list[Node]:
        """The standard normal density of each slot of φ, for the subjects that do not use it."""
        present = np.zeros((self.subjects.n_effects, self.subjects.count), bool)
        present[self.subjects.slot, self.subjects.subject] = True
        nodes = []
        for slot in np.flatnonzero(~present.all(1)):
            phi = self.graph.phi(int(slot))
            nodes.append(self._only(self._everyone, ~present[slot], -0.5 * (phi * phi + np.log(2 * np.pi))))
        return nodes

    def add_terms(self, terms: Sequence[OwnedTerm]) -> None:
        """A table for each term, or for each way in which its rows are computed."""
        pending = [(term, subject) for term, subject in reversed(terms) if len(subject)]
        if len(pending) > _MAX_TABLES // 2:
            pending = _merge_terms(pending)
        while pending:
            term, subject = pending.pop()
            order = np.argsort(subject, kind="stable")
            term = term[order]
            subject = subject[order]
            place = self._begin_table(subject, _MAX_TABLES - len(self.tables) - len(pending))
            try:
                self._end_table(self._row_term(term, place))
            except _Mixed as mixed:
                pending += [(term[part], subject[part]) for part in mixed.parts]

    def add_run(self, block: Block, series_subject: np.ndarray) -> None:
        """A table that adds nothing to the density, and holds the rows of a recurrence."""
        if (series_subject == SHARED).any():
            raise NotLowered(
                "several subjects use the solution for one ID of an event table",
                "Give each subject an ID and rows of its own in the table.",
            )
        subject = series_subject[block.detail.row_series]
        rows = np.argsort(subject, kind="stable")[np.count_nonzero(subject == UNUSED) :]
        place = self._begin_table(subject[rows], 0)
        inputs = [self._pull(arg[rows], place) for arg in block.args]
        if block.detail.adaptive:
            # Data that are all alike become a constant, so none share this column.
            inputs[-1] = self._column(np.ones(self.subjects.count), self._everyone, None)
            self.coarseness = inputs[-1].key
        run = self.graph.run(block.detail.recurrence, place.level, inputs)
        self._series[block] = run, ranks(subject - UNUSED).astype(float)
        self._end_table(RowTerm(self.graph.const(0), None))

    def single(self, element: int) -> Node:
        """The expression of one element."""
        return self._pull(np.array([element]), self._everyone[:1])

    def _begin_table(self, subject: np.ndarray, may_split: int) -> Place:
        self._whole = Place(ROW + len(self.tables), np.arange(len(subject)), subject)
        self._row_columns = _Columns(len(subject))
        self._may_split = may_split
        return self._whole

    def _end_table(self, term: RowTerm) -> None:
        offsets = np.searchsorted(self._whole.subject, np.arange(self.subjects.count + 1)).astype(np.int64)
        self.tables.append(Table(offsets, self._row_columns.matrix()))
        self.terms.append(term)

    def _row_term(self, term: Term, place: Place) -> RowTerm:
        log_density = self._pull(term.ids, place)
        if term.mean is None or term.sd is None:
            return RowTerm(log_density, None)
        return RowTerm(log_density, (self._pull(term.mean, place), self._pull(term.sd, place)))

    # From elements to expressions

    def _pull(self, ids: np.ndarray, place: Place) -> Node:
        """An expression whose value at ``place[k]`` is element ``ids[k]``."""
        if len(ids) > 1 and _uniform(ids):
            ids = ids[:1]
            place = self._everyone[place.subject[:1]]
        ids, place = self._coarsest(ids, place)
        # A single element is the same expression wherever it is used.
        key = (place, len(ids), hash(ids.tobytes())) if len(ids) > 1 else int(ids[0])
        if key not in self._seen:
            self._seen[key] = self._choose(ids, place)
            if len(self.graph.nodes) > _MAX_NODES:
                raise NotLowered(f"one subject's density takes over {_MAX_NODES:,} different operations")
        return self._seen[key]

    def _some_subjects(self, subjects: np.ndarray) -> Place:
        return self._everyone if len(subjects) == self.subjects.count else self._everyone[subjects]

    def _coarsest(self, x: np.ndarray, place: Place) -> tuple[np.ndarray, Place]:
        """x once for each subject, if it is the same in all the subject's rows; and otherwise as it is."""
        if place.level < ROW:
            return x, place
        if place not in self._first_rows:
            new = np.diff(place.subject, prepend=-1) != 0
            first = np.flatnonzero(new)
            self._first_rows[place] = _FirstRows(new[1:], first, self._some_subjects(place.subject[first]))
        rows = self._first_rows[place]
        if ((x[1:] == x[:-1]) | rows.new).all():
            return x[rows.first], rows.subjects
        return x, place

    def _choose(self, ids: np.ndarray, place: Place) -> Node:
        """The expression of each block that holds some of the elements, and a choice among them."""
        only = self.tape.source(ids)
        if only:
            return self._element(only, ids - only.start, place)
        groups = [_Group(block, ids[part] - block.start, np.asarray(part)) for block, part in self.tape.sources(ids)]
        if len(groups) > _MAX_SEPARATE_BLOCKS:
            groups = _merge_alike(groups)
        if len(groups) == 1:
            return self._element(groups[0].block, groups[0].local, place)
        parts = [group.part for group in groups]
        computed = any(group.block.args for group in groups)
        varying = sum(bool(group.block.args or group.block.depends) for group in groups)
        if place is self._whole and computed and varying > 1 and len(groups) <= self._may_split:
            raise _Mixed(parts)
        return self._select(place, parts, [self._element(block, local, place[part]) for block, local, part in groups])

    def _select(self, place: Place, parts: Sequence[np.ndarray], nodes: Sequence[Node]) -> Node:
        """Each node in its part of the place."""
        if len(parts) == 1:
            return nodes[0]
        which = np.zeros(len(place.index))
        for k, part in enumerate(parts):
            which[part] = k
        column = self._data(which, place)
        result = nodes[0]
        for k in range(1, len(nodes)):
            result = self.graph("where", self.graph("eq", column, k), nodes[k], result)
        return result

    def _only(self, place: Place, part: np.ndarray, node: Node) -> Node:
        """The node in a part of the place, and zero in the rest."""
        mask = np.zeros(len(place.index))
        mask[part] = 1
        return self.graph("where", self._data(mask, place), node, 0)

    def _element(self, block: Block, local: np.ndarray, place: Place) -> Node:
        """As `_pull`, for positions in one block."""
        match block.op:
            case "data":
                return self._data(block.detail[as_index(local)], place)
            case "rewritable":
                return self._rewritable(block.detail, local, place)
            case "theta" | "phi":
                return self._input(block, local, place)
            case "series":
                return self._result(block, local, place)
            case "sum":
                return self._sum(block, local, place)
            case "opaque":
                raise NotLowered(f"it applies the op {block.detail.op} to a parameter", block.detail.remedy)
        picks = as_index(local)
        return self.graph(block.op, *[self._pull(arg[picks], place) for arg in block.args])

    def _input(self, block: Block, local: np.ndarray, place: Place) -> Node:
        index = block.detail + local
        leaf: Callable[[int], Node] = self.graph.theta
        if block.op == "phi":
            index = self.subjects.slot[index]
            leaf = self.graph.phi
        distinct = index[:1] if _uniform(index) else np.unique(index)
        return self._select(place, [index == k for k in distinct], [leaf(k) for k in distinct])

    def _result(self, block: Block, local: np.ndarray, place: Place) -> Node:
        if block not in self._series:
            raise NotLowered(
                "the distribution of a random effect depends on the solution of a dynamic model",
                "Give the effect a standard distribution, and combine it with the solution afterwards.",
            )
        run, rank = self._series[block]
        output, which = np.divmod(local, len(block.detail.observed))
        row = self._data(rank[block.detail.observed[which]], place)
        distinct = np.unique(output)
        return self._select(place, [output == k for k in distinct], [self.graph.result(run, k, row) for k in distinct])

    def _sum(self, block: Block, local: np.ndarray, place: Place) -> Node:
        first = block.detail[local]
        counts = block.detail[local + 1] - first
        if counts.max() > _MAX_SUMMANDS:
            raise NotLowered(
                f"it has a sum of {counts.max():,} terms inside a nonlinear function",
                f"Keep such a sum within {_MAX_SUMMANDS:,} terms, or add up the data before they meet a parameter.",
            )
        summands = []
        for k in range(counts.max()):
            some = counts > k
            node = self._pull(block.args[0][first[some] + k], place if some.all() else place[some])
            summands.append(self._only(place, some, node))
        return self.graph.sum(summands)

    def _data(self, values: np.ndarray, place: Place) -> Node:
        if len(values) == 1 or _uniform(values):
            return self.graph.const(values[0])
        return self._column(*self._coarsest(values, place), None)

    def _rewritable(self, source: Rewritable, positions: np.ndarray, place: Place) -> Node:
        if len(positions) == 1:  # `_pull` uses a single element's expression for any subject
            return self._column(np.repeat(positions, self.subjects.count), self._everyone, source)
        return self._column(positions, place, source)

    def _column(self, values: np.ndarray, place: Place, source: Rewritable | None) -> Node:
        columns = self._row_columns if place.level >= ROW else self.subject_columns
        return self.graph.column(place.level, columns.number(place.index, values, source))


def _uniform(x: np.ndarray) -> bool:
    return bool(x[0] == x[-1] and (x == x[0]).all())


def _merge_terms(terms: list[OwnedTerm]) -> list[OwnedTerm]:
    """A Python loop may have made a term for each subject. Those of one kind become one table."""
    merged = []
    for gaussian, fields in ((True, ("ids", "rows", "mean", "sd")), (False, ("ids", "rows"))):
        alike = [(term, subject) for term, subject in terms if (term.mean is not None) == gaussian]
        if alike:
            arrays = (np.concatenate([getattr(term, field) for term, _ in alike]) for field in fields)
            merged.append((Term("", *arrays), np.concatenate([subject for _, subject in alike])))
    return merged


def _merge_alike(groups: list[_Group]) -> list[_Group]:
    """One block for each operation, where a Python loop has made one for each subject."""
    alike: dict[str | Block, list[_Group]] = {}
    for group in groups:
        op = group.block.op
        alike.setdefault(op if op in FUNCTIONS or op in ("data", "sum") else group.block, []).append(group)
    return [_merged(each) if len(each) > 1 else each[0] for each in alike.values()]


def _merged(groups: list[_Group]) -> _Group:
    """The elements of groups with one operation, as those of a block that is on no tape."""
    first = groups[0].block
    picks = [group.local for group in groups]
    detail = None
    if first.op == "data":
        detail = np.concatenate([block.detail[local] for block, local, _ in groups])
    elif first.op == "sum":
        counts = [np.diff(block.detail)[local] for block, local, _ in groups]
        detail = offsets_of(np.concatenate(counts))
        picks = [ragged_range(block.detail[local], n) for (block, local, _), n in zip(groups, counts, strict=True)]
    args = tuple(
        np.concatenate([group.block.args[k][pick] for group, pick in zip(groups, picks, strict=True)])
        for k in range(len(first.args))
    )
    part = np.concatenate([group.part for group in groups])
    order = np.argsort(part)
    return _Group(Block(first.op, 0, len(part), args, detail, 0), order, part[order])

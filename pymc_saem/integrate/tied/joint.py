"""The joint density of the data and of all the random effects."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import combinations_with_replacement
from typing import NamedTuple, NoReturn

import numpy as np
from scipy import sparse

from pymc_saem._util.frozen import frozen
from pymc_saem.compiler.functions import Number
from pymc_saem.errors import ModelError
from pymc_saem.integrate.tied.ordering import TooLarge, order
from pymc_saem.integrate.tied.pattern import Pattern
from pymc_saem.integrate.tied.rows import Rows

MAX_MEETINGS = 100_000_000  # of two effects in a row, over all rows. Each is listed


class Meeting(NamedTuple):
    """Two slots of a table whose effects are tied in each row."""

    one: int
    other: int
    bend: int  # among those of the table
    position: np.ndarray  # of their entry in each row, or in all


@frozen
class Table:
    """Some rows, and where their effects stand in x."""

    rows: Rows
    places: list[np.ndarray]  # of each slot
    meetings: list[Meeting]
    length: int  # of x

    def at(self, theta: np.ndarray) -> "Design":
        values = self.rows.design_kernel(theta)
        count = len(self.rows.offsets)
        return Design(self, theta, values[:count], values[count:])

    @cached_property
    def layouts(self) -> list[tuple[list[int], np.ndarray, np.ndarray]]:
        """For each predictor: its slots, and the indices and row offsets of its sparse matrix."""
        layouts = []
        for predictor in range(len(self.rows.offsets)):
            slots = [k for k, slot in enumerate(self.rows.slots) if slot.predictor == predictor]
            indices = np.empty((len(self.rows), len(slots)), np.int32)
            for column, k in enumerate(slots):
                indices[:, column] = self.places[k]
            layouts.append((slots, indices.ravel(), np.arange(len(self.rows) + 1, dtype=np.int32) * len(slots)))
        return layouts


class Design:
    """A table at one θ. Each array of the rows has a column for each vector x."""

    def __init__(self, table: Table, theta: np.ndarray, offsets: list[Number], coefficients: list[Number]) -> None:
        self.table = table
        self.rows = table.rows
        self.theta = theta
        self.offsets = offsets
        self.coefficients = coefficients
        self.matrices = [self._matrix(*layout) for layout in table.layouts]
        self._transposes = [matrix.T for matrix in self.matrices]

    def _matrix(self, slots: list[int], indices: np.ndarray, offsets: np.ndarray) -> sparse.csr_array:
        values = np.empty((len(self.rows), len(slots)))
        for column, k in enumerate(slots):
            values[:, column, None] = self.coefficients[k]
        return sparse.csr_array((values.ravel(), indices, offsets), (len(self.rows), self.table.length))

    @cached_property
    def slopes(self) -> list[Number]:
        """The values of `Rows.slopes`."""
        return self.rows.slope_kernel(self.theta)

    def predictors(self, x: np.ndarray) -> list[np.ndarray]:
        predictors = self.changes(x)
        for predictor, offset in zip(predictors, self.offsets, strict=True):
            predictor += offset
        return predictors

    def changes(self, step: np.ndarray) -> list[np.ndarray]:
        """Of the predictors, over a step in x."""
        return [matrix @ step for matrix in self.matrices]

    def pull_back(self, slopes: Sequence[Number], total: np.ndarray) -> None:
        """Add derivatives by the predictors to those by x."""
        for transpose, slope in zip(self._transposes, slopes, strict=True):
            total += transpose @ self.whole(slope, total.shape[1])

    def add_curvature(self, bends: Sequence[Number], entries: np.ndarray) -> None:
        """From the second derivatives by the predictors, to the coefficients that `Factor.of` takes."""
        for one, other, bend, position in self.table.meetings:
            factor = self.coefficients[one] * self.coefficients[other] * (-1 if one == other else -2)
            values = self.whole(bends[bend] * factor)[:, 0]
            if len(position) == 1:
                entries[position] += values.sum()
            else:
                np.add.at(entries, position, values)

    def whole(self, values: Number, columns: int = 1) -> np.ndarray:
        shape = (len(self.rows), columns)
        return np.asarray(values) if np.shape(values) == shape else np.full(shape, values)


@frozen
class Joint:
    """The tables of log p(y, x; θ), and the pattern of its curvature.

    It is the density of a `Problem` whose subjects are the independent groups, and refuses all work by subject.
    """

    tables: list[Table]
    n_priors: int  # the first tables are the density of the effects
    pattern: Pattern
    sums: sparse.csr_array  # (shared sums, effects)
    grouping: np.ndarray  # the variable of each effect
    subject: np.ndarray  # of each element of x
    start: np.ndarray  # x, as a column
    name: str = "numpy"

    @classmethod
    def of(
        cls,
        tables: Sequence[Rows],
        n_priors: int,
        sums: sparse.csr_array,
        grouping: np.ndarray,
        subject: np.ndarray,
        start: np.ndarray,
    ) -> "Joint":
        """A slot's index counts the effects and then the sums, and is -1 for none. The arrays are of the effects."""
        n_sums, n_effects = sums.shape
        kept = np.arange(n_effects + n_sums) >= n_effects
        kept[sums.indices] = True
        ordering = order(_links(tables, len(kept)), np.append(grouping, np.zeros(n_sums, int)), kept)
        pattern = Pattern.of(ordering, sums)
        stands = np.argsort(pattern.place)
        subjects = np.concatenate([subject, subject[sums.indices[sums.indptr[:-1]]], [0]])[stands]
        x = np.concatenate([start, sums @ start, [0]])[stands, None]
        return cls([_placed(rows, pattern) for rows in tables], n_priors, pattern, sums, grouping, subjects, x)

    def __call__(self, kernel: str, theta: np.ndarray, phi: np.ndarray, subjects: np.ndarray) -> NoReturn:
        raise ModelError(
            "This needs independent subjects with up to 50 random effects each. The effects of this model are crossed, "
            "tied across groups or widely nested. To sample them, use pm.sample."
        )

    @property
    def gaussian(self) -> bool:
        return all(table.rows.gaussian for table in self.tables)

    @property
    def n_rows(self) -> int:
        return sum(len(table.rows) for table in self.tables)

    @property
    def n_subjects(self) -> int:
        return int(self.subject.max()) + 1

    def effects(self, x: np.ndarray) -> np.ndarray:
        """In the model's order."""
        return x[self.pattern.place[: self.pattern.n_effects]]

    def prior(self) -> "Joint":
        """Without the data."""
        tables = [table.rows for table in self.tables[: self.n_priors]]
        start = self.effects(self.start)[:, 0]
        return Joint.of(tables, len(tables), self.sums, self.grouping, self.effects(self.subject), start)


def _meeting_slots(rows: Rows) -> Iterator[tuple[int, int, int]]:
    bends = {pair: k for k, pair in enumerate(rows.bends)}
    for one, other in combinations_with_replacement(range(len(rows.slots)), 2):
        pair = rows.slots[one].predictor, rows.slots[other].predictor  # the slots are in their order
        if pair in bends:
            yield one, other, bends[pair]


def _links(tables: Sequence[Rows], size: int) -> sparse.csr_array:
    """Which effects meet in a row."""
    pairs = [
        (rows.slots[a].index, rows.slots[b].index) for rows in tables for a, b, _ in _meeting_slots(rows) if a != b
    ]
    count = sum(max(len(one), len(other)) for one, other in pairs)
    if count > MAX_MEETINGS:
        raise TooLarge(f"the rows hold {count:,} pairs of them, and the limit is {MAX_MEETINGS:,}")
    ends = np.hstack([np.zeros((2, 0), np.int32), *(np.array(np.broadcast_arrays(*pair), np.int32) for pair in pairs)])
    ends = ends[:, (ends >= 0).all(0)]
    links = sparse.csr_array((np.ones(ends.shape[1], bool), (ends[0], ends[1])), (size, size))
    return links + links.T


def _placed(rows: Rows, pattern: Pattern) -> Table:
    places = [pattern.place[slot.index] for slot in rows.slots]
    meetings = [Meeting(a, b, bend, pattern.position(places[a], places[b])) for a, b, bend in _meeting_slots(rows)]
    return Table(rows, places, meetings, pattern.length)

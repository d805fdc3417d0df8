"""The two levels at which the effects are sampled.

Given the shared effects, those of each level of the finest grouping are independent of all others. Such a block is
integrated on its own, so the errors of many blocks do not multiply in one weight. A unit is a block, or the shared
effects of one subject.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pymc_saem._util.frozen import frozen
from pymc_saem.integrate.tied.joint import Joint


@frozen
class Groups:
    """Some items, each in one group."""

    of: np.ndarray
    _adder: sparse.csr_array

    @classmethod
    def by(cls, of: np.ndarray, count: int) -> "Groups":
        return cls(of, sparse.csr_array((np.ones(len(of)), (of, np.arange(len(of)))), (count, len(of))))

    def sum(self, values: np.ndarray) -> np.ndarray:
        """Over the first axis."""
        flat = values.reshape(len(values), -1) if len(values) else np.zeros((0, int(np.prod(values.shape[1:]))))
        return np.asarray(self._adder @ flat).reshape(self._adder.shape[0], *values.shape[1:])


@frozen
class Units:
    n_inner: int  # the effects of the blocks, which are the first in x
    n_blocks: int  # which are the first units
    effects: Groups  # in units
    rows: list[Groups]  # of each table, in units
    units: Groups  # in subjects
    elements: Groups  # of x, in subjects
    subject_rows: list[Groups]

    @classmethod
    def of(cls, joint: Joint) -> "Units":
        block = _blocks(joint)
        n_blocks = int(block.max(initial=-1)) + 1
        count = n_blocks + joint.n_subjects
        unit = np.concatenate([block, n_blocks + joint.subject[len(block) :]])
        rows = []
        for table in joint.tables:
            first = _first_places(table.places, len(table.rows), joint.pattern.length)
            rows.append(Groups.by(np.where(first < len(block), unit[first], n_blocks + table.rows.subject), count))
        subject = np.arange(count) - n_blocks
        subject[block] = joint.subject[: len(block)]
        return cls(
            n_inner=len(block),
            n_blocks=n_blocks,
            effects=Groups.by(unit[: joint.pattern.n_effects], count),
            rows=rows,
            units=Groups.by(subject, joint.n_subjects),
            elements=Groups.by(joint.subject, joint.n_subjects),
            subject_rows=[Groups.by(table.rows.subject, joint.n_subjects) for table in joint.tables],
        )

    @property
    def sizes(self) -> np.ndarray:
        """Of the blocks."""
        return np.bincount(self.effects.of[: self.n_inner])


def _first_places(places: list[np.ndarray], n_rows: int, length: int) -> np.ndarray:
    first = np.full(n_rows, length - 1)
    for place in places:
        np.minimum(first, place, out=first)
    return first


def _blocks(joint: Joint) -> np.ndarray:
    """The block of each effect in the first stages. A stage that would join two blocks is of a coarser grouping."""
    pattern = joint.pattern
    pairs = [np.array(np.divmod(pattern.keys, pattern.length))]
    for table in joint.tables:
        first = _first_places(table.places, len(table.rows), pattern.length)
        pairs += [np.array(np.broadcast_arrays(first, place)) for place in table.places]
    low, high = np.hstack(pairs)
    block = np.zeros(0, int)
    for stage in pattern.stages:
        size = stage.effects.stop
        inside = high < size
        links = sparse.csr_array((np.ones(inside.sum(), bool), (low[inside], high[inside])), (size, size))
        count, labels = connected_components(links, directed=False)
        if len(block) and count != block.max() + 1:
            break
        block = labels
    return block

"""Where each entry of the joint curvature is kept, and which entries each stage of the elimination combines."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy import sparse

from pymc_saem._util.frozen import frozen
from pymc_saem.integrate.tied.ordering import MAX_PRODUCTS, Ordering, TooLarge

_DENSE_SPEED = 80  # products that BLAS makes in the time of one that is gathered by index
_MAX_DENSE = 100_000_000  # values in one stage's links to the core, as a full matrix


@frozen
class Stage:
    """Effects whose block of the curvature is diagonal, and their links to later ones."""

    effects: slice  # in x, and of their diagonal among the entries
    entries: slice  # of the links
    offsets: np.ndarray  # where each effect's links begin
    row: np.ndarray  # of each link: its effect, counted from the stage's first
    column: np.ndarray  # and the later one, in x
    # The pairs of links of one effect: where each link's pairs begin, the second link, and the entry of the two.
    pair_offsets: np.ndarray
    partner: np.ndarray
    target: np.ndarray
    dense: np.ndarray | None  # the links to the core, if the pairs of those are left to BLAS


@frozen
class Pattern:
    """The entries are one vector: the diagonal of the stages, their links, the core's square, and one that is unused.

    Only the lower triangle of the core is used.
    """

    place: np.ndarray  # in x, of each effect, of each shared sum, and of the zero
    n_effects: int
    n_staged: int
    keys: np.ndarray  # of the links, ascending
    expansion: sparse.csr_array | None  # from the core's effects to those and the shared sums, if there are any sums
    stages: tuple[Stage, ...] = ()

    @classmethod
    def of(cls, ordering: Ordering, sums: sparse.csr_array) -> "Pattern":
        """``sums`` is (shared sums, effects), and its effects are all in the core."""
        n_sums, n_effects = sums.shape
        length = n_effects + n_sums + 1
        place = np.argsort(np.concatenate([*ordering.stages, ordering.core, [length - 1]]))
        moved = [
            sparse.csr_array((x.data, place[x.indices], x.indptr), (x.shape[0], length)) for x in ordering.neighbours
        ]
        links = sparse.vstack([sparse.csr_array((0, length), dtype=bool), *moved], "csr").sorted_indices()
        n_staged = links.shape[0]
        keys = np.repeat(np.arange(n_staged), np.diff(links.indptr)) * length + links.indices
        own = ordering.core[ordering.core < n_effects]
        expansion = sparse.vstack([sparse.eye_array(len(own)), sums[:, own]], "csr") if n_sums else None
        pattern = cls(place, n_effects, n_staged, keys, expansion)
        ends = np.cumsum([0, *map(len, ordering.stages)]).tolist()
        return replace(pattern, stages=tuple(pattern._stage(links, slice(*pair)) for pair in pairwise(ends)))

    @property
    def length(self) -> int:
        """Of x."""
        return len(self.place)

    @property
    def width(self) -> int:
        """Of the core, with the shared sums."""
        return self.length - 1 - self.n_staged

    @property
    def size(self) -> int:
        """The number of entries."""
        return self.n_staged + len(self.keys) + self.width**2 + 1

    def core(self, entries: np.ndarray) -> np.ndarray:
        """A view."""
        return entries[self.n_staged + len(self.keys) : -1].reshape(self.width, self.width)

    def position(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        """Of the entries that join these places in x."""
        low = np.minimum(one, other).astype(np.int64, copy=False)
        high = np.maximum(one, other).astype(np.int64, copy=False)
        position = high * self.width
        position += low
        position += len(self.keys) - self.n_staged * self.width
        staged = np.flatnonzero(low < self.n_staged)
        first = low[staged]
        link = self.n_staged + np.searchsorted(self.keys, first * self.length + high[staged])
        position[staged] = np.where(first == high[staged], first, link)
        position[high == self.length - 1] = self.size - 1
        return position

    def _stage(self, links: sparse.csr_array, effects: slice) -> Stage:
        first = links.indptr[effects.start]
        offsets = links.indptr[effects.start : effects.stop + 1] - first
        degree = np.diff(offsets).astype(np.int64)
        row = np.repeat(np.arange(len(degree)), degree)
        column = links.indices[first : first + len(row)]

        in_core = column >= self.n_staged
        core_degree = np.bincount(row[in_core], minlength=len(degree))
        core_pairs = core_degree @ core_degree
        dense = len(degree) * self.width**2 < _DENSE_SPEED * core_pairs or core_pairs > MAX_PRODUCTS
        counts = degree[row] - dense * in_core * core_degree[row]  # an effect's links to the core are its last
        if counts.sum() > MAX_PRODUCTS or dense * len(degree) * self.width > _MAX_DENSE:
            raise TooLarge(
                f"the {len(degree):,} levels of one grouping meet {degree @ degree:,} pairs of other effects, "
                f"and the limit is {MAX_PRODUCTS:,}"
            )

        pair_offsets = np.concatenate([[0], np.cumsum(counts)]).astype(np.int32)
        partner = np.repeat(offsets[row] - pair_offsets[:-1], counts).astype(np.intp)
        partner += np.arange(len(partner))
        target = self.position(np.repeat(column, counts), column[partner]).astype(np.int32)
        entries = slice(self.n_staged + first, self.n_staged + first + len(row))
        to_core = np.flatnonzero(in_core) if dense else None
        return Stage(effects, entries, offsets, row, column, pair_offsets, partner, target, to_core)

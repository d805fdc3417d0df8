"""The order in which effects are eliminated: in stages, each of effects that no row or earlier stage ties together."""

import numpy as np
from scipy import sparse

from pymc_saem._util.frozen import frozen
from pymc_saem.errors import ModelError

MAX_CORE = 5000  # effects in the dense block: one factorisation and its inverse then take some seconds
MAX_PRODUCTS = 60_000_000  # that are listed, at about 24 bytes each
_LEAST_SHARE = 1 / 64  # of the effects that are left: a smaller stage is not worth having. A vector of 50 gives 1/50
_PRODUCTS_AT_ONCE = 20_000_000


class TooLarge(ModelError):
    """The message is a clause that says what is beyond its limit."""


@frozen
class Ordering:
    stages: list[np.ndarray]  # the effects of each
    neighbours: list[sparse.csr_array]  # (effects of the stage, all): what each is tied to when its turn comes
    core: np.ndarray  # the rest, in their own order


def order(links: sparse.csr_array, grouping: np.ndarray, kept: np.ndarray) -> Ordering:
    """``links`` is symmetric. ``grouping`` numbers each effect's variable, and what is ``kept`` goes in the core."""
    left = np.ones(len(grouping), bool)
    stages = []
    neighbours = []
    while True:
        links = _among(links, left)
        chosen = _next_stage(links, grouping, left & ~kept)
        if len(chosen) < max(2, _LEAST_SHARE * left.sum()):
            break
        stages.append(chosen)
        neighbours.append(links[chosen])
        left[chosen] = False
        links = _filled(links, neighbours[-1])
    if left.sum() > MAX_CORE:
        raise TooLarge(f"beside the largest grouping, {left.sum():,} are tied together, and the limit is {MAX_CORE:,}")
    return Ordering(stages, neighbours, np.flatnonzero(left))


def _among(links: sparse.csr_array, left: np.ndarray) -> sparse.csr_array:
    """The links between two different effects that are both left."""
    row = np.repeat(np.arange(len(left)), np.diff(links.indptr))
    keep = left[row] & left[links.indices] & (row != links.indices)
    offsets = np.concatenate([[0], np.cumsum(keep)])[links.indptr]
    return sparse.csr_array((np.ones(offsets[-1], bool), links.indices[keep], offsets), links.shape)


def _next_stage(links: sparse.csr_array, grouping: np.ndarray, eligible: np.ndarray) -> np.ndarray:
    """The effects that come before all their neighbours. The grouping with the fewest links an effect comes first."""
    degree = np.diff(links.indptr)
    usual = np.bincount(grouping, degree * eligible) / np.maximum(np.bincount(grouping, eligible), 1)
    shuffled = np.random.default_rng(0).permutation(len(degree))  # in its own order, a chain would lose only its ends
    turn = np.empty(len(degree), int)
    turn[np.lexsort([shuffled, degree, usual[grouping], ~eligible])] = np.arange(len(degree))
    first_neighbour = np.full(len(degree), len(degree))
    linked = degree > 0
    first_neighbour[linked] = np.minimum.reduceat(turn[links.indices], links.indptr[:-1][linked])
    return np.flatnonzero(eligible & (turn < first_neighbour))


def _filled(links: sparse.csr_array, neighbours: sparse.csr_array) -> sparse.csr_array:
    """Eliminating an effect ties its neighbours to each other."""
    batch = np.cumsum(np.diff(neighbours.indptr).astype(float) ** 2) // _PRODUCTS_AT_ONCE
    for rows in np.split(np.arange(len(batch)), np.flatnonzero(np.diff(batch)) + 1):
        some = neighbours[rows]
        links = links + some.T.tocsr() @ some
        if links.nnz > MAX_PRODUCTS:
            raise TooLarge(f"beside the largest grouping, over {MAX_CORE:,} are tied together, which is the limit")
    return links

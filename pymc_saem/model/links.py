"""Follows some elements forward through a tape, to learn what depends on each and which of them meet."""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from pymc_saem._util.frozen import frozen
from pymc_saem.compiler.graph import PHI, THETA
from pymc_saem.model.tape import Block, Tape, as_index


@frozen
class Links:
    """The elements that were followed are the sources, numbered from zero."""

    source: np.ndarray  # for each element of the tape, one source that it depends on, or -1
    pairs: np.ndarray  # (2, pairs) of sources that meet in a live element

    def components(self, n_sources: int) -> np.ndarray:
        """The smallest source that each is linked to, by hooking and pointer jumping."""
        label = np.arange(n_sources)
        pairs = self.pairs
        while pairs.size:
            np.minimum.at(label, pairs.max(0), pairs.min(0))
            while not np.array_equal(label[label], label):
                label = label[label]
            pairs = label[pairs]
            pairs = pairs[:, pairs[0] != pairs[1]]
        return label


def follow_effects(tape: Tape, blocks: Sequence[Block], live: np.ndarray) -> Links:
    """The sources are the elements of the random effects."""
    source = np.full(tape.size, -1, np.int32)
    pairs = []
    for block in blocks:
        if block.op == "phi":
            source[_span(block)] = block.detail + np.arange(block.size)
        elif block.depends & PHI:
            pairs += _pass_on(block, [source[as_index(arg)] for arg in block.args], source, live)
    return Links(source, _joined(pairs))


def follow_parameters(tape: Tape, blocks: Sequence[Block], live: np.ndarray, ids: np.ndarray) -> Links | None:
    """The sources are some population values. None if they pass through an op whose structure cannot be read."""
    source = np.full(tape.size, -1, np.int32)
    source[ids] = np.arange(len(ids))
    own = {block for block, _ in tape.sources(ids)}
    pairs = []
    for block in blocks:
        if block in own or not block.depends & THETA:
            continue
        inputs = [source[as_index(arg)] for arg in block.args]
        if all(x.max(initial=-1) < 0 for x in inputs):
            continue
        if block.op == "opaque":
            return None
        if block.op == "mul":  # a zero of a design matrix passes nothing on
            nonzero = np.all([tape.known(arg) != 0 for arg in block.args], axis=0)
            inputs = [np.where(nonzero, x, -1) for x in inputs]
        pairs += _pass_on(block, inputs, source, live)
    return Links(source, _joined(pairs))


def _pass_on(block: Block, inputs: list[np.ndarray], source: np.ndarray, live: np.ndarray) -> list[np.ndarray]:
    """Fill in the block's part of ``source`` from the sources of its inputs. Returns the pairs that meet in it."""
    span = _span(block)
    used = live[span]
    if block.op == "sum":
        counts = np.diff(block.detail)
        source[span][counts > 0] = np.maximum.reduceat(inputs[0], block.detail[:-1][counts > 0])
        return _meetings(np.repeat(source[span], counts), inputs, np.repeat(used, counts))
    highest = reduce(np.maximum, inputs)
    if block.op == "series":
        series = block.detail.row_series
        rows = block.detail.result_rows
        by_row = np.maximum.reduceat(highest, block.detail.offsets[:-1])[series]
        source[span] = by_row[rows]
        return _meetings(by_row, inputs, np.isin(series, series[rows[used]]))
    source[span] = highest
    return _meetings(highest, inputs, used) if len(inputs) > 1 else []


def _meetings(kept: np.ndarray, inputs: list[np.ndarray], used: np.ndarray) -> list[np.ndarray]:
    """The source that was kept at each place, paired with each other one there. Runs of one pair are cut to one."""
    found = []
    for other in inputs:
        meet = np.flatnonzero((other != kept) & (other >= 0) & used)
        if len(meet):
            pairs = np.stack([kept[meet], other[meet]])
            is_new = np.concatenate([[True], (pairs[:, 1:] != pairs[:, :-1]).any(0)])
            found.append(pairs[:, is_new])
    return found


def _joined(pairs: list[np.ndarray]) -> np.ndarray:
    return np.concatenate([np.zeros((2, 0), int), *pairs], axis=1)


def _span(block: Block) -> slice:
    return slice(block.start, block.start + block.size)

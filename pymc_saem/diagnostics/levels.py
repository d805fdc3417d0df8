"""The groupings of crossed, tied or widely nested effects, and the one whose levels the diagnostics call subjects."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_saem.compiler.graph import PHI
from pymc_saem.model.coords import label_array
from pymc_saem.model.reading import Reading
from pymc_saem.model.subjects import live_blocks
from pymc_saem.model.tape import Block, Tape
from pymc_saem.model.variables import Parameter

_NONE = -1  # the level of a row that has none
_LEAST_ROWS = 2  # for each subject, on average: an effect for each row is noise, and groups nothing


@dataclass(frozen=True, eq=False)
class Grouping:
    """An axis of a random effect, along which no row uses more than one place."""

    effect: Parameter
    axis: int
    level: np.ndarray  # of each element of the likelihood's terms, end to end

    @property
    def count(self) -> int:
        return int(self.effect.natural.shape[self.axis])

    def is_like(self, other: "Grouping") -> bool:
        """Whether the two have the same levels, as an intercept and a slope do."""
        both = (self.level != _NONE) & (other.level != _NONE)
        return self.count == other.count and both.any() and np.array_equal(self.level[both], other.level[both])

    def within(self, other: "Grouping") -> np.ndarray | None:
        """For each level, the other's that holds all its rows, or -1 if it has no rows. None if it is not nested."""
        used = self.level != _NONE
        outer = np.full(self.count, _NONE)
        outer[self.level[used]] = other.level[used]
        return outer if np.array_equal(outer[self.level[used]], other.level[used]) else None


def find_groupings(reading: Reading) -> dict[str, Grouping]:
    """The longest of each effect that has one."""
    terms = [term for term, _ in reading.terms]
    blocks, _ = live_blocks(reading.tape, terms)
    rows = np.concatenate([term.ids for term in terms])
    found = {}
    for effect in reading.effects:
        for axis in _axes(effect):
            least, most = _levels_used(reading.tape, blocks, effect, axis)
            if (most[rows] != _NONE).any() and (most[rows] <= least[rows]).all():
                found[effect.name] = Grouping(effect, axis, most[rows])
                break
    return found


def main_grouping(reading: Reading, groupings: Sequence[Grouping]) -> Grouping | None:
    """The one with the most levels, of those in which every row with a random effect has a level."""
    if not groupings:
        return None
    random = [np.full(len(term.ids), bool(reading.tape.depends(term.ids) & PHI)) for term, _ in reading.terms]
    needed = np.concatenate(random)
    complete = [x for x in groupings if (x.level[needed] != _NONE).all()]
    return max(complete, key=lambda x: (_LEAST_ROWS * x.count <= reading.n_observations, x.count), default=None)


def with_subjects(reading: Reading, grouping: Grouping) -> Reading:
    """A reading whose rows belong to these levels. It serves to label and to sort them, and not to integrate."""
    ends = np.cumsum([len(term.ids) for term, _ in reading.terms])
    owners = np.split(np.maximum(grouping.level, 0), ends[:-1])
    dim = grouping.effect.dims[grouping.axis]
    labels = reading.model.coords.get(dim)
    other = copy.copy(reading)
    other.terms = [(term, owner) for (term, _), owner in zip(reading.terms, owners, strict=True)]
    other.subjects = replace(reading.subjects, count=grouping.count)
    other.subject_axis = (dim or "subject", np.arange(grouping.count) if labels is None else label_array(labels))
    return other


def _axes(effect: Parameter) -> Iterator[int]:
    """From the longest."""
    shape = effect.natural.shape
    return (axis for axis in np.argsort(shape, kind="stable")[::-1].tolist() if shape[axis] > 1)


def _levels_used(tape: Tape, blocks: Sequence[Block], effect: Parameter, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest place along an axis of an effect that each element of the tape depends on."""
    shape = effect.natural.shape
    own = np.full(tape.size, _NONE, np.int32)
    own[effect.natural.ids] = np.indices(shape)[axis]
    if not effect.rv.owner.op.ndim_supp:  # a density may skip an elementwise transform, as in log(exp(x))
        own[effect.unconstrained.ids] = np.indices(shape)[axis]
    least = np.where(own == _NONE, shape[axis], own)
    most = own.copy()
    for block in (block for block in blocks if block.args and block.depends & PHI):
        span = slice(block.start, block.start + block.size)
        derived = own[span] == _NONE
        least[span][derived] = _reduced(np.minimum, block, least, shape[axis])[derived]
        most[span][derived] = _reduced(np.maximum, block, most, _NONE)[derived]
    return least, most


def _reduced(extreme: np.ufunc, block: Block, values: np.ndarray, neutral: int) -> np.ndarray:
    """Over the arguments of each element of a block."""
    if block.op == "sum":
        found = np.full(block.size, neutral, values.dtype)
        extreme.at(found, np.repeat(np.arange(block.size), np.diff(block.detail)), values[block.args[0]])
        return found
    if block.op in ("opaque", "series"):
        return np.full(block.size, extreme.reduce(values[np.concatenate(block.args)], initial=neutral))
    return np.asarray(extreme.reduce([values[arg] for arg in block.args]))

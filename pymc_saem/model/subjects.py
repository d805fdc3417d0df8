"""Finds the subjects: the groups of random-effect elements that no term of the density ties together."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from pymc_saem.compiler.functions import FUNCTIONS
from pymc_saem.compiler.graph import PHI
from pymc_saem.errors import ModelError
from pymc_saem.model.densities import Term
from pymc_saem.model.evaluation import Evaluation
from pymc_saem.model.tape import RANDOM, Block, Symbolic, Tape, as_index
from pymc_saem.model.variables import Parameter

MAX_EFFECTS = 50  # for one subject


@dataclass(frozen=True)
class Subjects:
    """Where each element of the random effects, in the order of the variables, stands in φ."""

    count: int
    n_effects: int  # the length of φ; a subject with fewer elements is padded with standard normal ones
    subject: np.ndarray
    slot: np.ndarray
    axis: tuple[str, int] | None  # a variable and its axis that runs over the subjects, in their order

    def arrange(self, elements: np.ndarray) -> np.ndarray:
        """(elements, ...) as (subjects, effects, ...), with zeros for padding."""
        phi = np.zeros((self.count, self.n_effects, *elements.shape[1:]))
        phi[self.subject, self.slot] = elements
        return phi

    def elements(self, phi: np.ndarray) -> np.ndarray:
        """The inverse of `arrange`."""
        flat = phi.reshape(self.count * self.n_effects, *phi.shape[2:])
        return flat.take(self.subject * self.n_effects + self.slot, axis=0)


def live_blocks(tape: Tape, terms: Sequence[Term]) -> tuple[list[Block], np.ndarray]:
    """The blocks that the terms use, in order, and a mask of the elements used."""
    live = np.zeros(tape.size, bool)
    for term in terms:
        live[term.ids] = True
    blocks = []
    for block in reversed(tape.blocks):
        used = live[block.start : block.start + block.size]
        if not used.any():
            continue
        blocks.append(block)
        if block.op == "sum":
            used = np.repeat(used, np.diff(block.detail))
        elif block.op == "series":
            used = np.isin(block.detail.row_series, block.detail.row_series[block.detail.result_rows[used]])
        everything = block.op == "opaque" or used.all()
        for arg in block.args:
            live[as_index(arg if everything else arg[used])] = True
        if block.op == "random":
            names = ", ".join(sorted({term.name for term in terms if tape.depends(term.ids) & RANDOM}))
            raise ModelError(
                f"The density of {names} depends on a draw from a distribution that is not a variable of the model. "
                "Replace the .dist() call or the random generator by a named variable."
            )
    return blocks[::-1], live


def find_subjects(
    tape: Tape, effects: Sequence[Parameter], terms: Sequence[Term], blocks: list[Block], live: np.ndarray
) -> tuple[Subjects, list[np.ndarray]]:
    """The subjects, and the subject of each element of each term."""
    n_elements = sum(effect.size for effect in effects)
    if any(block.op == "opaque" and block.depends & PHI for block in blocks):
        component = _along_longest_axis(effects)
        owners = _probe(tape, terms, component)
    else:
        owner, links = _follow(tape, blocks, live)
        component = _components(n_elements, links)
        owners = [np.where(owner[term.ids] < 0, -1, component[owner[term.ids]]) for term in terms]
    subject_of, axis = _number(component, effects)
    subject = subject_of[component]
    count, slot, width = int(subject.max()) + 1, np.empty(n_elements, int), 0
    sizes = {}
    for effect in effects:
        rank = ranks(subject[effect.span])
        slot[effect.span] = width + rank
        sizes[effect.name] = int(rank.max(initial=-1)) + 1
        width += sizes[effect.name]
    # A model built on one new subject has nothing to separate.
    if width > MAX_EFFECTS or any(effect.shape and 1 not in effect.shape for effect in effects):
        _refuse_if_tied(count, width, sizes)
    rows = [_fill(np.where(owner < 0, -1, subject_of[owner]), count) for owner in owners]
    return Subjects(count, width, subject, slot, axis), rows


def subject_of(tape: Tape, subjects: Subjects, ids: np.ndarray) -> np.ndarray:
    """Each element's subject, or -1 throughout if some element depends on several, or on them in an unreadable way."""
    block = tape.source(ids)
    while block and len(block.args) == 1 and block.op in FUNCTIONS:
        ids = block.args[0][ids - block.start]
        block = tape.source(ids)
    if block and block.op == "phi":
        return subjects.subject[block.detail + ids - block.start]
    blocks, live = live_blocks(tape, [Term("", ids.ravel(), ids.ravel())])
    if not any(block.op == "opaque" and block.depends & PHI for block in blocks):
        owner, links = _follow(tape, blocks, live)
        if all(np.array_equal(*subjects.subject[pairs]) for pairs in links):
            return subjects.subject[np.maximum(owner[ids], 0)]
    return np.full(ids.shape, -1)


def ranks(groups: np.ndarray) -> np.ndarray:
    """How many earlier elements are in each one's group."""
    order = np.argsort(groups, kind="stable")
    counts = np.bincount(groups)
    rank = np.empty(len(groups), int)
    rank[order] = np.arange(len(groups)) - np.repeat(np.cumsum(counts) - counts, counts)
    return rank


def _follow(tape: Tape, blocks: list[Block], live: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
    """For each element, one random-effect element that it depends on, or -1; and the pairs of those that meet."""
    owner, links = np.full(tape.size, -1, np.int32), []
    for block in blocks:
        span = slice(block.start, block.start + block.size)
        if block.op == "phi":
            owner[span] = block.detail + np.arange(block.size)
        elif block.depends & PHI:
            used, inputs = live[span], [owner[as_index(arg)] for arg in block.args]
            if block.op == "sum":
                counts = np.diff(block.detail)
                owner[span][counts > 0] = np.maximum.reduceat(inputs[0], block.detail[:-1][counts > 0])
                own, used = np.repeat(owner[span], counts), np.repeat(used, counts)
            elif block.op == "series":
                series, rows = block.detail.row_series, block.detail.result_rows
                own = np.maximum.reduceat(reduce(np.maximum, inputs), block.detail.offsets[:-1])[series]
                owner[span], used = own[rows], np.isin(series, series[rows[used]])
            else:
                own = owner[span] = reduce(np.maximum, inputs)
            for other in inputs if block.op in ("sum", "series") or len(inputs) > 1 else ():
                meet = np.flatnonzero((other != own) & (other >= 0) & used)
                if len(meet):
                    pairs = np.stack([own[meet], other[meet]])
                    links.append(pairs[:, np.concatenate([[True], (pairs[:, 1:] != pairs[:, :-1]).any(0)])])
    return owner, links


def _components(n: int, links: list[np.ndarray]) -> np.ndarray:
    """The smallest element that each is linked to, by hooking and pointer jumping."""
    label = np.arange(n)
    pairs = np.concatenate(links, axis=1) if links else np.zeros((2, 0), int)
    while pairs.size:
        np.minimum.at(label, pairs.max(0), pairs.min(0))
        while not np.array_equal(jumped := label[label], label):
            label = jumped
        pairs = label[pairs]
        pairs = pairs[:, pairs[0] != pairs[1]]
    return label


def _axis_index(effect: Parameter, axis: int) -> np.ndarray:
    shape = [n if k == axis else 1 for k, n in enumerate(effect.shape)]
    return np.broadcast_to(np.arange(effect.shape[axis]).reshape(shape), effect.shape).reshape(-1)


def _number(component: np.ndarray, effects: Sequence[Parameter]) -> tuple[np.ndarray, tuple[str, int] | None]:
    """Each component's subject. Components at one place on the subjects' axis, such as two endpoints', are joined."""
    candidates = []
    for effect in effects:
        for axis in sorted(range(len(effect.shape)), key=lambda axis: -effect.shape[axis]):
            index, place = _axis_index(effect, axis), np.full(len(component), -1)
            place[component[effect.span]] = index
            if effect.shape[axis] > 1 and np.array_equal(place[component[effect.span]], index):
                candidates.append((effect, axis, place))
                break
    subject, found = np.full(len(component), -1), None
    if candidates:
        first, axis, subject = max(candidates, key=lambda candidate: candidate[0].shape[candidate[1]])
        found = first.name, axis
        for effect, other, place in candidates:
            if effect.shape[other] == first.shape[axis] and effect.dims[other] == first.dims[axis]:
                subject = np.where(subject < 0, place, subject)
    rest = np.flatnonzero((subject < 0) & (component == np.arange(len(component))))
    count = subject.max() + 1
    # A few unused elements, such as occasions with no rows, are spread over the subjects.
    lone = np.bincount(component)[rest] == 1 if found else np.zeros(len(rest), bool)
    subject[rest[lone]] = np.arange(lone.sum()) % max(count, 1)
    subject[rest[~lone]] = count + np.arange((~lone).sum())
    return subject, found if lone.all() else None


def _refuse_if_tied(count: int, width: int, sizes: dict[str, int]) -> None:
    if count > 1 and width <= MAX_EFFECTS:
        return
    listed = ", ".join(f"{name} ({size})" for name, size in sizes.items())
    if count > 1:
        raise ModelError(
            f"One subject has {width} random effects, and the limit is {MAX_EFFECTS}: {listed}. Are they crossed, "
            "or nested in large groups? Make the outer level a population parameter, or use pm.sample."
        )
    raise ModelError(
        f"The random effects do not separate into independent subjects: the likelihood ties together the elements of "
        f"{listed}. Crossed effects, and effects that are centred or correlated across subjects, cannot be fitted. "
        "Keep one grouping with random_effects=[...], which makes the others population parameters, or use pm.sample. "
        "If one multivariate law spans independent subjects, give each its own, with shape=(subjects, effects)."
    )


def _fill(subject: np.ndarray, count: int) -> np.ndarray:
    """A row with no random effect counts with the nearest row before it that has one."""
    known = subject >= 0
    if known.all():
        return subject
    if not known.any():
        return np.arange(len(subject)) * count // len(subject)
    return subject[np.maximum.accumulate(np.where(known, np.arange(len(subject)), known.argmax()))]


def _along_longest_axis(effects: Sequence[Parameter]) -> np.ndarray:
    """Behind an opaque op the links cannot be read. Take each variable's longest axis for the subjects'."""
    index = np.concatenate([_axis_index(effect, int(np.argmax(effect.shape))) for effect in effects])
    return np.unique(index, return_index=True)[1][index]


def _probe(tape: Tape, terms: Sequence[Term], component: np.ndarray) -> list[np.ndarray]:
    """Each row's component, by moving the subjects whose number has one bit set, and then all the others."""
    labels, number = np.unique(component, return_inverse=True)
    bits = np.arange(max(1, int(len(labels) - 1).bit_length()))
    moved = (number[:, None] >> bits) & 1
    rng = np.random.default_rng(0)
    base = tape.start("phi")[:, None] + 0.01 * rng.normal(size=(len(number), 1))
    effects = base + 0.03 * rng.normal(size=base.shape) * np.hstack([moved, 1 - moved, 0 * base])
    owners = []
    values = Evaluation(tape, [Symbolic(term.ids) for term in terms])(tape.start("theta")[:, None], effects)
    for term, value in zip(terms, values, strict=True):
        changed = ~np.isclose(value[:, :-1], value[:, -1:], rtol=1e-13, atol=0, equal_nan=True)
        ones, zeros = changed[:, : len(bits)], changed[:, len(bits) :]
        if np.any(ones & zeros):
            raise ModelError(
                f"Element {term.rows[(ones & zeros).any(1).argmax()]} of {term.name} depends on several subjects, "
                "through an op whose structure cannot be read. Give every random effect the subjects as its longest "
                "axis, and keep each subject's rows independent of the others'."
            )
        owners.append(np.where(changed.any(1), labels[np.minimum(ones @ (1 << bits), len(labels) - 1)], -1))
    return owners

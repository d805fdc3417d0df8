"""Finds the subjects: the groups of random-effect elements that no term of the density ties together."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import count, islice

import numpy as np

from pymc_saem._util.frozen import frozen
from pymc_saem.compiler.functions import FUNCTIONS
from pymc_saem.compiler.graph import PHI
from pymc_saem.errors import ModelError, listed
from pymc_saem.model.densities import Term
from pymc_saem.model.evaluation import Evaluation
from pymc_saem.model.links import follow_effects
from pymc_saem.model.tape import RANDOM, Block, Symbolic, Tape, as_index
from pymc_saem.model.variables import Parameter

MAX_EFFECTS = 50  # for one subject: importance sampling fails in many more dimensions

# For probing an opaque op. The steps are small so that the density stays finite.
_OFF_START = 0.01  # at the start itself, zeros and equal values hide dependence
_PROBE_STEP = 0.03
_ROUNDING = 1e-13  # a relative change up to this is no dependence


@frozen
class Subjects:
    """Where each element of the random effects, in the order of the variables, stands in φ."""

    count: int
    n_effects: int  # the length of φ; a subject with fewer elements is padded with standard normal ones
    subject: np.ndarray
    slot: np.ndarray
    axis: tuple[str, int] | None  # a variable and its axis that runs over the first subjects (usually all), in order
    tied: bool = False  # the effects are crossed, tied or widely nested, and a subject is a large group, or all of them

    def arrange(self, elements: np.ndarray) -> np.ndarray:
        """(elements, ...) as (subjects, effects, ...), with zeros for padding."""
        phi = np.zeros((self.count, self.n_effects, *elements.shape[1:]))
        phi[self.subject, self.slot] = elements
        return phi

    def elements(self, phi: np.ndarray) -> np.ndarray:
        """The inverse of `arrange`."""
        flat = phi.reshape(self.count * self.n_effects, *phi.shape[2:])
        return flat.take(self.subject * self.n_effects + self.slot, axis=0)


@frozen
class _Axis:
    """An axis of a random effect along which no two places are linked."""

    effect: Parameter
    axis: int
    place: np.ndarray  # of each component along it, or -1

    @property
    def length(self) -> int:
        return self.effect.shape[self.axis]

    @property
    def dim(self) -> str | None:
        return self.effect.dims[self.axis]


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
        if block.op == "random":
            names = ", ".join(sorted({term.name for term in terms if tape.depends(term.ids) & RANDOM}))
            raise ModelError(
                f"The density of {names} depends on a draw from a distribution that is not a variable of the model. "
                "Replace the .dist() call or the random generator by a named variable."
            )
        blocks.append(block)
        if block.op == "sum":
            used = np.repeat(used, np.diff(block.detail))
        elif block.op == "series":
            used = np.isin(block.detail.row_series, block.detail.row_series[block.detail.result_rows[used]])
        everything = block.op == "opaque" or used.all()
        for arg in block.args:
            live[as_index(arg if everything else arg[used])] = True
    return blocks[::-1], live


def find_subjects(
    tape: Tape, effects: Sequence[Parameter], terms: Sequence[Term], blocks: list[Block], live: np.ndarray
) -> tuple[Subjects, list[np.ndarray]]:
    """The subjects, and the subject of each element of each term."""
    if _hides_links(blocks):
        component = _along_longest_axis(effects)
        row_components = _probe(tape, terms, component)
    else:
        links = follow_effects(tape, blocks, live)
        component = links.components(sum(effect.size for effect in effects))
        row_components = [_looked_up(component, links.source[term.ids]) for term in terms]
    subject_of_component, axis = _number(component, effects)
    subject = subject_of_component[component]
    slot = _slots(subject, effects)
    sizes = int(subject.max()) + 1, int(slot.max()) + 1
    subjects = Subjects(*sizes, subject, slot, axis, _are_tied(*sizes, effects))
    return subjects, [_fill(_looked_up(subject_of_component, rows), subjects.count) for rows in row_components]


def subject_of(tape: Tape, subjects: Subjects, ids: np.ndarray) -> np.ndarray:
    """Each element's subject, or -1 throughout if some element depends on several, or on them in an unreadable way."""
    block = tape.source(ids)
    while block and len(block.args) == 1 and block.op in FUNCTIONS:
        ids = block.args[0][ids - block.start]
        block = tape.source(ids)
    if block and block.op == "phi":
        return subjects.subject[block.detail + ids - block.start]
    blocks, live = live_blocks(tape, [Term("", ids.ravel(), ids.ravel())])
    if not _hides_links(blocks):
        links = follow_effects(tape, blocks, live)
        if np.array_equal(*subjects.subject[links.pairs]):
            return subjects.subject[np.maximum(links.source[ids], 0)]
    return np.full(ids.shape, -1)


def ranks(groups: np.ndarray) -> np.ndarray:
    """How many earlier elements are in each one's group."""
    order = np.argsort(groups, kind="stable")
    counts = np.bincount(groups)
    rank = np.empty(len(groups), int)
    rank[order] = np.arange(len(groups)) - np.repeat(np.cumsum(counts) - counts, counts)
    return rank


def is_one_subject(subject: np.ndarray) -> bool:
    return len(subject) > 0 and bool(np.all(subject == subject[0]))


def _hides_links(blocks: Sequence[Block]) -> bool:
    return any(block.op == "opaque" and block.depends & PHI for block in blocks)


def _looked_up(table: np.ndarray, index: np.ndarray) -> np.ndarray:
    """-1 stays -1."""
    return np.where(index < 0, -1, table[index])


def _axis_index(effect: Parameter, axis: int) -> np.ndarray:
    """Each element's place along one axis."""
    shape = [n if k == axis else 1 for k, n in enumerate(effect.shape)]
    return np.broadcast_to(np.arange(effect.shape[axis]).reshape(shape), effect.shape).reshape(-1)


def _separating_axis(effect: Parameter, component: np.ndarray) -> _Axis | None:
    """The effect's longest axis along which no two places are linked."""
    own = component[effect.span]
    for axis in sorted(range(len(effect.shape)), key=lambda axis: -effect.shape[axis]):
        index = _axis_index(effect, axis)
        place = np.full(len(component), -1)
        place[own] = index
        if effect.shape[axis] > 1 and np.array_equal(place[own], index):
            return _Axis(effect, axis, place)
    return None


def _number(component: np.ndarray, effects: Sequence[Parameter]) -> tuple[np.ndarray, tuple[str, int] | None]:
    """Each component's subject, and the subjects' axis."""
    subject = np.full(len(component), -1)
    is_root = component == np.arange(len(component))
    axes = [axis for axis in (_separating_axis(effect, component) for effect in effects) if axis]
    if not axes:
        subject[is_root] = np.arange(is_root.sum())
        return subject, None

    # Components at one place on the subjects' axis, such as two endpoints', are joined.
    main = max(axes, key=lambda axis: axis.length)
    for axis in [main, *axes]:
        if axis.length == main.length and axis.dim == main.dim:
            subject = np.where(subject < 0, axis.place, subject)

    # A scalar variable is a subject of its own. A lone element of a vector, such as an occasion with no rows, is not.
    has_scalar = np.zeros(len(component), bool)
    has_scalar[[component[effect.span.start] for effect in effects if not effect.shape]] = True
    rest = np.flatnonzero((subject < 0) & is_root)
    lone = (np.bincount(component)[rest] == 1) & ~has_scalar[rest]
    subject[rest[lone]] = np.arange(lone.sum()) % main.length
    subject[rest[~lone]] = main.length + np.arange((~lone).sum())
    if not has_scalar[rest[~lone]].all():
        return subject, None
    return subject, (main.effect.name, main.axis)


def _slots(subject: np.ndarray, effects: Sequence[Parameter]) -> np.ndarray:
    """Each element's place in its subject's φ.

    A variable that spans subjects has slots of its own. One that belongs to a single subject takes the first that are
    free there, so that a loop over the subjects gives φ the length that one vector would.
    """
    slot = np.full(len(subject), -1)
    local: dict[int, list[Parameter]] = defaultdict(list)
    for effect in effects:
        owners = subject[effect.span]
        if is_one_subject(owners):
            local[owners[0]].append(effect)
        else:
            slot[effect.span] = slot.max() + 1 + ranks(owners)
    for owner, own in local.items():
        taken = set(slot[subject == owner].tolist())
        free = (k for k in count() if k not in taken)
        for effect in own:
            slot[effect.span] = list(islice(free, effect.size))
    return slot


def _are_tied(count: int, n_effects: int, effects: Sequence[Parameter]) -> bool:
    # A model built on one new subject has nothing to separate.
    separate = count > 1 or all(not effect.shape or 1 in effect.shape for effect in effects)
    return not separate or n_effects > MAX_EFFECTS


def refuse_if_tied(subjects: Subjects, effects: Sequence[Parameter]) -> None:
    """For work that is done one subject at a time."""
    if not subjects.tied:
        return
    sizes = listed([f"{effect.name} ({len(np.unique(subjects.slot[effect.span]))})" for effect in effects])
    if subjects.count > 1:
        raise ModelError(
            f"One subject has {subjects.n_effects} random effects, and the limit is {MAX_EFFECTS}: {sizes}. "
            "Are they crossed, or nested in large groups?"
        )
    raise ModelError(
        f"The random effects do not separate into independent subjects: the likelihood ties together the elements of "
        f"{sizes}. If one multivariate distribution spans subjects that are in fact independent, give each its own, "
        "with shape=(subjects, effects)."
    )


def _fill(subject: np.ndarray, n_subjects: int) -> np.ndarray:
    """A row with no random effect counts with the nearest row before it that has one."""
    known = subject >= 0
    if known.all():
        return subject
    rows = np.arange(len(subject))
    if not known.any():
        return rows * n_subjects // len(subject)
    return subject[np.maximum.accumulate(np.where(known, rows, known.argmax()))]


def _along_longest_axis(effects: Sequence[Parameter]) -> np.ndarray:
    """Components by assumption, where the links cannot be read.

    Each vector's longest axis is taken for the subjects', and each scalar for one more subject.
    """
    more = count(max(max(effect.shape, default=0) for effect in effects))
    places = [_axis_index(e, int(np.argmax(e.shape))) if e.shape else np.array([next(more)]) for e in effects]
    _, first, inverse = np.unique(np.concatenate(places), return_index=True, return_inverse=True)
    return first[inverse]


def _probe(tape: Tape, terms: Sequence[Term], component: np.ndarray) -> list[np.ndarray]:
    """Each row's component, by moving the subjects whose number has one bit set, and then all the others."""
    labels, number = np.unique(component, return_inverse=True)
    bits = np.arange(max(1, int(len(labels) - 1).bit_length()))
    moved = (number[:, None] >> bits) & 1
    rng = np.random.default_rng(0)
    base = tape.start("phi")[:, None] + _OFF_START * rng.normal(size=(len(number), 1))
    effects = base + _PROBE_STEP * rng.normal(size=base.shape) * np.hstack([moved, 1 - moved, 0 * base])
    values = Evaluation(tape, [Symbolic(term.ids) for term in terms])(tape.start("theta")[:, None], effects)
    owners = []
    for term, value in zip(terms, values, strict=True):
        changed = ~np.isclose(value[:, :-1], value[:, -1:], rtol=_ROUNDING, atol=0, equal_nan=True)
        ones, zeros = np.split(changed, 2, axis=1)
        shared = (ones & zeros).any(1)
        if shared.any():
            raise ModelError(
                f"Element {term.rows[shared.argmax()]} of {term.name} depends on several subjects, "
                "through an op whose structure cannot be read. Give every random effect the subjects as its longest "
                "axis, and keep each subject's rows independent of the others'."
            )
        spelt = np.minimum(ones @ (1 << bits), len(labels) - 1)
        owners.append(np.where(changed.any(1), labels[spelt], -1))
    return owners

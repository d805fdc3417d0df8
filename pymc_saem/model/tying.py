"""From the terms on a tape to the `Joint` density of random effects that do not separate into small subjects."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from pymc_saem.compiler.gradient import gradient
from pymc_saem.compiler.graph import PHI, ROW, Node, ancestors
from pymc_saem.compiler.program import RowTerm
from pymc_saem.errors import ModelError, listed
from pymc_saem.integrate.tied.joint import Joint
from pymc_saem.integrate.tied.ordering import TooLarge
from pymc_saem.integrate.tied.rows import Rows, Slot, split_predictors
from pymc_saem.model.densities import OwnedTerm, Term
from pymc_saem.model.lowering import Lowering, NotLowered, Place
from pymc_saem.model.problems import Separated
from pymc_saem.model.subjects import MAX_EFFECTS, Subjects, live_blocks
from pymc_saem.model.sums import split_sums
from pymc_saem.model.tape import Block, Tape, offsets_of
from pymc_saem.model.variables import Parameter

MAX_SLOTS = 200  # effects in one row: its work grows with the square of their number
_MOST_APART = 24  # terms; more are the work of a Python loop, and share tables
_INSTEAD = "Use pm.sample for the model as it is written."

Sums = dict[tuple[int, ...], int]  # the effects in each shared sum, and its number


def tie(parts: Separated, effects: Sequence[Parameter]) -> Joint:
    """Refuses a model that is too large, or whose rows have no scalar expression."""
    tape = parts.tape
    grouping = np.repeat(np.arange(len(effects)), [effect.size for effect in effects])
    sums: Sums = {}
    try:
        if any(block.op == "series" for block in live_blocks(tape, [term for term, _ in parts.terms])[0]):
            raise NotLowered("it solves a dynamic model", "Write the solution as a formula, if it has one.")
        priors = _tables(tape, _by_element(tape, parts.priors, effects), effects, sums)
        tables = priors + _tables(tape, parts.terms, effects, sums)
        members = np.array([effect for each in sums for effect in each], int)
        offsets = offsets_of(np.array([len(each) for each in sums], int))
        matrix = sparse.csr_array((np.ones(len(members)), members, offsets), (len(sums), len(grouping)))
        return Joint.of(tables, len(priors), matrix, grouping, parts.subjects.subject, tape.start("phi"))
    except NotLowered as reason:
        raise ModelError(
            f"The random effects {_sizes(effects)} are crossed, tied or widely nested. That cannot be fitted if "
            f"{reason.cause}. {reason.remedy} Or use pm.sample."
        ) from None
    except TooLarge as excess:
        raise ModelError(f"There are too many random effects in {_sizes(effects)}: {excess}. {_INSTEAD}") from None


def _sizes(effects: Sequence[Parameter]) -> str:
    return listed([f"{effect.name} ({effect.size:,})" for effect in effects])


def _by_element(tape: Tape, priors: Sequence[OwnedTerm], effects: Sequence[Parameter]) -> list[OwnedTerm]:
    """The density of a whole vector, such as a random walk's, as the terms of which it is the sum."""
    sizes = {effect.name: effect.size for effect in effects}
    found = []
    for term, subject in priors:
        if len(term.ids) > 1 and sizes[term.name] <= MAX_EFFECTS * len(term.ids):
            found.append((term, subject))
            continue
        for part in split_sums(tape, Term(term.name, term.ids, np.arange(len(term.ids)))):
            found.append((part, subject[part.rows] if len(subject) > 1 else subject.repeat(len(part.ids))))
    return found


def _tables(tape: Tape, terms: Sequence[OwnedTerm], effects: Sequence[Parameter], sums: Sums) -> list[Rows]:
    # To `Lowering` all rows are one subject's, so each row's own subject travels in the place of its number.
    marked = [(Term(term.name, term.ids, subject), np.zeros(len(subject), int)) for term, subject in terms]
    tables = []
    for some in [marked] if len(marked) > _MOST_APART else [[term] for term in marked]:
        lowering = _Gathering(tape)
        try:
            lowering.add_terms(some)
        except RecursionError:
            raise NotLowered("its graph is too deep") from None
        for term, table, subject in zip(lowering.terms, lowering.tables, lowering.row_subjects, strict=True):
            density, predictors = split_predictors(term.log_density)
            offsets, slots = _linear_parts(predictors, lowering.indices, len(tape.start("phi")), sums)
            _refuse_if_long(slots, effects)
            tables.append(Rows(density, offsets, slots, table.columns.T.copy()[:, :, None], subject))
    return tables


class _Gathering(Lowering):
    """Lowers rows that each read their own elements of the random effects."""

    def __init__(self, tape: Tape) -> None:
        nobody = np.zeros(0, int)
        super().__init__(tape, Subjects(1, 0, nobody, nobody, None))
        self.indices: dict[Node, np.ndarray] = {}  # of each leaf's effect: in each row, or in all; -1 for none
        self.row_subjects: list[np.ndarray] = []

    def _row_term(self, term: Term, place: Place) -> RowTerm:
        lowered = super()._row_term(term, place)
        self.row_subjects.append(term.rows)
        return lowered

    def _choose(self, ids: np.ndarray, place: Place) -> Node:
        if self.tape.ops(ids) != {"phi"}:
            return super()._choose(ids, place)
        effect = np.empty(len(ids), int)
        for block, part in self.tape.sources(ids):
            effect[part] = block.detail + ids[part] - block.start
        return self._gathered(effect, place)

    def _input(self, block: Block, local: np.ndarray, place: Place) -> Node:
        if block.op == "phi":
            return self._gathered(block.detail + local, place)
        return super()._input(block, local, place)

    def _gathered(self, effect: np.ndarray, place: Place) -> Node:
        index = effect
        if place.level >= ROW:
            index = np.full(len(self._whole.index), -1)
            index[place.index] = effect
        leaf = self.graph.node("phi", (), ("effect", len(index), hash(index.tobytes())), place.level, PHI)
        self.indices[leaf] = index
        return leaf


def _linear_parts(
    predictors: list[Node], indices: dict[Node, np.ndarray], n_effects: int, sums: Sums
) -> tuple[list[Node], list[Slot]]:
    """Effects that all rows have with one coefficient, as in a mean over groups, take one slot for their sum."""
    offsets = []
    slots = []
    for k, predictor in enumerate(predictors):
        g = predictor.graph
        leaves = [node for node in ancestors([predictor]) if node in indices]
        offsets += g.substitute([predictor], dict.fromkeys(leaves, g.const(0)))
        shared: dict[Node, list[int]] = defaultdict(list)
        for leaf, coefficient in zip(leaves, gradient([(predictor, g.const(1))], leaves), strict=True):
            if leaf.level >= ROW:
                slots.append(Slot(k, coefficient, indices[leaf]))
            else:
                shared[coefficient].append(int(indices[leaf][0]))
        for coefficient, members in shared.items():
            alone = len(members) == 1
            index = members[0] if alone else n_effects + sums.setdefault(tuple(sorted(members)), len(sums))
            slots.append(Slot(k, coefficient, np.array([index])))
    return offsets, slots


def _refuse_if_long(slots: list[Slot], effects: Sequence[Parameter]) -> None:
    """By what the first row reads."""
    read = np.unique([slot.index[0] for slot in slots if len(slot.index) > 1]).astype(int)
    counts = {e.name: np.sum((read >= e.span.start) & (read < e.span.stop)) for e in effects if len(e.shape) > 1}
    if sum(counts.values()) > MAX_EFFECTS:
        sizes = listed([f"{name} ({count})" for name, count in counts.items() if count])
        raise ModelError(
            f"One level of a grouping has {sum(counts.values())} random effects, and the limit is {MAX_EFFECTS}: "
            f"{sizes}. {_INSTEAD}"
        )
    distinct = len({slot.index.tobytes() for slot in slots})
    if distinct > MAX_SLOTS:
        raise TooLarge(f"one row depends on {distinct:,} of them, and the limit is {MAX_SLOTS}")

"""Finds the population parameters that the model treats as random, or may have meant so."""

import re
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from pymc_saem._util.frozen import frozen
from pymc_saem.errors import listed
from pymc_saem.model.dependence import constant_scale
from pymc_saem.model.formulas.cautions import of_bambi_s_own
from pymc_saem.model.links import follow_parameters
from pymc_saem.model.observation import family
from pymc_saem.model.problems import Separated
from pymc_saem.model.roles import Hierarchy, Roles
from pymc_saem.model.subjects import live_blocks
from pymc_saem.model.variables import Parameter

# Abilities and the levels of a factor are written alike, and only numbers tell them apart. See `_Units.look_latent`.
_FEW_LEVELS = 12  # months: everyday factors have no more
_MANY_LEVELS = 24  # hours: a factor with more, and with more than there are subjects, is rare whatever its prior
_MANY_ROWS = 50  # with so many for each level, maximising them hardly biases the other estimates

_ANOTHER_MODEL = (
    "Maximised as population parameters, although the model treats them as random: {names}. So this is the fit of "
    "another model, in which they are fixed effects, and its estimates and log-likelihood are not those of the model "
    "as written. To integrate them out, list all effects in random_effects=[...]."
)
_IF_LATENT = (
    "If they are latent variables, this is the fit of another model: list all effects in random_effects=[...] to "
    "integrate them out. If they are fixed effects, say so with pm.Flat or pm.HalfFlat."
)
_BY_SUBJECT = "Maximised as population parameters, although they have an element for each subject: {names}. "
_WITHIN_SUBJECTS = "Maximised as population parameters, although each element concerns only one subject: {names}. "
_BY_UNIT = "Maximised as population parameters, although they have an element for each of many small groups: {names}. "


@frozen
class _Units:
    """The sets into which the likelihood separates a vector's elements, as it separates random effects into subjects.

    Coefficients of a regression or a spline meet in the rows, and so make one unit.
    """

    count: int
    n_rows: int
    within_subjects: bool  # the rows of each are those of one subject

    def look_latent(self, n_subjects: int, informative: bool) -> bool:
        outnumber_subjects = self.count >= n_subjects
        if not informative:
            return self.count > _MANY_LEVELS and outnumber_subjects
        return self.count > _FEW_LEVELS and (outnumber_subjects or self.n_rows < _MANY_ROWS * self.count)


def find_cautions(hierarchy: Hierarchy, roles: Roles, parts: Separated, estimated: Sequence[Parameter]) -> list[str]:
    """What a user should be told about the roles of the estimated population parameters."""
    names: dict[str, list[str]] = defaultdict(list)
    others = []
    for p in estimated:
        if hierarchy.is_random(p.rv):
            names[_ANOTHER_MODEL].append(p.name)
        elif hierarchy.has_distribution(p.rv, roles):
            others.append(p)
    for vector in _vectors(others):
        doubt = _doubt(vector, parts)
        if doubt:
            names[doubt + _IF_LATENT] += [p.name for p in vector]
    return [text.format(names=listed(found)) for text, found in names.items()] + of_bambi_s_own(hierarchy.model)


def looks_latent(vector: Parameter, parts: Separated) -> bool:
    """Whether its elements are those of many small groups, or of the subjects, and not coefficients."""
    units = _units([vector], parts)
    return units.count > _FEW_LEVELS and units.look_latent(parts.subjects.count, informative=True)


def _vectors(parameters: Sequence[Parameter]) -> list[list[Parameter]]:
    """Each vector; and each long run of scalars that a loop has made, such as ``z_0, z_1, ...``, as one vector."""
    loops: dict[tuple[str, str], list[Parameter]] = defaultdict(list)
    for p in parameters:
        if not p.shape:
            stem = re.sub(r"[_\[ ][^_]*$|\d+$", "", p.name)
            loops[stem, family(p.rv)].append(p)
    vectors = [[p] for p in parameters if p.size > 1]
    return vectors + [loop for loop in loops.values() if len(loop) > _FEW_LEVELS]


def _doubt(vector: list[Parameter], parts: Separated) -> str:
    """Why a vector with a constant distribution may be latent. Empty if it looks like coefficients."""
    units = _units(vector, parts)
    n_subjects = parts.subjects.count
    if units.within_subjects and units.count > 1:
        return _BY_SUBJECT if units.count == n_subjects else _WITHIN_SUBJECTS
    # A scale above one is how a prior is made vague.
    informative = family(vector[0].rv) != "UniformRV" and not constant_scale(vector[0].rv) > 1
    return _BY_UNIT if units.look_latent(n_subjects, informative) else ""


def _units(vector: list[Parameter], parts: Separated) -> _Units:
    tape = parts.tape
    # A transform that changes the shape, as to a zero sum, mixes the elements, so start after it.
    values = [p.unconstrained if p.shape == p.natural.shape else p.natural for p in vector]
    ids = np.concatenate([tape.ids(x).ravel() for x in values])
    owned = parts.priors + parts.terms
    blocks, live = live_blocks(tape, [term for term, _ in owned])
    links = follow_parameters(tape, blocks, live, ids)
    if links is None:  # only the shape is left to go by
        shape = (len(vector), *vector[0].shape)
        by_subject = parts.subjects.count in shape
        count = parts.subjects.count if by_subject else max(shape)
        return _Units(count, sum(len(term.ids) for term, _ in parts.terms), by_subject)
    source = np.concatenate([links.source[term.ids] for term, _ in owned])
    subject = np.concatenate([subject for _, subject in owned])[source >= 0]
    unit = links.components(len(ids))[source[source >= 0]]
    some_subject = np.full(len(ids), -1)
    some_subject[unit] = subject
    return _Units(int(np.sum(some_subject >= 0)), len(unit), np.array_equal(some_subject[unit], subject))

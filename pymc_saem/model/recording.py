"""Puts a model's log density on a tape, and settles which of the doubtful variables are random effects."""

from collections.abc import Callable, Collection, Mapping

import numpy as np
from numpy.typing import ArrayLike
from pytensor.graph.basic import Variable

from pymc_saem._util.frozen import frozen
from pymc_saem.errors import ModelError
from pymc_saem.model.densities import Term, make_term, observed_terms
from pymc_saem.model.problems import Separated, separate
from pymc_saem.model.roles import Candidates, Hierarchy, Roles
from pymc_saem.model.sums import split_sums
from pymc_saem.model.tape import Tape
from pymc_saem.model.tracer import Tracer
from pymc_saem.model.variables import Declarations, Parameter


@frozen
class Recording:
    """A model's log density with one choice of random effects."""

    roles: Roles
    tracer: Tracer
    population: list[Parameter]
    effects: list[Parameter]
    parts: Separated
    live: np.ndarray  # the tape's elements that the density uses
    n_observations: int

    @property
    def n_subjects(self) -> int:
        return self.parts.subjects.count


def record(
    hierarchy: Hierarchy,
    effects: list[Variable],
    *,
    initvals: Mapping[str, ArrayLike],
    fixed: Mapping[str, ArrayLike],
    observed: Mapping[str, np.ndarray],
) -> Recording:
    """Trace the model with these random effects, and find its subjects."""
    model = hierarchy.model
    roles = hierarchy.roles(effects)
    tape = Tape()
    tracer = Tracer(tape)
    declared = Declarations(model, tracer, initvals, fixed)
    data = {rv: declared.observe(rv, observed.get(rv.name)) for rv in roles.observed}
    for rv in model.free_RVs:
        if rv in hierarchy.classes:
            declared.declare_class(rv)
        elif rv in effects:
            declared.declare_effect(rv)
        elif rv in roles.population:
            declared.declare_population(rv)

    rows = [term for rv, value in data.items() for term in observed_terms(tracer, model, rv, value)]
    potentials = [part for v in roles.potentials for part in split_sums(tape, make_term(tape, v.name, tracer(v)))]
    n_observations = sum(len(term.ids) for term in rows) + max((len(term.ids) for term in potentials), default=0)
    rows = [part for term in rows for part in _by_row(tape, term)]
    terms = [term for term in rows + potentials if len(term.ids)]
    if not terms:
        raise ModelError("The model has no data: every observation is missing.")
    parts, live = separate(tape, declared.effects, declared.priors, terms, may_tie=True)
    return Recording(roles, tracer, declared.population, declared.effects, parts, live, n_observations)


def record_by_rule(
    hierarchy: Hierarchy, record_with: Callable[[list[Variable]], Recording], fixed: Collection[str]
) -> Recording:
    """Start from the certain random effects, and add each set of candidates that leaves the subjects independent.

    A candidate that all subjects share, such as a coefficient with a hyperprior, would tie them together. It stays a
    population parameter, and so does one that is fixed.
    """
    effects = hierarchy.with_dependents(hierarchy.effects)
    best = record_with(effects) if effects else None
    refusals = []
    for candidates in hierarchy.candidates():
        more = hierarchy.with_dependents([*effects, *(v for v in candidates.variables if v.name not in fixed)])
        if len(more) == len(effects):
            continue
        try:
            trial = record_with(more)
        except ModelError as error:
            refusals.append(error)
            continue
        if _is_better(trial, best, candidates):
            effects = more
            best = trial
    if best is None:
        raise refusals[0] if refusals else hierarchy.no_effects()
    return best


def _is_better(trial: Recording, best: Recording | None, candidates: Candidates) -> bool:
    """Whether to take the candidates for random effects, which ``trial`` has and ``best`` has not."""
    if best is not None and best.parts.subjects.tied:
        return candidates.may_join_subjects
    keeps_subjects = best is None or trial.n_subjects >= best.n_subjects
    separate = trial.n_subjects > 1 and not trial.parts.subjects.tied
    return separate and (keeps_subjects or candidates.may_join_subjects)


def _by_row(tape: Tape, term: Term) -> list[Term]:
    """The density of a whole variable may be one number, which a custom logp has summed."""
    if len(term.ids) == 1 and term.mean is None:
        return split_sums(tape, term)
    return [term]

"""New subjects who drop out as the real ones did.

A model has rows only for the visits that took place, so a simulated subject cannot stay longer than the real one.
Instead each is drawn from among those who would have the real one's record of dropout: its random effects follow
p(effects | that record), and not p(effects). Under the model the data are then one more replicate, row for row.
The draws are by importance resampling from the population, with the record's likelihood as the weight.
"""

from collections.abc import Sequence

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_saem.errors import ModelError, listed, unknown_name
from pymc_saem.model.evaluation import Evaluation
from pymc_saem.model.reading import Reading
from pymc_saem.model.tape import Symbolic
from pymc_saem.model.variables import Parameter
from pymc_saem.predictive.batches import batch_width
from pymc_saem.predictive.expressions import Expressions, Given, Values
from pymc_saem.predictive.forward import Forward
from pymc_saem.predictive.outcomes import Outcome, event_outcomes

# Effective numbers of candidates. A band's error is about its own sd over the root of their number.
_ENOUGH = 200  # for the typical subject
_LEAST = 20  # for a subject to count as drawn
_UNDRAWN_SHARE = 0.05  # of the subjects: so few odd records cannot move a percentile far
_CANDIDATES = (2000, 20_000)  # the least and the most


def dropout_variables(reading: Reading, outcomes: Sequence[Outcome], names: Sequence[str]) -> list[Variable]:
    """The observed variables and Potentials that the names stand for."""
    choices = {outcome.name: outcome.variables for outcome in [*outcomes, *event_outcomes(reading)]}
    choices |= {x.name: [x] for x in reading.roles.potentials}
    for name in names:
        if name not in choices:
            raise unknown_name("dropout", name, choices, "an observed variable or a Potential")
    return [x for name in names for x in choices[name]]


def require_separate(records: Sequence[Variable], outcome: Outcome, lagged: Sequence[Variable]) -> None:
    """Given the random effects, the outcome's values must have no part in the dropout."""
    names = listed([x.name for x in records])
    if not set(records).isdisjoint(outcome.variables):
        raise ValueError(f"dropout names {outcome.name}, which is the variable to check. Name the one that ends it.")
    if not set(ancestors(records)).isdisjoint([*outcome.variables, *lagged]):
        raise ModelError(
            f"{names} depends on the observed values of {outcome.name}, and dropout= follows only dropout that depends "
            "on the random effects. Give plots.vpc a simulator=."
        )


def effects_given_dropout(
    reading: Reading, forward: Forward, records: Sequence[Variable], given: Given, n: int, rng: np.random.Generator
) -> Values:
    """``n`` replicates of each random effect. ``given`` has the population parameters and the measured covariates."""
    likelihood = _Likelihood(reading, forward, records)
    owners = {effect.name: reading.subject_of(effect.natural) for effect in reading.effects}
    if any((owner < 0).any() for owner in owners.values()):
        raise ModelError("dropout= needs random effects that each belong to one subject.")
    kept = {name: np.zeros((n, *owner.shape)) for name, owner in owners.items()}
    log_total = np.full(reading.subjects.count, -np.inf)
    log_squares = log_total.copy()
    width = batch_width(forward.size)
    for tried in range(width, _CANDIDATES[1] + width, width):
        candidates = dict(given)
        for name in forward.variables:
            if name in owners:
                candidates[name] = forward.draw(name, candidates, width, rng)
        log_weight = likelihood(candidates)
        with np.errstate(invalid="ignore"):
            chosen = _resample(log_weight, log_total, n, rng)
            log_total = np.logaddexp(log_total, np.logaddexp.reduce(log_weight, axis=1))
            log_squares = np.logaddexp(log_squares, np.logaddexp.reduce(2 * log_weight, axis=1))
            effective = np.nan_to_num(np.exp(2 * log_total - log_squares))
        for name, owner in owners.items():
            own = chosen[:, owner]
            kept[name] = np.where(own >= 0, np.take_along_axis(candidates[name], own, axis=0), kept[name])
        drawn = np.mean(effective < _LEAST) <= _UNDRAWN_SHARE and effective.all()
        if drawn and tried >= _CANDIDATES[0] and np.median(effective) >= _ENOUGH:
            break
    if not drawn:
        subjects = listed(reading.subject_axis[1][effective < _LEAST])
        raise ModelError(
            f"Of {tried:,} new subjects, too few would have the records of {listed([x.name for x in records])} that "
            f"the subjects {subjects} have. dropout= must name a variable that holds dropout alone."
        )
    return kept


def _resample(log_weight: np.ndarray, log_earlier: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
    """For each replicate and subject, one of these candidates by its weight; or -1, by that of all the earlier ones."""
    both = np.column_stack([log_earlier, log_weight])
    cumulative = np.exp(both - both.max(1, keepdims=True)).cumsum(1)
    uniform = rng.random((len(both), n)) * cumulative[:, -1:]
    places = [np.searchsorted(row[:-1], own, "right") for row, own in zip(cumulative, uniform, strict=True)]
    return np.transpose(places) - 1


class _Likelihood:
    """Of each subject's record, from natural values of the random effects: (subjects, candidates)."""

    def __init__(self, reading: Reading, forward: Forward, records: Sequence[Variable]) -> None:
        names = {x.name for x in records}
        terms = [(term, subject) for term, subject in reading.terms if term.name in names]
        self._reading = reading
        self._subjects = [subject for _, subject in terms]
        self._terms = Evaluation(reading.tape, [Symbolic(term.ids) for term, _ in terms])
        self._unconstrained = Expressions(forward.inputs, [_unconstrained(effect) for effect in reading.effects])

    def __call__(self, candidates: Given) -> np.ndarray:
        elements = np.hstack([x.reshape(len(x), -1) for x in self._unconstrained(candidates)]).T
        densities = self._terms(self._reading.problem.full_theta[:, None], elements)
        total = np.zeros((self._reading.subjects.count, elements.shape[1]))
        for subject, density in zip(self._subjects, densities, strict=True):
            np.add.at(total, subject, density)
        return np.where(np.isfinite(total), total, -np.inf)


def _unconstrained(effect: Parameter) -> Variable:
    rv = effect.rv
    return rv if effect.transform is None else effect.transform.forward(rv, *rv.owner.inputs)

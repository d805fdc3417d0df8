"""Why simulations from a model may not be like its data, even if the model is true. Each reason is a message."""

import warnings
from collections.abc import Collection, Iterable, Sequence

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_saem.errors import ModelError, listed
from pymc_saem.model.reading import Reading
from pymc_saem.model.subjects import ranks
from pymc_saem.predictive.lagged import lagged_predictor, predictor_columns
from pymc_saem.predictive.outcomes import Outcome, event_outcomes, find_outcomes

_CHANCE = 1e-3  # that a variable unrelated to the subjects' numbers of rows is taken for a time of dropout
_SEVERAL = 3  # distinct real values that all show one pattern, which is then no coincidence


def warn(messages: Iterable[str], stacklevel: int) -> None:
    """``stacklevel`` counts from the caller."""
    for message in dict.fromkeys(messages):
        warnings.warn(message, stacklevel=stacklevel + 1)


def of_potentials(potentials: Sequence[Variable]) -> list[str]:
    if not potentials:
        return []
    return [
        f"Simulation ignores the Potential {listed([x.name for x in potentials])}. That is right if it is the "
        "likelihood of other data, and wrong if it shapes the distribution of the random effects, or models dropout. "
        "In that case name it in plots.vpc, with dropout=."
    ]


def of_design(
    reading: Reading, outcome: Outcome, outcomes: Sequence[Outcome], followed: Collection[Variable] = ()
) -> list[str]:
    """A simulation keeps the rows and the predictors of the data. That is wrong if the outcome has shaped them.

    ``followed`` has the arrays of previous observations, and the records of dropout, that the simulation allows for.
    """
    messages = []
    predictor = lagged_predictor(reading, outcome, followed)
    if predictor is not None:
        messages.append(_of_previous(outcome, predictor.name if predictor in reading.model.data_vars else None))
    for other in [*outcomes, *event_outcomes(reading)]:
        ignored = other.variables[0] not in followed
        if other in outcomes and _follows_last_values(reading, other, outcome):
            messages.append(_of_dropout(outcome, other, "values", "Rely on the times before much dropout."))
        elif ignored and _is_dropout(reading, other, outcome):
            remedy = "plots.vpc and NPDE allow for it."
            messages.append(_of_dropout(outcome, other, "random effects", remedy))
    return messages


def dropout_records(reading: Reading, outcome: Outcome, outcomes: Sequence[Outcome]) -> list[Variable]:
    """The observed variables that end an outcome's rows, and share a random effect with it."""
    candidates = [*outcomes, *event_outcomes(reading)]
    return [x for other in candidates if _is_dropout(reading, other, outcome) for x in other.variables]


def _is_dropout(reading: Reading, event: Outcome, outcome: Outcome) -> bool:
    return event is not outcome and _share_effects(reading, outcome, event) and _ends_rows(event, outcome)


def _of_previous(outcome: Outcome, name: str | None) -> str:
    predictor = f"The predictor {name}" if name else "An array in the model"
    condition = "" if name else " if that array is a pm.Data"
    return (
        f"{predictor} holds previous observations of {outcome.name}, as in a Markov model. These simulations keep "
        "those as observed, and do not follow their own chains, so checks and intervals from them are not valid. "
        f"plots.vpc and NPDE follow the chains{condition}."
    )


def _of_dropout(outcome: Outcome, event: Outcome, cause: str, remedy: str) -> str:
    return (
        f"The rows of {outcome.name} end with {event.name}, which depends on its {cause}: that is informative dropout. "
        "These simulated subjects keep the rows of the real ones and do not drop out, so late values differ from the "
        f"data even under the true model. {remedy}"
    )


def of_limits(outcome: Outcome) -> list[str]:
    """Simulations can be censored like the data only if the measured rows have their limits too."""
    table_rows = outcome.observed.table_rows
    if table_rows is None:
        below = _lacks_limits(outcome.y, outcome.limits.lower)
        known = not below and not _lacks_limits(-outcome.y, -outcome.limits.upper)
        advice = "Give pm.Censored the limit of quantification, or the end of follow-up, of every row."
    else:
        known = table_rows.limits_known
        advice = "Add an LLOQ column with the limit of every row. For several upper limits, use pm.Censored."
    if known:
        return []
    return [
        f"The limits of {outcome.name} are known only for the rows that were censored, so simulations are not "
        f"censored as the data were. {advice}"
    ]


def of_data_sets(reading: Reading, drawn: Collection[str], followed: Collection[Variable] = ()) -> list[str]:
    """All that concerns the named variables, when they are simulated as they would be recorded."""
    try:
        outcomes = find_outcomes(reading)
    except ModelError:
        return []  # rows whose subjects cannot be told have no order to look for
    messages = []
    for outcome in outcomes:
        if any(rv.name in drawn for rv in outcome.variables):
            messages += of_design(reading, outcome, outcomes, followed) + of_limits(outcome)
    return messages


def _lacks_limits(y: np.ndarray, lower: np.ndarray) -> bool:
    """Whether the measured rows have mere placeholders: limits beyond all the data, or a fixed way below each value."""
    measured = y > lower
    if measured.all() or not measured.any():
        return False
    if (lower[measured] < y.min()).all():
        return True
    gaps = (y - lower)[measured]
    return len(np.unique(y[measured])) >= _SEVERAL and np.isfinite(gaps).all() and np.allclose(gaps, gaps[0], atol=0)


def _share_effects(reading: Reading, one: Outcome, other: Outcome) -> bool:
    effects = set(reading.roles.random_effects)
    return bool(effects.intersection(ancestors(one.variables), ancestors(other.variables)))


def _ends_rows(event: Outcome, outcome: Outcome) -> bool:
    """Whether ``event`` could be a record of dropout, and goes with the number of rows that each subject has."""
    if not _is_time(event) and not _is_final_event(event):
        return False
    subjects, place = np.unique(event.subject, return_inverse=True)
    level = np.bincount(place, event.y) / np.bincount(place)
    rows = np.bincount(outcome.subject, minlength=subjects.max() + 1)[subjects]
    if not np.ptp(rows) or not np.ptp(level):
        return False
    from scipy.stats import spearmanr  # a second to import, which most models are spared

    return bool(spearmanr(level, rows).pvalue < _CHANCE)


def _follows_last_values(reading: Reading, event: Outcome, outcome: Outcome) -> bool:
    """Whether the events all happen where a predictor holds some subject's last value of the outcome.

    Such a model of dropout needs no random effect, and its rows then do not know their subjects.
    """
    rows = np.bincount(outcome.subject)[outcome.subject]
    last = ranks(outcome.subject) == rows - 1
    if not np.ptp(rows) or event is outcome:
        return False
    only_last = np.setdiff1d(outcome.y[last], outcome.y[~last & (outcome.side == 0)])
    if np.isin(event.y, (0, 1)).all():
        happened = event.y == (event.y.mean() < 1 / 2)  # the rarer value
    else:
        happened = event.side.any() & (event.side == 0)
    at_events = (column[happened] for _, column in predictor_columns(reading, event))
    return any(len(np.unique(x)) >= _SEVERAL and np.isin(x, only_last).all() for x in at_events)


def _is_time(event: Outcome) -> bool:
    """One value a subject, which is censored or else cannot be negative."""
    single = np.bincount(event.subject).max() == 1
    positive = event.observed.family != "NormalRV" and (event.y >= 0).all()
    return bool(single and (event.side.any() or positive))


def _is_final_event(event: Outcome) -> bool:
    """An indicator by visit, of which one value occurs at most once in a subject."""
    if not np.isin(event.y, (0, 1)).all():
        return False
    return any(np.bincount(event.subject, event.y == value).max() == 1 for value in (0, 1))

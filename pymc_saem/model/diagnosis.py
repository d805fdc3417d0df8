"""Says why a density is not finite at the start."""

import numpy as np

from pymc_saem.errors import ModelError
from pymc_saem.model.reading import Reading
from pymc_saem.model.tape import Symbolic

_GENERAL_ADVICE = (
    "Check that the observed value is one that the distribution allows, that its parameters are in range there, and "
    "that no covariate is missing; or pass other initvals."
)


def not_finite(reading: Reading, subjects: np.ndarray) -> ModelError:
    """The error for these subjects, naming the first row at fault."""
    labels = reading.subject_axis[1]

    def values(ids: np.ndarray) -> np.ndarray:
        return reading.tracer.example(Symbolic(ids))

    for term, subject in reading.priors + reading.terms:
        density = values(term.ids)
        bad = np.flatnonzero(~np.isfinite(density) & np.isin(subject, subjects))
        if not len(bad):
            continue
        first = term[bad[:1]]
        where = f"row {first.rows[0]} of {term.name} (subject {labels[subject[bad[0]]]})"
        if len(bad) > 1:
            where += f", and at {len(bad) - 1} more"
        advice = _GENERAL_ADVICE
        if first.mean is not None and first.sd is not None:
            advice = _gaussian_advice(values(first.mean)[0], values(first.sd)[0])
        return ModelError(f"The log density is {density[bad[0]]} at the start, at {where}. {advice}")
    return ModelError(f"The density of subject {labels[subjects[0]]} is not finite at the start. Try other initvals.")


def _gaussian_advice(mean: float, sd: float) -> str:
    if sd == 0 and mean == 0:
        return (
            "The error is proportional and the prediction there is zero, so the sd is zero. Add an additive error "
            "term, or leave out the observations at which the prediction is zero, such as those before the first dose."
        )
    if np.isnan(mean):
        return (
            "The prediction there is NaN: look for a missing covariate, 0/0, or the logarithm of a negative number. "
            "pk.ode also gives NaN if the starting values allow no steady state for an SS dose, or need over max_steps."
        )
    if not np.isfinite(mean):
        return (
            f"The mean there is {mean}: look for a division by zero, or the logarithm of a zero prediction. Leave out "
            "such observations, or pass other initvals."
        )
    if not sd > 0:
        return f"The sd there is {sd}, and must be positive. Take an absolute value, or pass other initvals."
    return "The observed value is infinite, outside the distribution's support, or beyond its censoring limits."

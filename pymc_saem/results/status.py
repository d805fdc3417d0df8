"""What a fit tells its user about itself."""

from collections.abc import Sequence

import numpy as np

from pymc_saem._util.frozen import frozen
from pymc_saem.errors import listed
from pymc_saem.integrate.covariance import BOUNDARY, UNIDENTIFIED
from pymc_saem.methods.interface import Estimate, Marginal
from pymc_saem.methods.kinds import APPROXIMATE, DESCRIPTIONS
from pymc_saem.results.quantities import UNUSED, Quantities

_WORST_SUBJECTS = 3  # that are named for their poor weights
_JUMPS = (
    "The density jumps as a population parameter moves, as with a change point or a bolus after a lag, so its slope "
    "misleads the fit. Give that parameter a random effect, smooth the jump, or fix it at several values."
)
_MODES = (
    "Laplace's approximation cannot be trusted here: the conditional mode of some subject is on a kink or a plateau, "
    "where the density has no curvature to go by. A lag time that varies between subjects does that. Use the default "
    "method, which needs none."
)
_UNCORRECTED = (
    "Laplace's approximation could not be corrected: too many of the shared effects are far from normal for importance "
    "sampling, as when two large groupings each have few binary rows a level. Its error is unknown. To accept it, as "
    "lme4 and glmmTMB do, pass method='laplace'; to avoid it, use pm.sample."
)
_NO_MAXIMUM = (
    "The fit did not converge: the likelihood is level where it ended, but higher further on. Leave starts and "
    "schedule unset, so that it goes on from there, or give other initvals."
)


@frozen
class Remarks:
    """What the driver knows, and the estimate does not."""

    interrupted: bool
    notes: list[str]


def describe(
    quantities: Quantities, estimate: Estimate, status: np.ndarray, remarks: Remarks
) -> tuple[list[str], list[str]]:
    """Faults, for which the user is warned, and notes. ``status`` is that of each quantity."""
    reading = quantities.reading
    labels = np.array(quantities.labels)
    declared = np.arange(len(labels)) < quantities.n_declared
    faults = []
    if estimate.marginal is not None and remarks.interrupted:
        faults.append("Interrupted: this is the best estimate that had been finished, and it may have no draws.")
    if estimate.fault is not None:
        faults.append(_fault(estimate, reading.subject_axis[1]))
    faults += _naming(
        "Not identified by these data, and so without standard errors: {}. "
        "Fix one of them with fixed={{...}}, or remove it from the model.",
        labels[declared & (status == UNIDENTIFIED)],
    )
    unused = labels[declared & (status == UNUSED)]
    return faults, [
        *_approximation(estimate.marginal),
        *remarks.notes,
        *_naming("Left at the start, because the likelihood does not depend on them: {}.", unused),
        *reading.cautions,
        *_naming("At a bound, and so without standard errors: {}.", labels[status == BOUNDARY]),
    ]


def _approximation(found: Marginal | None) -> list[str]:
    """That the likelihood is approximate, if it is, and how far off."""
    if found is None or found.kind not in APPROXIMATE:
        return []
    note = f"This fit is approximate: it maximises {DESCRIPTIONS[found.kind]}, and log_likelihood is that figure."
    if found.sampled is None:
        return [note]
    value, mcse = found.sampled
    return [note, f"Importance sampling gives {value:.2f} at these estimates (Monte Carlo error {mcse:.2g})."]


def _naming(sentence: str, names: Sequence[str] | np.ndarray) -> list[str]:
    """The sentence with the names in it, or nothing if there are none."""
    return [sentence.format(listed(names))] if len(names) else []


def _fault(estimate: Estimate, subjects: np.ndarray) -> str:
    found = estimate.marginal
    iterations = estimate.history.iterations
    if found is None:
        return (
            f"Interrupted after {iterations} iterations: the estimates are the last ones reached, with no standard "
            "errors or likelihood. Pass this result as initvals to go on."
        )
    if found.fault == "jumps":
        return _JUMPS
    if found.fault == "modes":
        return _MODES
    if found.fault == "uncorrected":
        return _UNCORRECTED
    if found.fault == "weights":
        worst = subjects[np.argsort(found.effective_shares)[:_WORST_SUBJECTS]]
        return (
            f"The importance weights are poor, above all for subjects {listed(worst)}: the log-likelihood has a Monte "
            f"Carlo error of {found.mcse:.2g}, and the estimates of up to {found.estimate_error:.2g} standard errors. "
            "Look for outliers or several modes in those subjects, or use fewer random effects."
        )
    if found.shape.higher is not None:
        return _NO_MAXIMUM
    where = f"still {found.distance:.2g} standard errors from an optimum"
    if found.fault == "saddle":
        where = "at a saddle point"
    remedies = "other initvals, a longer Schedule or a simpler model"
    if found.conditional is not None:
        remedies = "other initvals or a simpler model"
    elif found.kind in APPROXIMATE:
        remedies = "other initvals, a simpler model or the default method, which kinks in the density do not hinder"
    return (
        f"The fit did not converge: after {iterations} iterations it is {where}. Look at saem_trace for a parameter "
        f"that drifts, and then try {remedies}."
    )

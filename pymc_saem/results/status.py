"""What a fit tells its user about itself."""

from dataclasses import dataclass

import numpy as np

from pymc_saem.integrate.covariance import BOUNDARY, UNIDENTIFIED
from pymc_saem.methods.estimate import Estimate
from pymc_saem.model.reading import Reading
from pymc_saem.results.quantities import UNUSED, Quantities


@dataclass(frozen=True)
class Remarks:
    """What the driver knows, and the estimate does not."""

    interrupted: bool
    notes: list[str]


def listed(names: list[str] | np.ndarray, most: int = 8) -> str:
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(map(str, names[:most])) + more


def describe(
    reading: Reading, quantities: Quantities, estimate: Estimate, status: np.ndarray, remarks: Remarks
) -> tuple[list[str], list[str]]:
    """Faults, for which the user is warned, and notes."""
    labels, found, fault = np.array(quantities.labels), estimate.marginal, estimate.fault
    declared = np.arange(len(labels)) < quantities.n_declared
    faults, notes = [], list(remarks.notes)
    if found is not None and remarks.interrupted:
        faults.append("Interrupted: this is the best estimate that had been finished, and it may have no draws.")
    if found is None:
        faults.append(
            f"Interrupted after {estimate.run.phases.iterations} iterations: the estimates are the last ones reached, "
            "with no standard errors or likelihood. Pass this result as initvals to go on."
        )
    elif fault == "jumps":
        faults.append(
            "The density jumps as a population parameter moves, as with a change point or a bolus after a lag, so its "
            "slope misleads the fit. Give that parameter a random effect, smooth the jump, or fix it at several values."
        )
    elif fault == "weights":
        worst = reading.subject_axis[1][np.argsort(found.effective_shares)[:3]]
        faults.append(
            f"The importance weights are poor, above all for subjects {listed(worst)}: the log-likelihood has a Monte "
            f"Carlo error of {found.mcse:.2g}, and the estimates of up to {found.estimate_error:.2g} standard errors. "
            "Look for outliers or several modes in those subjects, or use fewer random effects."
        )
    elif fault is not None:
        what = (
            "is at a saddle point"
            if fault == "saddle"
            else f"is still {found.distance:.2g} standard errors from an optimum"
        )
        faults.append(
            f"The fit did not converge: after {estimate.run.phases.iterations} iterations it {what}. Look at "
            "saem_trace for a parameter that drifts, and then try other initvals, a longer Schedule or a simpler model."
        )
    if len(names := labels[declared & (status == UNIDENTIFIED)]):
        faults.append(
            f"Not identified by these data, and so without standard errors: {listed(names)}. "
            "Fix one of them with fixed={...}, or remove it from the model."
        )
    if len(names := labels[declared & (status == UNUSED)]):
        notes.append(f"Left at the start, because the likelihood does not depend on them: {listed(names)}.")
    if reading.one_for_each_subject:
        notes.append(
            f"Estimated as population parameters, although they have an element for each subject: "
            f"{listed(reading.one_for_each_subject)}. To integrate them out, list all effects in random_effects=[...]."
        )
    if len(names := labels[status == BOUNDARY]):
        notes.append(f"At a bound, and so without standard errors: {listed(names)}.")
    return faults, notes

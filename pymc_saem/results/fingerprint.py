"""Short records that tell whether a model's data are those of a result, a checkpoint or a journal.

Files hold these records, so none of them may change.
"""

from collections.abc import Mapping

import numpy as np
import xarray as xr
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors

from pymc_saem.model.censoring import censored_rows
from pymc_saem.model.evaluation import Evaluation
from pymc_saem.model.reading import Reading
from pymc_saem.model.tape import Symbolic

_PROBE_STEPS = (0, 1e-3, 0.1)  # checkpoints hold the probe, so these must never change
_DROPPED_BITS = 29  # by which a double's mantissa is longer than a single's
# The SplitMix64 hash, which scatters each value's bits so that their sum tells sets of values apart.
_SPLITMIX_OFFSET = 0x9E3779B97F4A7C15
_SPLITMIX_ROUNDS = ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1))


def fingerprint(reading: Reading) -> str:
    """One digest of all the observed values, and one of each array that may be the response of a Potential.

    It ignores names, row order and the model's form, so it tells whether two likelihoods are comparable.
    """
    observed = [np.ravel(reading.tracer(rv)) for rv in reading.roles.observed]
    # The likelihood of a censored row is a probability, which cannot be compared with a density at its limit.
    observed += [np.full(len(rows.where.rows), np.inf) for rows in censored_rows(reading) if not rows.discrete]
    arrays = [np.concatenate(observed)] if observed else []
    return " ".join(sorted({digest(x) for x in arrays + _potential_data(reading)}))


def probe(reading: Reading) -> np.ndarray:
    """Each subject's log density at the start and near it, and then the log prior: (subjects + 1, points).

    It is in the model's own variables, so it tells models, covariates and starts apart whatever the method's internals.
    """
    problem = reading.problem
    owned = reading.priors + reading.terms
    theta = _near(problem.theta)
    with np.errstate(all="ignore"):
        evaluation = Evaluation(reading.tape, [Symbolic(term.ids) for term, _ in owned])
        parts = evaluation(problem.expand(theta), _near(reading.tape.start("phi")))
        sums = np.vstack([np.zeros((problem.n_subjects, len(_PROBE_STEPS))), problem.log_prior(theta)])
        for values, (_, subject) in zip(parts, owned, strict=True):
            np.add.at(sums, subject, np.where(np.isfinite(values), values, 0))
    return sums


def _near(x: np.ndarray) -> np.ndarray:
    size = np.where(np.isfinite(x) & (x != 0), np.minimum(np.abs(x), 1), 1)
    return x[:, None] + (size * np.cos(np.arange(len(x))))[:, None] * _PROBE_STEPS


def same_data(one: str, other: str) -> bool:
    """A Potential does not say which of its arrays are covariates, so one model may have more than the other."""
    first = set(one.split())
    second = set(other.split())
    return first <= second or second <= first


def has_data_of(reading: Reading, groups: Mapping[str, xr.Dataset]) -> bool:
    """Whether a model still has the data of a result's groups, row for row, as far as the result can tell."""
    if reading.n_observations != int(groups["fit"]["n_observations"]):
        return False
    stored = groups.get("observed_data", {})
    for rv in reading.model.observed_RVs:
        values = np.asarray(reading.tracer(rv), rv.dtype)
        if rv.name in stored and not np.array_equal(values, stored[rv.name].values, equal_nan=True):
            return False
    return same_data(fingerprint(reading), groups["fit"].attrs["data_fingerprint"])


def density_signature(reading: Reading, full_theta: np.ndarray, phi: np.ndarray) -> float:
    """The joint density in one number, which tells covariates and models apart too, however they are written.

    Each subject's random effects are put near ``phi``, (effects,). A study's journal stores it, so it must not change.
    """
    subjects = reading.subjects
    effects = phi[subjects.slot] + 0.01 * np.sin(subjects.subject + 1)
    terms = [Symbolic(term.ids) for term, _ in reading.priors + reading.terms]
    values = np.concatenate(Evaluation(reading.tape, terms)(full_theta[:, None], effects[:, None]))
    # The inverse hyperbolic sine keeps one huge term from hiding a change in the others.
    return float(np.arcsinh(values[np.isfinite(values)]).sum())


def digest(values: np.ndarray) -> str:
    """Of the values that are not missing, in any order, to single precision."""
    values = np.ravel(values).astype(float)
    present = values[~np.isnan(values)] + 0.0  # which makes a negative zero positive
    bits = (present.view(np.uint64) + np.uint64(2 ** (_DROPPED_BITS - 1))) >> np.uint64(_DROPPED_BITS)
    bits += np.uint64(_SPLITMIX_OFFSET)
    for shift, factor in _SPLITMIX_ROUNDS:
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return f"{int(bits.sum()):016x}"


def _potential_data(reading: Reading) -> list[np.ndarray]:
    """The arrays in the Potentials, less the subjects' own covariates and indices if anything else is left."""
    potentials = reading.roles.potentials
    count = reading.subjects.count
    leaves = ancestors(potentials, blockers=reading.model.basic_RVs) if potentials else ()
    arrays = [
        np.asarray(reading.tracer(x))
        for x in leaves
        if isinstance(x, Constant | SharedVariable) and getattr(x.type, "ndim", 0) > 0
    ]
    arrays = [x for x in arrays if x.size > 1 and x.size >= count]
    names = {potential.name for potential in potentials}
    owners = {len(subject): subject for term, subject in reading.terms if term.name in names}

    def varies_within_subjects(x: np.ndarray) -> bool:
        if len(x) not in owners:
            return len(x) != count or x.ndim > 1
        subject = owners[len(x)]
        last = np.zeros((count, *x.shape[1:]), x.dtype)
        last[subject] = x
        return not np.array_equal(last[subject], x, equal_nan=True)

    return [x for x in arrays if varies_within_subjects(x)] or arrays

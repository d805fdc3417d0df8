"""A subject with latent classes is integrated once within each, and the results are pooled.

So the algorithms meet a problem whose "subjects" are the members: one for each class that a real subject can be in.
"""

from dataclasses import replace

import numpy as np

from pymc_saem._util.frozen import frozen
from pymc_saem.core.problem import Density, Problem
from pymc_saem.errors import ModelError


@frozen
class Summed:
    """The `Density` of the real subjects. It has only the kernel ``declared``, whose φ ends with the class's number."""

    components: tuple[Density, ...]  # one for each combination of a subject's classes
    name: str

    def __call__(self, kernel: str, theta: np.ndarray, phi: np.ndarray, subjects: np.ndarray) -> np.ndarray:
        if kernel != "declared":
            raise ModelError("This cannot sum out latent classes. The fit has draws of them, and so has pm.sample.")
        each = np.stack([component(kernel, theta, phi[:, :-1], subjects) for component in self.components])
        return np.take_along_axis(each, phi[None, :, -1:].astype(int), axis=0)[0]


@frozen
class _Members:
    """The `Density` of the members. Subject i in class k is member i * classes + k."""

    components: tuple[Density, ...]
    name: str

    def __call__(
        self, kernel: str, theta: np.ndarray, phi: np.ndarray, subjects: np.ndarray, **loosening: float
    ) -> np.ndarray:
        subject, number = np.divmod(subjects, len(self.components))
        places = [np.flatnonzero(number == k) for k in range(len(self.components))]
        pairs = zip(self.components, places, strict=True)
        out = np.concatenate([density(kernel, theta, phi[at], subject[at], **loosening) for density, at in pairs])
        return np.asarray(out[np.argsort(np.concatenate(places))])


def n_classes(problem: Problem) -> int:
    """One if it has no latent class."""
    return len(problem.density.components) if isinstance(problem.density, Summed | _Members) else 1


def members(problem: Problem) -> Problem:
    """Every subject in every class."""
    assert isinstance(problem.density, Summed)
    count = n_classes(problem)
    return replace(
        problem,
        density=_Members(problem.density.components, problem.density.name),
        subjects=(problem.subjects[:, None] * count + np.arange(count)).ravel(),
        phi=problem.phi.repeat(count, axis=0),
        cost=problem.cost / count,
        owners=np.arange(problem.n_subjects).repeat(count),
    )


@frozen
class Pool:
    """From figures of the members to those of their subjects. Without classes it changes nothing."""

    owners: np.ndarray | None  # as in `Problem`
    log_likelihoods: np.ndarray  # of the subjects
    shares: np.ndarray  # the probability of each member, given its subject's data

    @classmethod
    def of(cls, owners: np.ndarray | None, log_likelihoods: np.ndarray) -> "Pool":
        """A member whose log-likelihood could not be computed has no share."""
        if owners is None:
            return cls(None, log_likelihoods, np.ones(len(log_likelihoods)))
        logs = np.where(np.isfinite(log_likelihoods), log_likelihoods, -np.inf)
        totals = np.logaddexp.reduceat(logs, _firsts(owners))
        return cls(owners, totals, np.nan_to_num(np.exp(logs - totals[owners])))

    def weighted(self, x: np.ndarray) -> np.ndarray:
        """Each member's figures times its share."""
        if self.owners is None:
            return x
        shares = self.shares.reshape(-1, *[1] * (x.ndim - 1))
        return np.where(shares > 0, shares * x, 0)

    def sum(self, x: np.ndarray) -> np.ndarray:
        return x if self.owners is None else np.add.reduceat(x, _firsts(self.owners))

    def mean(self, x: np.ndarray) -> np.ndarray:
        return self.sum(self.weighted(x))

    def deviations(self, x: np.ndarray) -> np.ndarray:
        """Of each member's figures from its subject's mean."""
        return np.zeros_like(x) if self.owners is None else x - self.mean(x)[self.owners]


def _firsts(owners: np.ndarray) -> np.ndarray:
    return np.flatnonzero(np.diff(owners, prepend=-1))

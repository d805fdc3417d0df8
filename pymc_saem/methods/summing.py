"""The maximum likelihood of a model with latent classes.

SAEM's chains would seldom cross from one class to another. So an approximation within each class is climbed in its
place, and importance sampling goes on from there.
"""

from collections.abc import Iterator
from dataclasses import replace

from pymc_saem._util.frozen import frozen
from pymc_saem.core.problem import Problem
from pymc_saem.integrate.covariance import Evidence
from pymc_saem.methods.aims import Aims
from pymc_saem.methods.approximate import Approximate
from pymc_saem.methods.interface import Estimate, Start
from pymc_saem.methods.kinds import FOCEI, LAPLACE
from pymc_saem.methods.refinement import Approach, Refinement

_CLIMBING_SHARE = 0.5  # of the work of a fit, for its progress


@frozen
class Summing:
    """A `Method`, with fields as in `Saem`."""

    precision: float = 1.0
    probe: bool = True

    def estimates(self, problem: Problem, start: Start) -> Iterator[Estimate]:
        for estimate, stage in _approximation(problem).climb(problem, start):  # noqa: B007 - the last stage is used
            yield replace(estimate, done=_CLIMBING_SHARE * estimate.done)
        point = stage.point
        estimate = replace(estimate, phase="refining", done=_CLIMBING_SHARE)
        yield estimate

        approach = Approach(point.theta, estimate.scale, estimate.widening, point.outer, point.shards, True, True)
        refinement = Refinement(problem, Aims.of(problem, self.precision), move=True, probe=self.probe, guesses=False)
        yield from refinement.estimates(estimate, approach)

    def evidence(self, problem: Problem, start: Start) -> Evidence:
        """The approximation's, which is enough to screen covariates."""
        return _approximation(problem).evidence(problem, start)


def _approximation(problem: Problem) -> Approximate:
    """FOCEI's needs no third derivatives, and so copes better with kinks."""
    return Approximate(FOCEI if problem.gaussian_rows else LAPLACE)

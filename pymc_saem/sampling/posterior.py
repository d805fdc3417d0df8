"""Reads a model's whole posterior, on the unconstrained scale: the fit's problem, with priors and their Jacobians."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pymc as pm

from pymc_saem._util.frozen import frozen
from pymc_saem.compiler.graph import Graph, Node
from pymc_saem.compiler.program import Program
from pymc_saem.core.problem import Problem
from pymc_saem.errors import ModelError, listed
from pymc_saem.model.evaluation import Evaluation
from pymc_saem.model.lowering import Lowering, NotLowered
from pymc_saem.model.population import Given, LogPrior
from pymc_saem.model.problems import density_of
from pymc_saem.model.reading import Reading
from pymc_saem.model.tape import Symbolic, Tensor
from pymc_saem.model.variables import apply_transform
from pymc_saem.sampling.sites import Sites
from pymc_saem.sampling.standardising import standardised, with_sites

_ELSEWHERE = "Use pm.sample with its own steps."


@frozen
class Posterior:
    reading: Reading
    problem: Problem  # in θ and the centred φ. Its log prior has the Jacobians
    program: Program  # in θ and u, still without its sites

    @classmethod
    def read(cls, model: pm.Model | None, initvals: Given | None = None, backend: str = "auto") -> "Posterior":
        try:
            reading = Reading(model, initvals=initvals, priors=True, backend=backend, scalar_predictions=True)
        except ModelError as error:
            raise ModelError(f"{error} To sample the model as it is, use pm.sample with its own steps.") from None
        if reading.classes:
            raise ModelError(f"The latent classes {listed(reading.classes.names)} cannot be sampled. {_ELSEWHERE}")
        if reading.subjects.tied:
            raise ModelError(f"Crossed, tied or widely nested effects cannot be sampled. {_ELSEWHERE}")
        if reading.program is None:
            raise ModelError(f"Only a compiled model's posterior is sampled. {_ELSEWHERE} ({reading.fallback})")
        terms = reading.prior_terms + _jacobians(reading)
        problem = replace(reading.problem, full_log_prior=LogPrior(Evaluation(reading.tape, terms)))
        return cls(reading, problem, standardised(reading.program, _lowered(reading, terms)))

    def standard(self, sites: Sites) -> Problem:
        """The problem whose effects are u. Its subjects' densities add up to the log posterior."""
        program = with_sites(self.program, sites)
        density = density_of(program, self.problem.density.name)
        return replace(self.problem, density=density, phi=np.zeros_like(self.problem.phi), full_log_prior=None)


def _jacobians(reading: Reading) -> list[Tensor]:
    transformed = [p for p in reading.population if p.transform is not None]
    return [apply_transform(reading.tracer, p.rv, p.transform, "log_jac_det", p.unconstrained) for p in transformed]


def _lowered(reading: Reading, terms: Sequence[Tensor]) -> Node:
    """Their sum as a scalar expression of θ, with its data as constants."""
    lowering = Lowering(reading.tape, reading.subjects)
    try:
        nodes = [lowering.single(k) for x in terms if isinstance(x, Symbolic) for k in x.ids.ravel().tolist()]
    except NotLowered as reason:
        raise ModelError(f"The priors cannot be compiled, because {reason.cause}. {_ELSEWHERE}") from None
    data = lowering.subject_columns.matrix()[0]
    g = Graph()
    nodes = g.copied(nodes, lambda node: g.const(data[node.key]) if node.op == "column" else None)
    return g.sum(nodes) + sum(float(np.sum(x)) for x in terms if not isinstance(x, Symbolic))

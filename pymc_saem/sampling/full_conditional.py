"""Reads the distribution of some random effects given every other free variable, on PyMC's unconstrained scale.

A fit integrates out what no data depend on, such as missing observations. A step of a Gibbs sampler must not: another
step moves those variables from where they stand. So here θ is all the rest of the point, discrete variables included.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pymc as pm
from pymc.distributions.distribution import PartialObservedRV
from pymc.logprob.transforms import LogTransform
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_saem._util.checks import one_of
from pymc_saem.compiler.graph import PHI, Node
from pymc_saem.compiler.program import Program
from pymc_saem.errors import ModelError
from pymc_saem.model.densities import Term, log_density, make_term, normal, observed_terms, parameters
from pymc_saem.model.general import General
from pymc_saem.model.observation import family
from pymc_saem.model.problems import pose, separate
from pymc_saem.model.reading import BACKENDS, MAX_PARAMETERS
from pymc_saem.model.sums import split_sums
from pymc_saem.model.tape import Symbolic, Tape
from pymc_saem.model.tracer import Tracer
from pymc_saem.model.variables import Parameter, apply_transform

Point = Mapping[str, np.ndarray]

_STEP = 1e-5  # of central differences, relative to φ: about the cube root of the rounding error


class FullConditional:
    """A `Problem` for the variables ``moved``, and the way between a point and its θ and φ."""

    def __init__(self, model: pm.Model, moved: Sequence[Variable], point: Point, backend: str) -> None:
        one_of("backend", backend, BACKENDS)
        tape = Tape()
        tracer = Tracer(tape)
        tape.input("theta", np.zeros(1))  # so that θ is never empty
        tracer.values.update({rv: tracer(model.rvs_to_values[rv]) for rv in model.observed_RVs})
        variables = {rv: _declare(tracer, model, rv, point, rv in moved) for rv in model.free_RVs}
        effects = [p for rv, p in variables.items() if rv in moved]
        given = [p for rv, p in variables.items() if rv not in moved]

        priors = [term for effect in effects for term in _free_terms(tracer, model, effect)]
        terms = _dependent_terms(tracer, model, variables, moved)
        try:
            parts, live = separate(tape, effects, priors, terms)
        except ModelError as error:
            raise ModelError(
                f"NlmeIMH cannot move {', '.join(effect.name for effect in effects)} one subject at a time. Give it "
                f"the random effects of one grouping, and leave the other variables to other steps; or give it all "
                f"of model.free_RVs. ({error})"
            ) from None
        used = sum(live[p.unconstrained.ids].sum() for p in given)
        # A scalar program would choose among all of them for each subject.
        fallback = "the other variables hold too many values" if used > MAX_PARAMETERS else ""
        self.problem = pose(parts, backend, rewrite=_in_phi, wrap=_GeneralInPhi, fallback=fallback).problem

        self.subjects = parts.subjects
        self._given = [model.rvs_to_values[p.rv].name for p in given]
        self._moved = [(model.rvs_to_values[effect.rv], effect.span, effect.shape) for effect in effects]
        self._padding = self.subjects.arrange(np.ones(len(self.subjects.slot))) == 0

    def theta(self, point: Point) -> np.ndarray:
        return np.concatenate([[0.0], *(np.ravel(point[name]) for name in self._given)])

    def phi(self, point: Point, rng: np.random.Generator) -> np.ndarray:
        """(subjects, effects, 1). The padding of short subjects is not in the point, and is drawn from its prior."""
        phi = self.subjects.arrange(np.concatenate([np.ravel(point[value.name]) for value, _, _ in self._moved]))
        if self._padding.any():
            phi[self._padding] = rng.standard_normal(self._padding.sum())
        return phi[:, :, None]

    def values(self, phi: np.ndarray) -> dict[str, np.ndarray]:
        elements = phi[self.subjects.subject, self.subjects.slot, 0]
        return {value.name: elements[span].reshape(shape).astype(value.dtype) for value, span, shape in self._moved}


def _declare(tracer: Tracer, model: pm.Model, rv: Variable, point: Point, moved: bool) -> Parameter:
    """Make a free variable an input of the tape: part of φ if it is moved, and otherwise of θ."""
    kind = "phi" if moved else "theta"
    value = model.rvs_to_values[rv]
    transform = model.rvs_to_transforms.get(rv)
    start = np.array(point[value.name], float)
    first = len(tracer.tape.start(kind))
    inputs = tracer.tape.input(kind, start)
    tracer.values[value] = inputs
    natural = apply_transform(tracer, rv, transform, "backward", inputs)
    tracer.values[rv] = natural
    dims = tuple(model.named_vars_to_dims.get(rv.name, (None,) * rv.ndim))
    return Parameter(rv, rv.name, start.shape, dims, slice(first, first + start.size), transform, inputs, natural)


def _dependent_terms(
    tracer: Tracer, model: pm.Model, variables: Mapping[Variable, Parameter], moved: Sequence[Variable]
) -> list[Term]:
    """The parts of the joint density that change with the moved variables, other than their own."""
    tape = tracer.tape
    # A transform's bounds may tie a variable that is not moved to one that is.
    varying = {rv for rv, p in variables.items() if tape.depends(tape.ids(p.natural)) & PHI}
    terms: list[Term] = []
    for rv in model.basic_RVs:
        if rv in moved or varying.isdisjoint(ancestors(rv.owner.inputs, blockers=model.basic_RVs)):
            continue
        if rv in variables:
            own = _free_terms(tracer, model, variables[rv])
        else:
            own = observed_terms(tracer, model, rv, np.asarray(tracer(rv)))
        for term in own:
            terms += split_sums(tape, term) if len(term.ids) == 1 else [term]
    for potential in model.potentials:
        terms += split_sums(tape, make_term(tape, potential.name, tracer(potential)))
    return [term for term in terms if tape.depends(term.ids) & PHI]


def _is_gaussian(p: Parameter) -> bool:
    """On its unconstrained scale."""
    if p.transform is None:
        return family(p.rv) == "NormalRV"
    return family(p.rv) == "LogNormalRV" and isinstance(p.transform, LogTransform)


def _free_terms(tracer: Tracer, model: pm.Model, p: Parameter) -> list[Term]:
    """The density of a free variable's unconstrained value."""
    tape = tracer.tape
    if _is_gaussian(p):
        moments = parameters(tracer, p.rv)
        return [make_term(tape, p.name, normal(tape, p.unconstrained, *moments), *moments)]
    if isinstance(p.rv.owner.op, PartialObservedRV):  # its density takes the observed part too
        parts = [tracer(model.logp([p.rv], jacobian=False, sum=False)[0])]
    else:
        parts = [log_density(tracer, model, p.rv, p.natural)]
    if p.transform is not None:
        parts.append(apply_transform(tracer, p.rv, p.transform, "log_jac_det", p.unconstrained))
    return [make_term(tape, p.name, part) for part in parts if isinstance(part, Symbolic)]


class _ProgramInPhi(Program):
    """θ may be long and partly discrete, and no kernel needs derivatives by it."""

    def kernel(self, name: str) -> list[Node]:
        outputs = super().kernel(name)
        return outputs[: 1 + len(self.declared)] if name == "gradient" else outputs


def _in_phi(program: Program, phi: np.ndarray) -> tuple[Program, np.ndarray]:
    return _ProgramInPhi(**vars(program)), phi


@dataclass
class _GeneralInPhi:
    """Likewise, with all the central differences in one batch."""

    general: General
    name: str = "numpy"

    def __call__(self, kernel: str, theta: np.ndarray, phi: np.ndarray, subjects: np.ndarray) -> np.ndarray:
        if kernel != "gradient":
            return self.general(kernel, theta, phi, subjects)
        n, d, draws = phi.shape
        step = _STEP * (1 + np.abs(phi))
        signs = np.hstack([np.zeros((d, 1)), np.eye(d), -np.eye(d)])[:, :, None]
        points = (phi[:, :, None] + step[:, :, None] * signs).reshape(n, d, -1)
        value = self.general("value", theta, points, subjects).reshape(n, -1, draws)
        slope = (value[:, 1 : 1 + d] - value[:, 1 + d :]) / (2 * step)
        return np.concatenate([value[:, :1], slope], axis=1)

"""Reads the law of some random effects given every other free variable, on the scale of PyMC's value variables.

A fit integrates out what no data depend on, such as missing observations. A step of a Gibbs sampler must not: another
step moves those variables from where they stand. So here θ is all the rest of the point, discrete variables included.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorType

from pymc_saem._util.checks import one_of
from pymc_saem.compiler.graph import PHI, Node
from pymc_saem.compiler.interpreter import Interpreted
from pymc_saem.compiler.native import Compiled
from pymc_saem.compiler.program import Program
from pymc_saem.core.problem import Density, Problem
from pymc_saem.errors import ModelError
from pymc_saem.model.densities import Term, family, log_density, make_term, normal, observed_terms, parameters
from pymc_saem.model.general import General
from pymc_saem.model.lowering import NotLowered, lower
from pymc_saem.model.reading import BACKENDS, MAX_PARAMETERS
from pymc_saem.model.subjects import find_subjects, live_blocks
from pymc_saem.model.sums import split_sums
from pymc_saem.model.tape import Symbolic, Tape
from pymc_saem.model.tracer import Tracer
from pymc_saem.model.variables import Parameter, apply_transform

Point = Mapping[str, np.ndarray]


class FullConditional:
    """A `Problem` for the variables ``moved``, and the way between a point and its θ and φ."""

    def __init__(self, model: Any, moved: Sequence[Variable], point: Point, backend: str) -> None:
        one_of("backend", backend, BACKENDS)
        tape = Tape()
        tracer = Tracer(tape)
        tape.input("theta", np.zeros(1))  # so that θ is never empty
        observed = {rv: tracer(model.rvs_to_values[rv]) for rv in model.observed_RVs}
        tracer.values.update(observed)
        variables = {rv: _declare(tracer, model, rv, point, rv in moved) for rv in model.free_RVs}
        effects = [variables[rv] for rv in model.free_RVs if rv in moved]
        self._given = [model.rvs_to_values[rv].name for rv in model.free_RVs if rv not in moved]
        self._moved = [(model.rvs_to_values[effect.rv], effect.span, effect.shape) for effect in effects]

        # A transform's bounds may tie a variable that is not moved to one that is.
        varying = {rv for rv, p in variables.items() if tape.depends(tape.ids(p.natural)) & PHI}
        priors, terms = [term for effect in effects for term in _free_terms(tracer, model, effect)], []
        for rv in model.basic_RVs:
            if rv not in moved and not varying.isdisjoint(ancestors(rv.owner.inputs, blockers=model.basic_RVs)):
                if rv in observed:
                    terms += observed_terms(tracer, model, rv, np.asarray(observed[rv]))
                else:
                    terms += _free_terms(tracer, model, variables[rv])
        terms = [part for term in terms for part in (split_sums(tape, term) if len(term.ids) == 1 else [term])]
        for potential in model.potentials:
            terms += split_sums(tape, make_term(tape, potential.name, tracer(potential)))
        terms = [term for term in terms if tape.depends(term.ids) & PHI]

        blocks, live = live_blocks(tape, priors + terms)
        try:
            self.subjects, owners = find_subjects(tape, effects, priors + terms, blocks, live)
        except ModelError as error:
            raise ModelError(
                f"NlmeIMH cannot move {', '.join(effect.name for effect in effects)} one subject at a time. Give it "
                f"the random effects of one grouping, and leave the other variables to other steps. ({error})"
            ) from None
        pairs = list(zip(priors + terms, owners, strict=True))
        parts = tape, self.subjects, pairs[: len(priors)], pairs[len(priors) :]
        used = sum(live[p.unconstrained.ids].sum() for rv, p in variables.items() if rv not in moved)
        density: Density
        try:
            if used > MAX_PARAMETERS:  # a scalar program would choose among all of them for each subject
                raise NotLowered
            program = _ProgramInPhi(**vars(lower(*parts)))
        except NotLowered:
            density, features = _GeneralInPhi(General(*parts)), (False, False, 0.0)
        else:
            density = Interpreted(program) if backend == "numpy" else Compiled(program)
            features = program.gaussian_rows, program.gaussian_prior, program.cost
        theta, phi = tape.start("theta"), self.subjects.arrange(tape.start("phi"))
        everyone, free = np.arange(len(phi)), np.arange(len(theta))
        self.problem = Problem(density, everyone, phi, theta, free, np.zeros(len(theta), bool), *features)
        self._padding = self.subjects.arrange(np.ones(len(self.subjects.slot))) == 0

        roots = [*model.basic_RVs, *model.potentials, *(model.rvs_to_values[rv] for rv in observed)]
        shared = [v for v in ancestors(roots) if isinstance(v, SharedVariable) and isinstance(v.type, TensorType)]
        self._data = [(v, v.get_value(borrow=True), v.get_value(borrow=False)) for v in shared]

    def is_stale(self, thorough: bool) -> bool:
        """Whether a `pymc.Data` has been set since the reading; if ``thorough``, or changed in place."""
        return any(
            not np.array_equal(now, copy, equal_nan=True)
            for variable, seen, copy in self._data
            if (now := variable.get_value(borrow=True)) is not seen or thorough
        )

    def theta(self, point: Point) -> np.ndarray:
        return np.concatenate([[0.0], *(np.ravel(point[name]) for name in self._given)])

    def phi(self, point: Point, rng: np.random.Generator) -> np.ndarray:
        """(subjects, effects, 1). The padding of short subjects is no part of the point, and is drawn from its law."""
        phi = self.subjects.arrange(np.concatenate([np.ravel(point[value.name]) for value, _, _ in self._moved]))
        if self._padding.any():
            phi[self._padding] = rng.standard_normal(self._padding.sum())
        return phi[:, :, None]

    def values(self, phi: np.ndarray) -> dict[str, np.ndarray]:
        elements = phi[self.subjects.subject, self.subjects.slot, 0]
        return {value.name: elements[span].reshape(shape).astype(value.dtype) for value, span, shape in self._moved}


def _declare(tracer: Tracer, model: Any, rv: Variable, point: Point, moved: bool) -> Parameter:
    value, transform, kind = model.rvs_to_values[rv], model.rvs_to_transforms.get(rv), "phi" if moved else "theta"
    start, position = np.array(point[value.name], float), len(tracer.tape.start(kind))
    inputs = tracer.values[value] = tracer.tape.input(kind, start)
    natural = tracer.values[rv] = apply_transform(tracer, rv, transform, "backward", inputs)
    dims = tuple(model.named_vars_to_dims.get(rv.name, (None,) * rv.ndim))
    return Parameter(rv, rv.name, start.shape, dims, slice(position, position + start.size), transform, inputs, natural)


def _free_terms(tracer: Tracer, model: Any, p: Parameter) -> list[Term]:
    """The density of a free variable's unconstrained value."""
    tape, kind = tracer.tape, family(p.rv)
    if (kind, type(p.transform).__name__) in (("NormalRV", "NoneType"), ("LogNormalRV", "LogTransform")):
        moments = parameters(tracer, p.rv)
        return [make_term(tape, p.name, normal(tape, p.unconstrained, *moments), *moments)]
    if kind == "PartialObservedRV":  # its density takes the observed part too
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


@dataclass
class _GeneralInPhi:
    """Likewise, with all the central differences in one batch."""

    general: General
    name: str = "numpy"

    def __call__(self, kernel: str, theta: np.ndarray, phi: np.ndarray, subjects: np.ndarray) -> np.ndarray:
        if kernel != "gradient":
            return self.general(kernel, theta, phi, subjects)
        (n, d, draws), step = phi.shape, 1e-5 * (1 + np.abs(phi))
        signs = np.hstack([np.zeros((d, 1)), np.eye(d), -np.eye(d)])[:, :, None]
        points = (phi[:, :, None] + step[:, :, None] * signs).reshape(n, d, -1)
        value = self.general("value", theta, points, subjects).reshape(n, -1, draws)
        return np.concatenate([value[:, :1], (value[:, 1 : 1 + d] - value[:, 1 + d :]) / (2 * step)], axis=1)

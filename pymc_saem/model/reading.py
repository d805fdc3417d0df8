"""Reads a PyMC model once, for the algorithms and for naming their results."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable

import pymc_saem.model.rules  # noqa: F401 - registers them
from pymc_saem.compiler.graph import PHI, Node, ancestors
from pymc_saem.compiler.interpreter import Steps
from pymc_saem.compiler.program import Program
from pymc_saem.errors import ModelError
from pymc_saem.model import population
from pymc_saem.model.coords import label_array
from pymc_saem.model.densities import log_density, make_term, observed_terms
from pymc_saem.model.evaluation import Evaluation
from pymc_saem.model.labelled import plain_model
from pymc_saem.model.problems import Owned, Separated, pose, separate
from pymc_saem.model.recentre import recentre
from pymc_saem.model.roles import find_roles
from pymc_saem.model.subjects import live_blocks, subject_of
from pymc_saem.model.sums import split_sums
from pymc_saem.model.tape import RANDOM, Symbolic, Tape, Tensor
from pymc_saem.model.tracer import Tracer
from pymc_saem.model.variables import Declarations

BACKENDS = ("auto", "numpy", "numba")
MAX_PARAMETERS = 200


class Reading:
    """A model's roles, subjects and `Problem`. The model is left as it was.

    ``observed`` replaces the values of observed variables, by name.

    Attributes
    ----------
    population, effects
        The free variables, as `Parameter`.
    subjects
        Where each element of the random effects stands in φ.
    terms
        The likelihood: each `Term` with the subject of each of its elements.
    problem
        What the algorithms work on. With ``centre=True`` its φ is the centred form of the random effects, whatever
        the model's spelling; `elements` converts back.
    """

    def __init__(
        self,
        model: Any = None,
        *,
        random_effects: Sequence[Any] | None = None,
        fixed: Mapping[Any, Any] | None = None,
        initvals: Mapping[Any, Any] | None = None,
        priors: bool = False,
        backend: str = "auto",
        centre: bool = True,
        observed: Mapping[str, np.ndarray] | None = None,
    ) -> None:
        if backend not in BACKENDS:
            raise ValueError(f"backend must be one of {BACKENDS}, not {backend!r}.")
        self.model = model = plain_model(model)
        self.roles = roles = find_roles(model, random_effects)
        self.fixed = population.by_name(model, fixed, "fixed", roles.population)
        starts = population.by_name(model, initvals, "initvals", [*roles.population, *roles.random_effects])
        self.tape = tape = Tape()
        self.tracer = tracer = Tracer(tape)
        declared = Declarations(model, tracer, starts, self.fixed)
        data = {rv: declared.observe(rv, (observed or {}).get(rv.name)) for rv in roles.observed}
        for rv in model.free_RVs:
            if rv in roles.population or rv in roles.random_effects:
                declared.declare(rv, rv in roles.random_effects)
        self.population, self.effects = declared.population, declared.effects
        if (size := len(tape.start("theta"))) > MAX_PARAMETERS:
            largest = max(self.population, key=lambda parameter: parameter.size)
            raise ModelError(
                f"The model has {size} population parameters, and the limit is {MAX_PARAMETERS}. "
                f"If {largest.name} is a random effect, name it in random_effects=[...] with the others."
            )

        terms = [term for rv, value in data.items() for term in observed_terms(tracer, model, rv, value)]
        self.n_observations = sum(len(term.ids) for term in terms)
        potentials = [part for v in roles.potentials for part in split_sums(tape, make_term(tape, v.name, tracer(v)))]
        self.n_observations += max((len(term.ids) for term in potentials), default=0)
        terms = [x for t in terms for x in (split_sums(tape, t) if len(t.ids) == 1 and t.mean is None else [t])]
        terms = [term for term in terms + potentials if len(term.ids)]
        if not terms:
            raise ModelError("The model has no data: every observation is missing.")
        parts, live = separate(tape, self.effects, declared.priors, terms)
        self.subjects = parts.subjects
        self.priors = parts.priors
        self.terms = parts.terms

        self.held = population.held(tape, self.population, self.fixed)
        self.unused = ~self.held & ~live[population.input_ids(self.population)] & (not priors)
        # What a result records, so that the model can be read again in the same way.
        self.arguments = {
            "population": [p.name for p in self.population],
            "random_effects": [effect.name for effect in self.effects],
            "fixed": {name: _plain(value) for name, value in self.fixed.items()},
            "initvals": {p.name: _plain(starts[p.name]) for p in self.population if p.name in starts},
            "priors": bool(priors),
            "backend": backend,
        }
        self._pose(centre)

    def _pose(self, centre: bool) -> None:
        """Set the problem, with its program or the reason that it has none."""
        parts = Separated(self.tape, self.subjects, self.priors, self.terms)
        centring = partial(recentre, evaluate=partial(_at_start, self.tape.start("theta")))
        posed = pose(parts, str(self.arguments["backend"]), rewrite=centring if centre else None)
        self.program = posed.program
        self.fallback = posed.fallback
        self.problem = replace(
            posed.problem,
            free=np.flatnonzero(~self.held & ~self.unused),
            full_bounded=population.bounded(self.tape, self.population),
            full_log_prior=self._log_prior() if self.arguments["priors"] else None,
        )

    def with_terms(self, terms: Owned) -> "Reading":
        """The same variables and subjects, with another likelihood on the same tape."""
        other = copy.copy(self)
        other.terms = terms
        other._pose(centre=True)
        return other

    def _log_prior(self) -> population.LogPrior:
        """The density of the natural values, as `pymc.find_MAP` has it: no Jacobians."""
        parts = [self.tracer(penalty) for penalty in self.roles.penalties]
        for p in self.population:
            if not self.held[p.span].all():
                parts.append(log_density(self.tracer, self.model, p.rv, p.natural))
        return population.LogPrior(Evaluation(self.tape, parts))

    @cached_property
    def labels(self) -> list[str]:
        """A name for each element of θ."""
        return [label for p in self.population for label in population.labels(self.model, p.name, p.shape)]

    @cached_property
    def subject_axis(self) -> tuple[str, np.ndarray]:
        """The name of the subjects' dimension, and their labels: one element each, whatever their type."""
        if self.subjects.axis is not None:
            name, axis = self.subjects.axis
            dim = next(effect for effect in self.effects if effect.name == name).dims[axis]
            if dim is not None:
                labels = self.model.coords.get(dim)
                known = labels is not None and len(labels) == self.subjects.count
                return dim, label_array(labels) if known else np.arange(self.subjects.count)
        return "subject", np.arange(self.subjects.count)

    @property
    def one_for_each_subject(self) -> list[str]:
        """Population parameters that may have been meant as random effects."""
        n, dim = self.subjects.count, self.subject_axis[0]
        estimated = (p for p in self.population if not self.held[p.span].all())
        return [p.name for p in estimated if dim in p.dims or (n >= 8 and n in p.shape and not any(p.dims))]

    @cached_property
    def in_prior(self) -> np.ndarray:
        """Which elements of θ describe the law of the centred random effects."""
        if self.program is None:
            _, live = live_blocks(self.tape, [term for term, _ in self.priors])
            return live[population.input_ids(self.population)]
        used = [node.key for node in ancestors([self.program.prior]) if node.op == "theta"]
        return np.isin(np.arange(len(self.held)), used)

    @property
    def bicc_charges(self) -> np.ndarray:
        """For each element of θ. Delattre, Lavielle and Poursat charge only the random effects' law by subject."""
        return np.log(np.where(self.in_prior, self.subjects.count, self.n_observations))

    @cached_property
    def deterministics(self) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
        """Those of population parameters alone, and those of random effects too."""
        found: tuple[dict[str, Tensor], dict[str, Tensor]] = {}, {}
        for variable in self.model.deterministics:
            x = self.tracer(variable)
            depends = self.tape.depends(x.ids) if isinstance(x, Symbolic) else 0
            if depends and not depends & RANDOM:
                found[bool(depends & PHI)][variable.name] = x
        return found

    def subject_of(self, x: Tensor) -> np.ndarray:
        """The subject that each element of a traced tensor depends on. All are -1 if some element mixes subjects."""
        return subject_of(self.tape, self.subjects, self.tape.ids(x))

    def evaluation(self, variables: Sequence[Variable]) -> Evaluation:
        """Any expressions of the model's variables, as a function of the full θ and of `elements`."""
        return Evaluation(self.tape, [self.tracer(variable) for variable in variables])

    def elements(self, full_theta: np.ndarray, phi: np.ndarray) -> np.ndarray:
        """φ of all subjects, (subjects, effects, draws), as the tape's inputs, (elements, draws)."""
        if self.program is not None and self.program.declared != self.program.phi:
            phi = self.problem.density("declared", full_theta, phi, np.arange(self.subjects.count))
        return self.subjects.elements(phi)


def _at_start(theta: np.ndarray, program: Program, node: Node, phi: np.ndarray) -> np.ndarray:
    return Steps(program, [node])(theta, phi[:, :, None], np.arange(len(phi)))[:, 0, 0]


def _plain(value: Any) -> Any:
    """Nested lists for JSON, with None for NaN."""
    value = np.asarray(value, float)
    return np.where(np.isnan(value), np.array(None), value).tolist()

"""Reads a PyMC model once, for the algorithms and for naming their results."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pymc as pm
from numpy.typing import ArrayLike
from pytensor.graph.basic import Variable

import pymc_saem.model.rules  # noqa: F401 - registers them
from pymc_saem._util.checks import one_of
from pymc_saem.compiler.graph import PHI, Node, ancestors
from pymc_saem.compiler.interpreter import Steps
from pymc_saem.compiler.program import Program
from pymc_saem.errors import ModelError
from pymc_saem.model import population
from pymc_saem.model.cautions import find_cautions
from pymc_saem.model.classes import Classes
from pymc_saem.model.coords import label_array, refuse_unstorable, spare
from pymc_saem.model.densities import log_density
from pymc_saem.model.evaluation import Evaluation
from pymc_saem.model.labelled import plain_model
from pymc_saem.model.latent import record_with_latent
from pymc_saem.model.problems import Owned, Separated, density_of, pose, pose_summed, pose_tied
from pymc_saem.model.recentre import recentre
from pymc_saem.model.recording import Recording, record
from pymc_saem.model.roles import Hierarchy, Named
from pymc_saem.model.subjects import live_blocks, subject_of
from pymc_saem.model.tape import RANDOM, Symbolic, Tensor
from pymc_saem.model.variables import Parameter

BACKENDS = ("auto", "numpy", "numba")
MAX_PARAMETERS = population.MAX_PARAMETERS


class Deterministics(NamedTuple):
    population: dict[str, Tensor]  # of population parameters alone
    individual: dict[str, Tensor]  # of random effects too


class Reading:
    """A model's roles, subjects and `Problem`. The model is left as it was.

    ``observed`` replaces the values of observed variables, by name. With ``scalar_predictions``, a scalar that has
    parents and that no data depend on is left out, as such a vector always is.

    Attributes
    ----------
    population, effects
        The free variables, as `Parameter`.
    subjects
        Where each element of the random effects stands in φ. If they are ``tied``, the problem's density is a `Joint`.
    classes
        The effects that are latent classes, if any are. The problem's density is then `Summed`.
    priors, terms
        The density of the random effects, and the likelihood: each `Term` with the subject of each of its elements.
    held, unused
        Masks of the elements of θ that are fixed, and of those that the likelihood does not depend on.
    problem
        What the algorithms work on. With ``centre=True`` its φ is the centred form of the random effects, whatever
        the model's spelling; `elements` converts back.
    program, fallback
        The scalar program, or else None and the reason that the compiled back end cannot run this model.
    """

    def __init__(
        self,
        model: pm.Model | None = None,
        *,
        random_effects: Named | None = None,
        fixed: population.Given | None = None,
        initvals: population.Given | None = None,
        priors: bool = False,
        backend: str = "auto",
        centre: bool = True,
        observed: Mapping[str, np.ndarray] | None = None,
        scalar_predictions: bool = False,
    ) -> None:
        one_of("backend", backend, BACKENDS)
        self.model = plain_model(model)
        refuse_unstorable(map(str, [*self.model.named_vars, *self.model.coords]))
        self._hierarchy = Hierarchy(self.model, scalar_predictions)

        # The arguments that name variables.
        named = None if random_effects is None else self._hierarchy.named(random_effects)
        fixable = self._hierarchy.roles(self._hierarchy.effects if named is None else named).population
        self.fixed = population.by_name(self.model, fixed, "fixed", fixable)
        starts = population.by_name(self.model, initvals, "initvals", self.model.free_RVs)

        # The density, divided among the subjects.
        recording = self._record(named, starts, observed or {})
        self.roles = recording.roles
        self.tracer = recording.tracer
        self.tape = recording.tracer.tape
        self.population = recording.population
        self.effects = recording.effects
        self.subjects = recording.parts.subjects
        self.priors = recording.parts.priors
        self.terms = recording.parts.terms
        self.n_observations = recording.n_observations
        self.classes = Classes.of(self.subjects, self.effects)

        # Which elements of θ are estimated.
        population.refuse_if_too_many(self.population)
        self.held = population.held(self.tape, self.population, self.fixed)
        self.unused = ~self.held & ~recording.live[population.input_ids(self.population)] & (not priors)

        # What a result records, so that the model can be read again in the same way.
        self.arguments: dict[str, object] = {
            "population": [p.name for p in self.population],
            "random_effects": [effect.name for effect in self.effects],
            "fixed": {name: _plain(value) for name, value in self.fixed.items()},
            "initvals": {p.name: _plain(starts[p.name]) for p in self.population if p.name in starts},
            "priors": bool(priors),
            "backend": backend,
        }
        self._pose(centre)

    def _record(
        self, named: list[Variable] | None, starts: Mapping[str, ArrayLike], observed: Mapping[str, np.ndarray]
    ) -> Recording:
        """Named random effects are taken as they are, so that a saved fit reopens with the roles that it had."""
        record_with = partial(record, self._hierarchy, initvals=starts, fixed=self.fixed, observed=observed)
        if named is None:
            return record_with_latent(self._hierarchy, record_with, self.fixed)
        if not named:
            raise ModelError("random_effects is empty. To maximise every variable, use pm.find_MAP.")
        return record_with(named)

    @property
    def _parts(self) -> Separated:
        return Separated(self.tape, self.subjects, self.priors, self.terms)

    def _pose(self, centre: bool) -> None:
        """Set the problem, with the elements of θ that are free and bounded, and with their priors if those count."""
        centring = partial(recentre, evaluate=partial(_at_start, self.tape.start("theta"), self.classes))
        rewrite = centring if centre else None
        backend = str(self.arguments["backend"])
        if self.subjects.tied:
            posed = pose_tied(self._parts, self.effects)
        elif self.classes:
            posed = pose_summed(self._parts, self.classes, backend, rewrite=rewrite)
        else:
            posed = pose(self._parts, backend, rewrite=rewrite)
        self.program = posed.program
        self.fallback = posed.fallback
        with_priors = self.arguments["priors"]
        self.problem = replace(
            posed.problem,
            free=np.flatnonzero(~self.held & ~self.unused),
            full_bounded=population.bounded(self.tape, self.population),
            full_log_prior=population.LogPrior(Evaluation(self.tape, self.prior_terms)) if with_priors else None,
        )

    def with_terms(self, terms: Owned) -> "Reading":
        """The same variables and subjects, with another likelihood on the same tape."""
        other = copy.copy(self)
        other.terms = terms
        other._pose(centre=True)
        return other

    def given_classes(self, combination: np.ndarray) -> "Reading":
        """With each subject known to be in one of the combinations of its latent classes."""
        assert self.classes is not None
        assert self.program is not None
        program = self.classes.given(self.program, combination)
        other = copy.copy(self)
        other.program = program
        other.problem = replace(self.problem, density=density_of(program, self.problem.density.name))
        return other

    @property
    def continuous(self) -> list[Parameter]:
        """The random effects that are not latent classes."""
        return [effect for effect in self.effects if not effect.n_classes]

    @cached_property
    def prior_terms(self) -> list[Tensor]:
        """The log density of θ's natural values, as `pymc.find_MAP` has it: no Jacobians."""
        parts = [self.tracer(penalty) for penalty in self.roles.penalties]
        for p in self.population:
            if not self.held[p.span].all():
                parts.append(log_density(self.tracer, self.model, p.rv, p.natural))
        return parts

    @cached_property
    def labels(self) -> list[str]:
        """A name for each element of θ."""
        return [label for p in self.population for label in population.labels(self.model, p.name, p.shape)]

    @cached_property
    def slot_labels(self) -> list[str]:
        """A name for each element of a subject's φ. One that several variables share is named after the first."""
        names: dict[int, str] = {}
        for effect in self.effects:
            slots = np.unique(self.subjects.slot[effect.span]).tolist()
            for k, slot in enumerate(slots):
                names.setdefault(slot, effect.name if len(slots) == 1 else f"{effect.name}[{k}]")
        return [names[slot] for slot in sorted(names)]

    @cached_property
    def subject_axis(self) -> tuple[str, np.ndarray]:
        """The name of the subjects' dimension, and their labels: one element each, whatever their type."""
        dim, labels = self._labelled_axis()
        if len(labels) == self.subjects.count:
            return dim or "subject", label_array(labels) if isinstance(labels, tuple) else np.arange(len(labels))
        # Subjects beyond the axis are known by the name of their first variable.
        names = {self.subjects.subject[e.span.start]: e.name for e in reversed(self.effects) if not e.shape}
        more = range(len(labels), self.subjects.count)
        if all(subject in names for subject in more):
            return spare("subject", self.model.coords), label_array([*labels, *map(names.get, more)])
        return "subject", np.arange(self.subjects.count)

    def _labelled_axis(self) -> tuple[str | None, tuple[object, ...] | range]:
        """The dim and the labels, or else positions, of the axis that runs over the first subjects."""
        if self.subjects.axis is None:
            return None, range(0)
        name, axis = self.subjects.axis
        effect = next(effect for effect in self.effects if effect.name == name)
        labels = self.model.coords.get(effect.dims[axis])
        if labels is None or len(labels) != effect.shape[axis]:
            return effect.dims[axis], range(effect.shape[axis])
        return effect.dims[axis], tuple(labels)

    @cached_property
    def cautions(self) -> list[str]:
        """Sentences for the user about population parameters that the model treats as random, or may have meant so."""
        estimated = [p for p in self.population if not (self.held | self.unused)[p.span].all()]
        return find_cautions(self._hierarchy, self.roles, self._parts, estimated)

    @cached_property
    def in_prior(self) -> np.ndarray:
        """Which elements of θ describe the distribution of the centred random effects."""
        if self.program is None:
            _, live = live_blocks(self.tape, [term for term, _ in self.priors])
            return live[population.input_ids(self.population)]
        used = [node.key for node in ancestors([self.program.prior]) if node.op == "theta"]
        return np.isin(np.arange(len(self.held)), used)

    @property
    def n_levels(self) -> int:
        """The number of subjects, or with tied effects the levels of the largest grouping."""
        if not self.subjects.tied:
            return self.subjects.count
        return max(max(effect.natural.shape, default=1) for effect in self.effects)

    @property
    def bicc_charges(self) -> np.ndarray:
        """For each element of θ. Delattre, Lavielle and Poursat charge by subject only for those `in_prior`."""
        return np.log(np.where(self.in_prior, self.n_levels, self.n_observations))

    @cached_property
    def deterministics(self) -> Deterministics:
        """Those that depend on free variables, and on no draw from a distribution that is not one."""
        found = Deterministics({}, {})
        for variable in self.model.deterministics:
            x = self.tracer(variable)
            depends = self.tape.depends(x.ids) if isinstance(x, Symbolic) else 0
            if depends and not depends & RANDOM:
                kind = found.individual if depends & PHI else found.population
                kind[variable.name] = x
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


def _at_start(theta: np.ndarray, classes: Classes | None, program: Program, node: Node, phi: np.ndarray) -> np.ndarray:
    """A node's value: (combinations of classes, subjects)."""
    programs = classes.each(program) if classes else [program]
    return np.stack([Steps(x, [node])(theta, phi[:, :, None], np.arange(len(phi)))[:, 0, 0] for x in programs])


def _plain(given: ArrayLike) -> object:
    """Nested lists for JSON, with None for NaN."""
    value = np.asarray(given, float)
    return np.where(np.isnan(value), np.array(None), value).tolist()

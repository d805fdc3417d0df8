"""Which free variables are random effects, and which are population parameters, as far as the graph can tell."""

from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from functools import cached_property
from typing import TypeAlias

import pymc as pm
from pytensor.graph.basic import Variable

from pymc_saem._util.frozen import frozen
from pymc_saem.errors import ModelError, listed, unknown_name
from pymc_saem.model.dependence import Dependence, Variables, constant_scale, is_centred_on_zero, is_long
from pymc_saem.model.observation import family

Named: TypeAlias = str | Variable | Sequence[str | Variable]  # what random_effects= takes

# Two scalars with one hyperprior, such as the means of two arms, are everyday population parameters. From three on,
# they are taken for a sample of groups.
MIN_GROUPS = 3
_CLASSES = ("BernoulliRV", "CategoricalRV")


@frozen
class Roles:
    population: list[Variable]
    random_effects: list[Variable]
    observed: list[Variable]
    potentials: list[Variable]  # those that belong to the likelihood
    penalties: list[Variable]  # those of population parameters alone, which act as priors


@frozen
class Candidates:
    """Variables that are random effects if the subjects stay independent with them, which the graph cannot show."""

    variables: list[Variable]
    may_join_subjects: bool  # as an outer level of nesting does


class Hierarchy:
    """What a model's graph says about its free variables.

    Attributes
    ----------
    effects
        The vectors that are random effects for certain: those whose distribution depends on a free variable, and
        those centred on zero that a free scale multiplies.
    classes
        The discrete ones among them, whatever their distribution depends on.
    """

    def __init__(self, model: pm.Model, scalar_predictions: bool = False) -> None:
        if not model.observed_RVs and not model.potentials:
            raise ModelError("The model has no data. Pass observed= to a variable, or add a pm.Potential.")
        self.model = model
        self._graph = Dependence(model)
        self._parents = self._graph.parents
        reaching = self._graph.ancestry([*model.observed_RVs, *model.potentials])
        self.informed = [v for v in model.free_RVs if v in reaching]  # the data depend on these
        self.classes = [v for v in self.informed if not _is_real(v)]
        others = [v.name for v in self.classes if family(v) not in _CLASSES or not v.ndim]
        if others:
            raise ModelError(
                f"{', '.join(others)}: a discrete latent variable must be a Bernoulli or Categorical vector, with a "
                "class for each subject. Sum out any other, with pm.Mixture or with pm.math.logsumexp in a "
                "pm.Potential, or use pm.sample."
            )
        self._free = self._without_predictions(reaching, scalar_predictions)

    @cached_property
    def effects(self) -> list[Variable]:
        vectors = [v for v in self.informed if v.ndim]
        scaled = {v for v in vectors if self._governors[v] and not self._parents[v]}
        # Of two standard vectors that multiply each other, a short one is the scale, whose sign is free.
        signed = {v for v in scaled if any(map(is_long, self._governors[v] & scaled)) and not is_long(v)}
        return [v for v in vectors if v in self.classes or (self._governors[v] and v not in signed)]

    def candidates(self) -> list[Candidates]:
        """Scalars that share a parameter of their distribution with other variables, and then imputed values."""
        scalars = self._scalars()
        uses = Counter(governor for v in [*self.effects, *scalars] for governor in self._governors[v])
        alike: dict[Variables, list[Variable]] = defaultdict(list)
        for v in scalars:
            if any(uses[governor] > 1 for governor in self._governors[v]):
                alike[self._governors[v]].append(v)
        found = [
            Candidates(group, may_join_subjects=len(group) >= MIN_GROUPS)
            for group in sorted(alike.values(), key=len, reverse=True)
            if len(group) >= MIN_GROUPS or not any(v in uses for v in group)
        ]
        return found + [Candidates([v], may_join_subjects=True) for v in self.informed if v in self._graph.imputed]

    def with_dependents(self, effects: Collection[Variable]) -> list[Variable]:
        """These, and every variable whose distribution depends on one of them, since it is then random too."""
        found = set(effects)
        for v in self.informed:  # parents come first
            if self._parents[v] & found:
                found.add(v)
        return [v for v in self.informed if v in found]

    def named(self, wanted: Named) -> list[Variable]:
        """The variables of ``random_effects=`` and the latent classes, in the model's order."""
        given = [wanted] if isinstance(wanted, str | Variable) else wanted
        names = [v if isinstance(v, str) else v.name for v in given]
        free = {v.name: v for v in self.model.free_RVs}
        for name in names:
            if name not in free:
                raise unknown_name("random_effects", name, free, "a free variable of the model")
            if free[name] not in self.informed:
                raise ModelError(f"The random effect {name} does not reach the likelihood. Use it, or remove it.")
        effects = [v for name, v in free.items() if name in names or v in self.classes]
        for v in self.informed:
            above = [effect.name for effect in effects if effect in self._parents[v]]
            if above and v not in effects:
                raise ModelError(
                    f"The distribution of {v.name} depends on the random effect {', '.join(above)}, so it cannot be a "
                    "population parameter. Add it to random_effects=[...]."
                )
        return effects

    def roles(self, effects: list[Variable]) -> Roles:
        """The part that everything plays, given the random effects."""
        random = set(effects)
        population = [v for v in self._free if v not in random and not self._parents[v] & random]
        potentials = [v for v in self.model.potentials if self._parents[v] & random]
        penalties = [v for v in self.model.potentials if v not in potentials]
        return Roles(population, effects, list(self.model.observed_RVs), potentials, penalties)

    def no_effects(self) -> ModelError:
        """The error for a model in which no random effect was found."""
        vectors = [v.name for v in self.informed if v.ndim]
        advice = "If a variable is latent"
        if vectors:
            advice = f"If a vector with constant parameters ({listed(vectors)}) is latent"
        return ModelError(
            "The model has no random effect: no vector's distribution depends on another free variable, and no "
            f"standard one is multiplied by a free scale. {advice}, as abilities and frailties are, name it in "
            "random_effects=[...] to integrate it out. If none is, use pm.find_MAP, which maximises them all."
        )

    def has_distribution(self, v: Variable, roles: Roles) -> bool:
        """A flat variable has none, unless a Potential gives it one."""
        flat = family(v) in ("FlatRV", "HalfFlatRV")
        return not flat or any(v in self._parents[penalty] for penalty in roles.penalties)

    def is_random(self, v: Variable) -> bool:
        """Whether the model plainly treats a variable as a draw from a population, and not as an unknown constant."""
        if v not in self.informed:
            return False
        if v in self._graph.imputed:
            return True
        if not v.ndim:
            return self._is_exchangeable(v)
        if self._parents[v]:
            return True
        scaled = v in self.effects or (family(v) == "ZeroSumNormalRV" and bool(self._graph.scales(v)))
        return scaled and constant_scale(v) == 1

    @cached_property
    def _governors(self) -> dict[Variable, Variables]:
        """The free variables that set each one's distribution: its parents, or the scale of its non-centred form."""
        return {v: self._parents[v] or self._noncentred_scales(v) for v in self.informed}

    def _noncentred_scales(self, v: Variable) -> Variables:
        if not is_centred_on_zero(v):
            return frozenset()
        scales = self._graph.scales(v).difference(self.classes)  # what a class switches on is a coefficient
        # Scalars multiply each other in every nonlinear model, so more is asked of a scalar: to be standard.
        if scales and not v.ndim and constant_scale(v) != 1:
            return frozenset()
        return scales

    def _scalars(self) -> list[Variable]:
        """Those with governors, but for the loadings and signed scales that multiply a random effect."""
        scalars = [v for v in self.informed if not v.ndim and self._governors[v]]
        return [v for v in scalars if self._parents[v] or self._governors[v].isdisjoint(self.effects)]

    def _is_exchangeable(self, v: Variable) -> bool:
        """Whether a scalar has the distribution of a random effect, or that of several other scalars."""
        governors = self._governors[v]
        scalars = self._scalars()
        if v not in scalars:
            return False
        if any(self._governors[effect] == governors for effect in self.effects):
            return True
        # Two everyday hyperpriors: coefficients scaled by the residual sd, and sds that have one scale.
        if any(governors <= self._parents[rv] for rv in self.model.observed_RVs) and self._parents[v]:
            return False
        if self.model.rvs_to_transforms.get(v) and any(v in self._governors[effect] for effect in self.effects):
            return False
        return sum(self._governors[other] == governors for other in scalars) >= MIN_GROUPS

    def _without_predictions(self, reaching: set[Variable], scalars: bool) -> list[Variable]:
        """The free variables, less the random ones that no data depend on, since those integrate to one.

        A fit takes a scalar that has parents for an unused parameter, and says so. With ``scalars`` it is random too.
        """
        dropped: set[Variable] = set()
        for v in self.model.free_RVs:  # parents come first
            parents = self._parents[v]
            predicted = parents and (v.ndim or scalars)
            random = v in self._graph.imputed or not _is_real(v) or predicted or parents & dropped
            if random and v not in reaching:
                dropped.add(v)
        return [v for v in self.model.free_RVs if v not in dropped]


def find_roles(model: pm.Model, random_effects: Named | None) -> Roles:
    """With the named random effects, or else with those that the graph shows for certain."""
    hierarchy = Hierarchy(model)
    effects = hierarchy.effects if random_effects is None else hierarchy.named(random_effects)
    if not effects:
        raise hierarchy.no_effects()
    return hierarchy.roles(hierarchy.with_dependents(effects))


def _is_real(v: Variable) -> bool:
    return bool(v.dtype.startswith("float"))

"""Which free variables are random effects, and which are population parameters."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors

from pymc_saem.errors import ModelError, unknown_name
from pymc_saem.model.tape import Tape
from pymc_saem.model.tracer import Tracer

_SYMMETRIC = {"NormalRV": 0, "StudentTRV": 1, "LaplaceRV": 0, "LogisticRV": 0, "MvNormalRV": 0}  # where the mean is
_MOVES = ("DimShuffle", "Subtensor", "AdvancedSubtensor", "Reshape", "ViewOp", "SpecifyShape", "Join", "Identity")


@dataclass(frozen=True)
class Roles:
    population: list[Variable]
    random_effects: list[Variable]
    observed: list[Variable]
    potentials: list[Variable]  # those that belong to the likelihood
    penalties: list[Variable]  # those of population parameters alone, which act as priors


class _Graph:
    """The model's variables, each with the free variables that it depends on directly."""

    def __init__(self, model: Any) -> None:
        self.free = set(model.free_RVs)
        self.variables = self.free | set(model.observed_RVs)
        self.users: dict[Variable, list[Variable]] = defaultdict(list)
        self._below: dict[Variable, frozenset[Variable]] = {}
        self.parents = {v: self._inputs(v) for v in model.basic_RVs} | {v: self.below(v) for v in model.potentials}

    def _inputs(self, variable: Variable) -> frozenset[Variable]:
        if variable.owner is None or type(variable.owner.op).__name__ in ("Shape", "Shape_i"):
            return frozenset()
        return frozenset().union(*map(self.below, variable.owner.inputs))

    def below(self, variable: Variable) -> frozenset[Variable]:
        pending = [variable]
        while pending:
            current = pending.pop()
            if current in self._below:
                continue
            inputs = current.owner.inputs if current.owner and current not in self.variables else []
            if missing := [x for x in inputs if x not in self._below]:
                pending += [current, *missing]
                continue
            self._below[current] = (
                frozenset({current} & self.free) if current in self.variables else self._inputs(current)
            )
            for x in inputs:
                self.users[x].append(current)
        return self._below[variable]


def find_roles(model: Any, random_effects: Sequence[Any] | None) -> Roles:
    graph = _Graph(model)
    if not model.observed_RVs and not model.potentials:
        raise ModelError("The model has no data. Pass observed= to a variable, or add a pm.Potential.")
    reaching = _closure([*model.observed_RVs, *model.potentials], graph.parents)
    if discrete := [v.name for v in model.free_RVs if v in reaching and not v.dtype.startswith("float")]:
        raise ModelError(
            f"{', '.join(discrete)}: discrete latent variables cannot be fitted. "
            "Sum them out, with pm.Mixture or with pm.math.logsumexp in a pm.Potential."
        )
    # A vector that no data depend on integrates to one. PyMC makes one for missing observations.
    unused = {
        v
        for v in model.free_RVs
        if v not in reaching
        and (v.name.endswith("_unobserved") or not v.dtype.startswith("float") or (v.ndim and graph.parents[v]))
    }
    unused |= {v for v in model.free_RVs if v not in reaching and _closure([v], graph.parents) & unused}
    free = [v for v in model.free_RVs if v not in unused]
    if random_effects is None:
        effects = _by_rule([v for v in free if v.ndim and v in reaching], graph)
    else:
        effects = _named(model, random_effects, reaching)
    if not effects:
        raise ModelError(
            "The model has no random effect: no vector's distribution depends on another free variable, and no "
            "standard one is multiplied by a free scale. Name it with random_effects=[...], or use pm.find_MAP."
        )
    for v in free:
        if v not in effects and (above := [e.name for e in effects if e in graph.parents[v]]) and v in reaching:
            raise ModelError(
                f"The distribution of {v.name} depends on the random effect {', '.join(above)}, so it cannot be a "
                f"population parameter. Give it one element for each subject, or add it to random_effects=[...]."
            )
    population = [v for v in free if v not in effects and not graph.parents[v] & set(effects)]
    potentials = [v for v in model.potentials if graph.parents[v] & set(effects)]
    penalties = [v for v in model.potentials if v not in potentials]
    return Roles(population, effects, list(model.observed_RVs), potentials, penalties)


def _by_rule(vectors: list[Variable], graph: _Graph) -> list[Variable]:
    scales = {v: found for v in vectors if not graph.parents[v] and (found := _scales(v, graph))}
    # Of two standard vectors that multiply each other, a short one is the scale, whose sign is free.
    signed = {v for v, found in scales.items() if any(map(_is_long, found & scales.keys())) and not _is_long(v)}
    return [v for v in vectors if graph.parents[v] or (v in scales and v not in signed)]


def _closure(variables: Iterable[Variable], parents: dict[Variable, frozenset[Variable]]) -> set[Variable]:
    found: set[Variable] = set()
    pending = list(variables)
    while pending:
        for parent in parents[pending.pop()] - found:
            found.add(parent)
            pending.append(parent)
    return found


def _named(model: Any, wanted: Any, reaching: set[Variable]) -> list[Variable]:
    wanted = [wanted] if isinstance(wanted, str | Variable) else wanted
    names = [v if isinstance(v, str) else v.name for v in wanted]
    free = {v.name: v for v in model.free_RVs}
    for name in names:
        if name not in free:
            raise unknown_name("random_effects", name, free, "a free variable of the model")
        if free[name] not in reaching:
            raise ModelError(f"The random effect {name} does not reach the likelihood. Use it, or remove it.")
    return [v for name, v in free.items() if name in names]


def _op_name(variable: Variable) -> str:
    op = variable.owner.op
    return type(getattr(op, "scalar_op", None) or getattr(op, "core_op", op)).__name__


def _is_zero(variable: Variable) -> bool:
    while variable.owner and _op_name(variable) in ("DimShuffle", "Cast", "Alloc", "Second", "Identity"):
        variable = variable.owner.inputs[-1 if _op_name(variable) == "Second" else 0]
    return isinstance(variable, Constant) and not np.any(variable.data)


def _is_long(variable: Variable) -> bool:
    return int(np.prod(Tracer(Tape())(variable).shape)) >= 10


def _has_pure_factor(x: Variable, graph: _Graph) -> bool:
    """Whether x, or a factor of it, is a function of free variables and of no column of data."""
    if not graph.below(x):
        return False
    if x not in graph.free and _op_name(x) in ("Mul", "TrueDiv", *_MOVES):
        return any(_has_pure_factor(factor, graph) for factor in x.owner.inputs)
    leaves = (v for v in ancestors([x], blockers=graph.free) if isinstance(v, Constant | SharedVariable))
    values = (v.data if isinstance(v, Constant) else v.get_value(borrow=True) for v in leaves)
    return not any(isinstance(v, np.ndarray) and v.dtype.kind == "f" and len(np.unique(v)) > 2 for v in values)


def _scales(variable: Variable, graph: _Graph) -> frozenset[Variable]:
    """For a vector centred on zero: the free variables in a scale or Cholesky factor that multiplies it, if any."""
    position = _SYMMETRIC.get(type(variable.owner.op).__name__)
    if position is None or not _is_zero(variable.owner.op.dist_params(variable.owner)[position]):
        return frozenset()
    pending = [variable]
    while pending:
        current = pending.pop()
        for user in graph.users[current]:
            name, inputs = _op_name(user), user.owner.inputs
            if user.ndim == 0:
                continue
            if name in ("Mul", "Dot", "Einsum") or (name == "TrueDiv" and inputs[0] is current):
                others = frozenset().union(*(graph.below(x) for x in inputs if x is not current))
                # A coefficient that multiplies a random effect is no random effect itself.
                free = others and not any(v.ndim and graph.parents[v] for v in others)
                # A few coefficients may multiply a function of parameters and data, which is no scale.
                if free and (any(_has_pure_factor(x, graph) for x in inputs if x is not current) or _is_long(variable)):
                    return others
                if not others and (name != "Dot" or variable.ndim > 1):
                    pending.append(user)
            elif name.rstrip("1") in _MOVES:
                pending.append(user)
    return frozenset()

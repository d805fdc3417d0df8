"""How the variables of a PyMC model depend on each other, as far as its graph shows."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np
import pymc as pm
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors

from pymc_saem.model.densities import parameters
from pymc_saem.model.observation import family
from pymc_saem.model.tape import Symbolic, Tape
from pymc_saem.model.tracer import Tracer

Variables = frozenset[Variable]

# Where the centre and the scale stand among a distribution's parameters.
_CENTRE = {"NormalRV": 0, "StudentTRV": 1, "LaplaceRV": 0, "LogisticRV": 0, "MvNormalRV": 0}
_SCALE = {
    **{name: position + 1 for name, position in _CENTRE.items()},
    "LogNormalRV": 1,
    "CauchyRV": 1,
    "HalfNormalRV": 1,
    "ZeroSumNormalRV": 0,
}
_MOVES = ("DimShuffle", "Subtensor", "AdvancedSubtensor", "Reshape", "ViewOp", "SpecifyShape", "Join", "Identity")
_LONG = 10  # elements: a shorter vector is more often coefficients than subjects
_INDICATOR_VALUES = 2  # an array with no more values than this is a mask, and no covariate


class Dependence:
    """The model's variables, each with the free variables that it depends on directly: its ``parents``."""

    def __init__(self, model: pm.Model) -> None:
        self._free = set(model.free_RVs)
        self._variables = self._free | set(model.observed_RVs)
        self.imputed = {v for v in model.free_RVs if _is_imputed(model, v)}
        self._users: dict[Variable, list[Variable]] = defaultdict(list)
        self._below: dict[Variable, Variables] = {}
        self.parents = {v: self._below_inputs(v) for v in model.basic_RVs}
        self.parents |= {v: self.below(v) for v in model.potentials}

    def below(self, expression: Variable) -> Variables:
        """The free variables that an expression is made of. There is no recursion, since graphs can be deep."""
        pending = [expression]
        while pending:
            current = pending.pop()
            if current in self._below:
                continue
            if current in self._variables:
                self._below[current] = frozenset({current} & self._free)
                continue
            inputs = current.owner.inputs if current.owner else []
            missing = [x for x in inputs if x not in self._below]
            if missing:
                pending += [current, *missing]
                continue
            self._below[current] = self._below_inputs(current)
            for x in inputs:
                self._users[x].append(current)
        return self._below[expression]

    def ancestry(self, variables: Iterable[Variable]) -> set[Variable]:
        """Their parents, the parents of those, and so on."""
        found: set[Variable] = set()
        pending = list(variables)
        while pending:
            new = self.parents[pending.pop()] - found
            found |= new
            pending += new
        return found

    def scales(self, variable: Variable) -> Variables:
        """The free variables in the first scale or Cholesky factor that multiplies a variable, if there is one."""
        pending = [variable]
        while pending:
            current = pending.pop()
            for user in self._users[current]:
                if variable.ndim and not user.ndim:  # a sum, or one element
                    continue
                if _op_name(user).rstrip("1") in _MOVES:
                    pending.append(user)
                elif _multiplies(user, current):
                    factors = [x for x in user.owner.inputs if x is not current]
                    free = frozenset().union(*map(self.below, factors)) - self.imputed  # those are data
                    if free and self._are_scale(factors, free, variable):
                        return free
                    if not free and (_op_name(user) != "Dot" or variable.ndim > 1):  # X @ beta is a regression
                        pending.append(user)
        return frozenset()

    def _below_inputs(self, variable: Variable) -> Variables:
        if variable.owner is None or _op_name(variable) in ("Shape", "Shape_i"):
            return frozenset()
        return frozenset().union(*map(self.below, variable.owner.inputs))

    def _are_scale(self, factors: list[Variable], free: Variables, scaled: Variable) -> bool:
        if any(v.ndim and self.parents[v] for v in free):
            return False  # what multiplies a random effect is a coefficient
        # A few coefficients may multiply a function of parameters and data, which is no scale.
        return any(map(self._has_pure_factor, factors)) or is_long(scaled)

    def _has_pure_factor(self, x: Variable) -> bool:
        """Whether x, or a factor of it, is a function of free variables and of no column of data."""
        if not self.below(x):
            return False
        if x not in self._free and _op_name(x) in ("Mul", "TrueDiv", *_MOVES):
            return any(map(self._has_pure_factor, x.owner.inputs))
        return not any(v in self.imputed or _is_covariate(v) for v in ancestors([x], blockers=self._free))


def shape_of(variable: Variable) -> tuple[int, ...]:
    """Found without compiling anything."""
    if None in variable.type.shape:
        return tuple(Tracer(Tape())(variable).shape)
    return tuple(variable.type.shape)


def is_long(variable: Variable) -> bool:
    return int(np.prod(shape_of(variable))) >= _LONG


def is_centred_on_zero(rv: Variable) -> bool:
    """Whether its distribution is symmetric about a constant zero."""
    if family(rv) not in _CENTRE:
        return False
    centre = rv.owner.op.dist_params(rv.owner)[_CENTRE[family(rv)]]
    while centre.owner and _op_name(centre) in ("DimShuffle", "Cast", "Alloc", "Second", "Identity"):
        centre = centre.owner.inputs[-1 if _op_name(centre) == "Second" else 0]
    return isinstance(centre, Constant) and not np.any(centre.data)


def constant_scale(rv: Variable) -> float:
    """The largest scale (for a multivariate normal, variance) of a distribution that has a constant one; else NaN."""
    if family(rv) not in _SCALE:
        return np.nan
    scale = parameters(Tracer(Tape()), rv)[_SCALE[family(rv)]]
    return np.nan if isinstance(scale, Symbolic) else float(np.max(scale, initial=0))


def _is_imputed(model: pm.Model, v: Variable) -> bool:
    """PyMC splits a variable with missing values into ``x_observed`` and ``x_unobserved``."""
    stem = v.name.removesuffix("_unobserved")
    return stem != v.name and f"{stem}_observed" in model.named_vars


def _op_name(variable: Variable) -> str:
    op = variable.owner.op
    return type(getattr(op, "scalar_op", None) or getattr(op, "core_op", op)).__name__


def _multiplies(product: Variable, factor: Variable) -> bool:
    name = _op_name(product)
    return name in ("Mul", "Dot", "Einsum") or (name == "TrueDiv" and product.owner.inputs[0] is factor)


def _is_covariate(x: Variable) -> bool:
    if not isinstance(x, Constant | SharedVariable):
        return False
    value = x.data if isinstance(x, Constant) else x.get_value(borrow=True)
    return isinstance(value, np.ndarray) and value.dtype.kind == "f" and len(np.unique(value)) > _INDICATOR_VALUES

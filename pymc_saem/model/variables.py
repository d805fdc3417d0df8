"""Puts the free variables on the tape: their unconstrained inputs, natural values and starts."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pymc.distributions.transforms import _default_transform
from pytensor.graph.basic import Variable

from pymc_saem.errors import ModelError
from pymc_saem.model.densities import Term, family, log_density, make_term, normal, parameters
from pymc_saem.model.tape import Symbolic, Tensor
from pymc_saem.model.tracer import Tracer


@dataclass(frozen=True)
class Parameter:
    """A free variable. ``shape`` and ``span`` describe its unconstrained values, in θ or among the random effects."""

    rv: Variable
    name: str
    shape: tuple[int, ...]
    dims: tuple[str | None, ...]
    span: slice
    transform: Any
    unconstrained: Symbolic
    natural: Tensor

    @property
    def size(self) -> int:
        return int(self.span.stop - self.span.start)


def _transform(model: Any, rv: Variable) -> Any:
    """The model's own, or else the one that keeps the variable within its support."""
    return model.rvs_to_transforms.get(rv) or _default_transform(rv.owner.op, rv)


def apply_transform(tracer: Tracer, rv: Variable, transform: Any, direction: str, x: Tensor) -> Tensor:
    if transform is None:
        return x
    if type(transform).__name__ == "LogTransform":
        return x if direction == "log_jac_det" else tracer.tape("exp" if direction == "backward" else "log", x)
    placeholder = pt.tensor(dtype="float64", shape=x.shape)
    tracer.values[placeholder] = x
    return tracer(getattr(transform, direction)(placeholder, *rv.owner.inputs))


def free_density(tracer: Tracer, model: pm.Model, rv: Variable, value: Tensor) -> Tensor:
    """The log density of a free variable, which may be the missing part of one that PyMC could not split in two."""
    if family(rv) != "PartialObservedRV":
        return log_density(tracer, model, rv, value)
    whole, mask = rv.owner.inputs
    missing = np.asarray(tracer(mask))
    place = np.maximum(np.cumsum(missing) - 1, 0).reshape(missing.shape)  # any value will do where none is missing
    filled = tracer.tape.move(lambda x: x.reshape(-1)[place], value)
    density = log_density(tracer, model, whole, filled)
    return tracer.tape.move(lambda x: x.reshape(-1)[missing.reshape(x.size, -1).any(1)], density)


def _default_start(numeric: Tracer, model: Any, rv: Variable, is_effect: bool) -> np.ndarray:
    chosen = model.rvs_to_initial_values.get(rv)
    if is_effect and family(rv) in ("NormalRV", "LogNormalRV"):
        mean = parameters(numeric, rv)[0]
        return mean if family(rv) == "NormalRV" else np.exp(mean)
    if chosen is not None and not isinstance(chosen, str):
        return numeric(chosen) if isinstance(chosen, Variable) else np.asarray(chosen, float)
    try:
        start = numeric(support_point(rv))
    except NotImplementedError:
        start = None
    if start is None or isinstance(start, Symbolic):
        if is_effect:
            return np.array(np.nan)
        raise ModelError(f"{rv.name} has no default starting value. Pass initvals={{{rv.name!r}: ...}}.")
    return start


def _overlay(start: np.ndarray, given: Any, name: str, argument: str) -> np.ndarray:
    try:
        given = np.broadcast_to(np.asarray(given, float), start.shape)
    except (ValueError, TypeError):
        raise ModelError(f"{argument}[{name!r}] must be numbers of shape {start.shape}, but is {given!r}.") from None
    return np.where(np.isnan(given), start, given)


class Declarations:
    """Declares variables in the model's order, so that each one's parents are known when it is reached."""

    def __init__(self, model: Any, tracer: Tracer, initvals: Mapping[str, Any], fixed: Mapping[str, Any]) -> None:
        self.model, self.tracer, self.initvals, self.fixed = model, tracer, initvals, fixed
        self.numeric = Tracer(tracer.tape)
        self.population: list[Parameter] = []
        self.effects: list[Parameter] = []
        self.priors: list[Term] = []  # of the random effects

    def observe(self, rv: Variable, replacement: np.ndarray | None) -> np.ndarray:
        value = self.tracer(self.model.rvs_to_values[rv])
        if isinstance(value, Symbolic):
            raise ModelError(f"The observed values of {rv.name} depend on free variables. Use a pm.Potential instead.")
        if replacement is not None:
            value = np.where(np.isnan(value), value, np.reshape(replacement, value.shape)).astype(value.dtype)
        self.tracer.values[rv] = self.numeric.values[rv] = value
        return np.asarray(value)

    def declare(self, rv: Variable, is_effect: bool) -> None:
        tracer, tape, transform = self.tracer, self.tracer.tape, _transform(self.model, rv)
        start = self._start(rv, transform, is_effect)
        position = len(tape.start("phi" if is_effect else "theta"))
        gaussian = (family(rv), type(transform).__name__) in (("NormalRV", "NoneType"), ("LogNormalRV", "LogTransform"))
        # With a variance fixed at zero only the non-centred form has a density.
        standardise = is_effect and gaussian and bool(self.fixed) and np.any(parameters(self.numeric, rv)[1] == 0)
        inputs = unconstrained = tape.input("phi" if is_effect else "theta", 0 * start if standardise else start)
        if standardise:
            mean, sd = parameters(tracer, rv)
            unconstrained = tape("add", mean, tape("mul", sd, inputs))
        natural = tracer.values[rv] = apply_transform(tracer, rv, transform, "backward", unconstrained)
        tracer.values[self.model.rvs_to_values[rv]] = unconstrained if self.model.rvs_to_transforms.get(rv) else natural
        dims = tuple(self.model.named_vars_to_dims.get(rv.name, (None,) * rv.ndim))
        span = slice(position, position + start.size)
        parameter = Parameter(rv, rv.name, start.shape, dims, span, transform, inputs, natural)
        (self.effects if is_effect else self.population).append(parameter)
        if is_effect and gaussian:
            moments = (0.0, 1.0) if standardise else parameters(tracer, rv)
            self.priors.append(make_term(tape, rv.name, normal(tape, inputs, *moments)))
        elif is_effect:
            self.priors.append(make_term(tape, rv.name, free_density(tracer, self.model, rv, natural)))
            if transform is not None:
                jacobian = apply_transform(tracer, rv, transform, "log_jac_det", unconstrained)
                self.priors.append(make_term(tape, rv.name, jacobian))

    def _start(self, rv: Variable, transform: Any, is_effect: bool) -> np.ndarray:
        numeric, name = self.numeric, rv.name
        shape = rv.type.shape if None not in rv.type.shape else Tracer(numeric.tape, numeric.values)(rv).shape
        start = np.full(shape, np.nan)
        for argument, given in (("initvals", self.initvals), ("fixed", self.fixed)):
            if name in given:
                start = _overlay(start, given[name], name, argument)
        if np.isnan(start).any():
            start = np.where(np.isnan(start), _default_start(numeric, self.model, rv, is_effect), start)
        with np.errstate(all="ignore"):
            unconstrained = np.array(apply_transform(numeric, rv, transform, "forward", start), float)
        if is_effect:
            unconstrained = np.nan_to_num(unconstrained, nan=0, posinf=0, neginf=0)
            start = apply_transform(numeric, rv, transform, "backward", unconstrained)
        elif np.isnan(unconstrained).any() or (np.isinf(unconstrained).any() and name not in self.fixed):
            raise ModelError(
                f"{name} cannot {'be fixed' if name in self.fixed else 'start'} at {start}: that is outside the "
                "support of its distribution, or on its edge. Choose a value inside it."
            )
        numeric.values[rv] = start
        return unconstrained

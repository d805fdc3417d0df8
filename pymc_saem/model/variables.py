"""Puts the free variables on the tape: their unconstrained inputs, natural values and starts."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pymc.distributions.distribution import support_point
from pymc.distributions.transforms import ZeroSumTransform, _default_transform
from pymc.logprob.transforms import LogTransform, Transform
from pytensor.graph.basic import Variable

from pymc_saem._util.frozen import frozen
from pymc_saem.errors import ModelError
from pymc_saem.model.densities import Term, log_density, make_term, normal, parameters
from pymc_saem.model.observation import family
from pymc_saem.model.tape import Symbolic, Tensor
from pymc_saem.model.tracer import Tracer

_BERNOULLI_CLASSES = 2


@frozen
class Parameter:
    """A free variable. ``shape`` and ``span`` describe its unconstrained values, in θ or among the random effects."""

    rv: Variable
    name: str
    shape: tuple[int, ...]
    dims: tuple[str | None, ...]
    span: slice
    transform: Transform | None
    unconstrained: Symbolic
    natural: Tensor
    n_classes: int = 0  # the values that it can take, if it is a latent class

    @property
    def size(self) -> int:
        return int(self.span.stop - self.span.start)


def apply_transform(tracer: Tracer, rv: Variable, transform: Transform | None, direction: str, x: Tensor) -> Tensor:
    """Call the transform's method ``direction``: ``forward``, ``backward`` or ``log_jac_det``."""
    if transform is None:
        return x
    if isinstance(transform, LogTransform):  # the commonest by far, and building PyMC's graph for it is slow
        if direction == "log_jac_det":
            return x
        return tracer.tape("exp" if direction == "backward" else "log", x)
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


def is_gaussian(rv: Variable, transform: Transform | None) -> bool:
    """Whether the unconstrained value is normal, with the distribution's own two parameters."""
    if transform is None:
        return family(rv) == "NormalRV"
    return family(rv) == "LogNormalRV" and isinstance(transform, LogTransform)


class Declarations:
    """Declares variables in the model's order, so that each one's parents are known when it is reached."""

    def __init__(
        self, model: pm.Model, tracer: Tracer, initvals: Mapping[str, ArrayLike], fixed: Mapping[str, ArrayLike]
    ) -> None:
        self._model = model
        self._tracer = tracer
        self._initvals = initvals
        self._fixed = fixed
        self._at_start = Tracer(tracer.tape)  # has numbers for the variables: their starts
        self.population: list[Parameter] = []
        self.effects: list[Parameter] = []
        self.priors: list[Term] = []  # of the random effects

    def observe(self, rv: Variable, replacement: np.ndarray | None) -> np.ndarray:
        """Give an observed variable its data, or else the replacement with the same values missing."""
        value = self._tracer(self._model.rvs_to_values[rv])
        if isinstance(value, Symbolic):
            raise ModelError(f"The observed values of {rv.name} depend on free variables. Use a pm.Potential instead.")
        if replacement is not None:
            value = np.where(np.isnan(value), value, np.reshape(replacement, value.shape)).astype(value.dtype)
        self._tracer.values[rv] = value
        self._at_start.values[rv] = value
        return np.asarray(value)

    def declare_population(self, rv: Variable) -> None:
        start = self._start(rv, self._population_default)
        unconstrained = self._unconstrain(rv, start)
        is_fixed = rv.name in self._fixed  # it may then be on the edge
        if np.isinf(unconstrained).any() and np.isfinite(start).all() and not is_fixed:
            # An earlier estimate may be at a bound, which no fit could leave.
            inside = self._unconstrain(rv, np.broadcast_to(self._population_default(rv), start.shape))
            unconstrained = np.where(np.isinf(unconstrained), inside, unconstrained)
            start = np.asarray(apply_transform(self._at_start, rv, self._transform(rv), "backward", unconstrained))
        if np.isnan(unconstrained).any() or (np.isinf(unconstrained).any() and not is_fixed):
            raise ModelError(
                f"{rv.name} cannot {'be fixed' if is_fixed else 'start'} at {start}: that is outside the "
                "support of its distribution, or on its edge. Choose a value inside it."
            )
        self._at_start.values[rv] = start
        inputs = self._tracer.tape.input("theta", unconstrained)
        self.population.append(self._bind(rv, self.population, inputs, inputs))

    def declare_effect(self, rv: Variable) -> None:
        """Also records its density. Where it has no valid start, it starts at an unconstrained zero."""
        tracer = self._tracer
        tape = tracer.tape
        transform = self._transform(rv)
        start = np.nan_to_num(self._unconstrain(rv, self._start(rv, self._effect_default)), posinf=0, neginf=0)
        self._at_start.values[rv] = apply_transform(self._at_start, rv, transform, "backward", start)

        gaussian = is_gaussian(rv, transform)
        if gaussian and self._fixed and np.any(parameters(self._at_start, rv)[1] == 0):
            # With a variance fixed at zero only the non-centred form has a density.
            inputs = tape.input("phi", 0 * start)
            mean, sd = parameters(tracer, rv)
            effect = self._bind(rv, self.effects, inputs, tape("add", mean, tape("mul", sd, inputs)))
            parts = [normal(tape, inputs, 0.0, 1.0)]
        else:
            inputs = tape.input("phi", start)
            effect = self._bind(rv, self.effects, inputs, inputs)
            parts = self._unconstrained_density(effect)
        self.effects.append(effect)
        self.priors += [make_term(tape, rv.name, part) for part in parts]

    def declare_class(self, rv: Variable) -> None:
        """A Bernoulli or Categorical effect. Its input is the number of the class, and starts at the first."""
        tracer = self._tracer
        tape = tracer.tape
        start = np.zeros(self._shape(rv), rv.dtype)
        self._at_start.values[rv] = start
        count = parameters(self._at_start, rv)[0].shape[-1] if family(rv) == "CategoricalRV" else _BERNOULLI_CLASSES
        inputs = tape.input("phi", start.astype(float))
        density = log_density(tracer, self._model, rv, start)
        for k in range(1, count):
            density = tape("where", tape("eq", inputs, k), log_density(tracer, self._model, rv, start + k), density)
        self.effects.append(replace(self._bind(rv, self.effects, inputs, inputs), n_classes=count))
        self.priors.append(make_term(tape, rv.name, density))

    def _transform(self, rv: Variable) -> Transform | None:
        """The model's own, or else the one that keeps the variable within its support."""
        return self._model.rvs_to_transforms.get(rv) or _default_transform(rv.owner.op, rv)

    def _bind(self, rv: Variable, earlier: list[Parameter], inputs: Symbolic, unconstrained: Tensor) -> Parameter:
        """Tell the tracer what the variable, and PyMC's value variable for it, are in terms of the tape's inputs."""
        model = self._model
        transform = self._transform(rv)
        natural = apply_transform(self._tracer, rv, transform, "backward", unconstrained)
        self._tracer.values[rv] = natural
        self._tracer.values[model.rvs_to_values[rv]] = unconstrained if model.rvs_to_transforms.get(rv) else natural
        dims = tuple(model.named_vars_to_dims.get(rv.name, (None,) * rv.ndim))
        first = earlier[-1].span.stop if earlier else 0
        return Parameter(rv, rv.name, inputs.shape, dims, slice(first, first + inputs.size), transform, inputs, natural)

    def _unconstrained_density(self, p: Parameter) -> list[Tensor]:
        tracer = self._tracer
        if is_gaussian(p.rv, p.transform):
            return [normal(tracer.tape, p.unconstrained, *parameters(tracer, p.rv))]
        if family(p.rv) == "ZeroSumNormalRV" and isinstance(p.transform, ZeroSumTransform):
            # The transform keeps lengths, and the sd is the same along the axes that sum to zero.
            return [normal(tracer.tape, p.unconstrained, 0.0, _zero_sum_sd(tracer, p))]
        parts = [free_density(tracer, self._model, p.rv, p.natural)]
        if p.transform is not None:
            parts.append(apply_transform(tracer, p.rv, p.transform, "log_jac_det", p.unconstrained))
        return parts

    def _unconstrain(self, rv: Variable, natural: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.array(apply_transform(self._at_start, rv, self._transform(rv), "forward", natural), float)

    def _shape(self, rv: Variable) -> tuple[int, ...]:
        if None in rv.type.shape:
            return tuple(Tracer(self._at_start.tape, self._at_start.values)(rv).shape)
        return tuple(rv.type.shape)

    def _start(self, rv: Variable, default: Callable[[Variable], np.ndarray]) -> np.ndarray:
        """For each element: its fixed value, or else its ``initvals``, or else the default."""
        start = np.full(self._shape(rv), np.nan)
        for argument, given in (("initvals", self._initvals), ("fixed", self._fixed)):
            if rv.name in given:
                start = _overlay(start, given[rv.name], f"{argument}[{rv.name!r}]")
        if np.isnan(start).any():
            start = np.where(np.isnan(start), default(rv), start)
        return start

    def _population_default(self, rv: Variable) -> np.ndarray:
        start = self._model_start(rv)
        if start is None:
            raise ModelError(f"{rv.name} has no default starting value. Pass initvals={{{rv.name!r}: ...}}.")
        return start

    def _effect_default(self, rv: Variable) -> np.ndarray:
        """A normal or log-normal effect starts at its median, whatever its ``initval``."""
        if family(rv) == "NormalRV":
            return parameters(self._at_start, rv)[0]
        if family(rv) == "LogNormalRV":
            return np.exp(parameters(self._at_start, rv)[0])
        start = self._model_start(rv)
        return np.array(np.nan) if start is None else start

    def _model_start(self, rv: Variable) -> np.ndarray | None:
        """The variable's ``initval``, or else where `pymc.sample` would centre it, if that is known."""
        chosen = self._model.rvs_to_initial_values.get(rv)
        if isinstance(chosen, Variable):
            return self._at_start(chosen)
        if chosen is not None and not isinstance(chosen, str):
            return np.asarray(chosen, float)
        try:
            start = self._at_start(support_point(rv))
        except NotImplementedError:
            return None
        return None if isinstance(start, Symbolic) else start


def _zero_sum_sd(tracer: Tracer, p: Parameter) -> Tensor:
    """With an axis of length one for each that sums to zero, whether or not PyMC has kept those."""
    sd = parameters(tracer, p.rv)[0]
    core = p.rv.owner.op.ndim_supp
    kept = p.rv.owner.op.ndims_params[0]
    return tracer.tape.move(lambda x: x.reshape(*x.shape, *[1] * (core - kept)), sd)


def _overlay(start: np.ndarray, given: ArrayLike, what: str) -> np.ndarray:
    """The given values, and the start where they are NaN."""
    try:
        values = np.broadcast_to(np.asarray(given, float), start.shape)
    except (ValueError, TypeError):
        raise ModelError(f"{what} must be numbers of shape {start.shape}, but is {given!r}.") from None
    return np.where(np.isnan(values), start, values)

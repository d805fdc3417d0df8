"""The population vector θ: its labels, and which of its elements are held or bounded."""

import itertools
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pymc as pm
from numpy.typing import ArrayLike
from pymc.logprob.transforms import LogTransform
from pytensor.graph.basic import Variable

from pymc_saem._util.frozen import frozen
from pymc_saem.errors import ModelError, unknown_name
from pymc_saem.model.dependence import shape_of
from pymc_saem.model.evaluation import Evaluation
from pymc_saem.model.tape import Tape
from pymc_saem.model.variables import Parameter

Given: TypeAlias = Mapping[str, ArrayLike] | Mapping[Variable, ArrayLike]  # what fixed= and initvals= take

MAX_PARAMETERS = 200  # the information matrix and the kernels grow with the square of their number
_ROUNDING = 1e-12  # a fixed value that moves by more than this share depends on a free one
_EVENLY_SPACED = np.array([-1.0, 0.5, 2.0])  # and not symmetric about zero, where a logit would pass for linear
_BEND = 1e-6  # a second difference above this share of the first is no rounding error


def labels(model: pm.Model, name: str, shape: Sequence[int], without: Sequence[int] = ()) -> list[str]:
    """ArviZ's names for the elements of a variable: ``beta[month]``. The axes in ``without`` are left out."""
    if len(shape) == len(without):
        return [name]
    dims = model.named_vars_to_dims.get(name) or (None,) * len(shape)
    axes = []
    for axis, (dim, length) in enumerate(zip(dims, shape, strict=False)):
        coords = model.coords.get(dim)
        if axis not in without:
            axes.append(coords if coords is not None and len(coords) == length else range(length))
    return [_element(name, index) for index in itertools.product(*axes)]


def by_name(model: pm.Model, given: Given | None, argument: str, allowed: Sequence[Variable]) -> dict[str, ArrayLike]:
    """The values for each variable. One given element by element has NaN for the elements left out."""
    if given is not None and not isinstance(given, Mapping):
        raise ModelError(f"{argument} must be a dict from names to values, not {type(given).__name__}.")
    variables = {v.name: v for v in allowed}
    values: dict[str, ArrayLike] = {}
    for key, value in (given or {}).items():
        name = key if isinstance(key, str) else getattr(key, "name", repr(key))
        if name in variables:
            values[name] = np.ma.filled(value.astype(float), np.nan) if isinstance(value, np.ma.MaskedArray) else value
            continue
        whole = next((v for v in variables if name.startswith(f"{v}[")), None)
        if whole is None:
            what = "a population parameter" if argument == "fixed" else "a free variable of the model"
            raise unknown_name(argument, name, variables, what)
        shape = shape_of(variables[whole])
        elements = np.array(np.broadcast_to(values.get(whole, np.nan), shape), float)
        elements.flat[_position(model, whole, shape, name, argument)] = value
        values[whole] = elements
    return values


def _element(name: str, index: Sequence[object]) -> str:
    return f"{name}[{', '.join(map(str, index))}]"


def _position(model: pm.Model, whole: str, shape: tuple[int, ...], element: str, argument: str) -> int:
    """The flat position of an element that is named by its labels, or else by its indices."""
    by_label = labels(model, whole, shape)
    if by_label.count(element) > 1:
        raise ModelError(
            f"{argument} names {element!r}, but several elements have that label. "
            f"Give all of {whole}, with NaN for the elements to leave out."
        )
    for names in (by_label, [_element(whole, index) for index in np.ndindex(*shape)]):
        if element in names:
            return names.index(element)
    raise unknown_name(argument, element, by_label, f"an element of {whole}")


def refuse_if_too_many(population: Sequence[Parameter]) -> None:
    size = sum(p.size for p in population)
    if size > MAX_PARAMETERS:
        largest = max(population, key=lambda p: p.size)
        raise ModelError(
            f"The model has {size} population parameters, and the limit is {MAX_PARAMETERS}. "
            f"If {largest.name} is a random effect, name it in random_effects=[...] with the others."
        )


def input_ids(population: Sequence[Parameter]) -> np.ndarray:
    """Where each element of θ is on the tape."""
    return np.concatenate([np.zeros(0, int), *(p.unconstrained.ids.ravel() for p in population)])


def held(tape: Tape, population: Sequence[Parameter], fixed: Mapping[str, ArrayLike]) -> np.ndarray:
    """The elements of θ to hold, so that the fixed values stay exact."""
    theta = tape.start("theta")
    mask = np.zeros(len(theta), bool)
    chosen = [p for p in population if p.name in fixed]
    given = [~np.isnan(np.broadcast_to(np.asarray(fixed[p.name], float), p.natural.shape)) for p in chosen]
    for p, is_given in zip(chosen, given, strict=True):
        mask[p.span] = is_given.ravel() if is_given.size == p.size else is_given.all()

    # Move every other element, each by a different amount, and see that the fixed values stay.
    moved = theta + ~mask * np.cos(np.arange(len(theta)))
    values = Evaluation(tape, [p.natural for p in chosen])(np.stack([theta, moved], axis=1))
    for p, is_given, value in zip(chosen, given, values, strict=True):
        if not np.allclose(value[is_given, 0], value[is_given, 1], rtol=_ROUNDING, atol=0):
            raise ModelError(
                f"{p.name} cannot be fixed in this way: its transform ties the fixed values to free ones. "
                "Fix all of it, with whatever its bounds depend on, or write the fixed values into the model."
            )
    return mask


def bounded(tape: Tape, population: Sequence[Parameter]) -> np.ndarray:
    """The elements of θ that a natural value is not linear in: logarithms and logits."""
    mask = np.zeros(len(tape.start("theta")), bool)
    for p in population:
        if isinstance(p.transform, LogTransform):
            mask[p.span] = True
        elif p.transform is not None:
            mask[p.span] = _bends(tape, p)
    return mask


def _bends(tape: Tape, p: Parameter) -> np.ndarray:
    """For each unconstrained element, whether the natural values at three points along it are off a line."""
    shape = (len(_EVENLY_SPACED), p.size)
    points = np.tile(tape.start("theta")[:, None, None], (1, *shape))
    points[p.span] = _EVENLY_SPACED[:, None] * np.eye(p.size)[:, None]
    [value] = Evaluation(tape, [p.natural])(points.reshape(len(points), -1))
    low, middle, high = value.reshape(-1, *shape).transpose(1, 0, 2)
    return np.any(np.abs(low + high - 2 * middle) > _BEND * np.abs(high - low), axis=0)


@frozen
class LogPrior:
    """The sum of some tensors, as a function of θ: (parameters, draws) -> (draws,)."""

    terms: Evaluation

    def __call__(self, theta: np.ndarray) -> np.ndarray:
        n_draws = theta.shape[1]
        return sum((x.reshape(-1, n_draws).sum(0) for x in self.terms(theta)), np.zeros(n_draws))

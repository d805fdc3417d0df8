"""The population vector θ: its labels, and which of its elements are held or bounded."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable

from pymc_saem.errors import ModelError, unknown_name
from pymc_saem.model.evaluation import Evaluation
from pymc_saem.model.tape import Tape
from pymc_saem.model.tracer import Tracer
from pymc_saem.model.variables import Parameter

MAX_PARAMETERS = 200  # the information matrix and the kernels grow with the square of their number


def labels(model: Any, name: str, shape: Sequence[int], without: Sequence[int] = ()) -> list[str]:
    """ArviZ's names for the elements of a variable: ``beta[month]``. The axes in ``without`` are left out."""
    if len(shape) == len(without):
        return [name]
    dims = model.named_vars_to_dims.get(name) or (None,) * len(shape)
    coords = [model.coords.get(dim) for dim in dims]
    axes = [x if x is not None and len(x) == n else range(n) for x, n in zip(coords, shape, strict=False)]
    axes = [axis for k, axis in enumerate(axes) if k not in without]
    return [f"{name}[{', '.join(map(str, index))}]" for index in itertools.product(*axes)]


def by_name(model: Any, given: Mapping[Any, Any] | None, argument: str, allowed: Sequence[Variable]) -> dict[str, Any]:
    """The values for each variable. One given element by element has NaN for the elements left out."""
    if given is not None and not isinstance(given, Mapping):
        raise ModelError(f"{argument} must be a dict from names to values, not {type(given).__name__}.")
    variables, values = {v.name: v for v in allowed}, {}
    for key, value in (given or {}).items():
        name = key if isinstance(key, str) else getattr(key, "name", repr(key))
        if name in variables:
            values[name] = np.ma.filled(value.astype(float), np.nan) if np.ma.isMaskedArray(value) else value
            continue
        whole = next((v for v in variables if name.startswith(f"{v}[")), None)
        if whole is None:
            what = "a population parameter" if argument == "fixed" else "a free variable of the model"
            raise unknown_name(argument, name, variables, what)
        shape = Tracer(Tape())(variables[whole]).shape
        named = labels(model, whole, shape)
        positions = {f"{whole}[{', '.join(map(str, index))}]": k for k, index in enumerate(np.ndindex(*shape))}
        positions |= {label: k for k, label in enumerate(named)}
        if name not in positions:
            raise unknown_name(argument, name, named, f"an element of {whole}")
        if named.count(name) > 1:
            raise ModelError(
                f"{argument} names {name!r}, but several elements have that label. "
                f"Give all of {whole}, with NaN for the elements to leave out."
            )
        values[whole] = np.array(np.broadcast_to(values.get(whole, np.nan), shape), float)
        values[whole].flat[positions[name]] = value
    return values


def refuse_if_too_many(population: Sequence[Parameter]) -> None:
    size = sum(p.size for p in population)
    if size > MAX_PARAMETERS:
        largest = max(population, key=lambda p: p.size)
        raise ModelError(
            f"The model has {size} population parameters, and the limit is {MAX_PARAMETERS}. "
            f"If {largest.name} is a random effect, name it in random_effects=[...] with the others."
        )


def input_ids(population: Sequence[Parameter]) -> np.ndarray:
    return np.concatenate([np.zeros(0, int), *(p.unconstrained.ids.ravel() for p in population)])


def held(tape: Tape, population: Sequence[Parameter], fixed: Mapping[str, Any]) -> np.ndarray:
    """The elements of θ to hold, so that the fixed values stay exact."""
    theta = tape.start("theta")
    mask = np.zeros(len(theta), bool)
    chosen = [p for p in population if p.name in fixed]
    given = {p.name: ~np.isnan(np.broadcast_to(np.asarray(fixed[p.name], float), p.natural.shape)) for p in chosen}
    for p in chosen:
        mask[p.span] = given[p.name].ravel() if given[p.name].size == p.size else given[p.name].all()
    moved = theta + ~mask * np.cos(np.arange(len(theta)))
    values = Evaluation(tape, [p.natural for p in chosen])(np.stack([theta, moved], axis=1))
    for p, value in zip(chosen, values, strict=True):
        if not np.allclose(value[given[p.name], 0], value[given[p.name], 1], rtol=1e-12, atol=0):
            raise ModelError(
                f"{p.name} cannot be fixed in this way: its transform ties the fixed values to free ones. "
                "Fix all of it, with whatever its bounds depend on, or write the fixed values into the model."
            )
    return mask


def bounded(tape: Tape, population: Sequence[Parameter]) -> np.ndarray:
    """The elements of θ that a natural value is not linear in: logarithms and logits."""
    mask = np.zeros(len(tape.start("theta")), bool)
    for p in population:
        if type(p.transform).__name__ == "LogTransform":
            mask[p.span] = True
        elif p.transform is not None:
            points = np.tile(tape.start("theta")[:, None, None], (1, 3, p.size))
            points[p.span] = np.array([-1.0, 0.5, 2.0])[:, None] * np.eye(p.size)[:, None]
            [value] = Evaluation(tape, [p.natural])(points.reshape(len(points), -1))
            low, middle, high = value.reshape(-1, 3, p.size).transpose(1, 0, 2)
            mask[p.span] = np.any(np.abs(low + high - 2 * middle) > 1e-6 * np.abs(high - low), axis=0)
    return mask


@dataclass(frozen=True)
class LogPrior:
    terms: Evaluation

    def __call__(self, theta: np.ndarray) -> np.ndarray:
        return sum((x.reshape(-1, theta.shape[1]).sum(0) for x in self.terms(theta)), np.zeros(theta.shape[1]))

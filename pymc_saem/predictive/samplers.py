"""Draws of one variable given its parents."""

import threading
from collections.abc import Iterable, Iterator
from typing import Protocol

import numpy as np
import pymc as pm
import pytensor
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.replace import clone_replace
from pytensor.tensor import TensorType
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType

from pymc_saem.model.observation import Limits, Observation, observation
from pymc_saem.predictive.expressions import Expressions, Given, Inputs

_COMPILED_IN_USE = threading.Lock()  # a compiled function keeps its state in itself


class Sampler(Protocol):
    """Gives ``n`` replicates of a variable, from one or ``n`` replicates of its parents."""

    def __call__(self, values: Given, n: int, rng: np.random.Generator) -> np.ndarray: ...


def sampler(inputs: Inputs, rv: Variable) -> Sampler:
    observed = observation(rv)
    if observed.distribution is not rv:
        return Recorded(inputs, observed, rv.dtype)
    node = rv.owner
    if not isinstance(node.op, RandomVariable) or _random_part(observed.parameters, inputs):
        return Compiled(inputs, rv)
    if observed.family == "CategoricalRV":
        return Categorical(inputs, rv)
    return Plain(inputs, rv)


class Plain:
    """A distribution with a NumPy generator of its own."""

    def __init__(self, inputs: Inputs, rv: Variable) -> None:
        self._op = rv.owner.op
        self._dtype = rv.dtype
        parameters = self._op.dist_params(rv.owner)
        self._parameters = Expressions(inputs, parameters)
        shapes = [inputs.tracer(x).shape for x in parameters]
        batches = [shape[: len(shape) - core] for shape, core in zip(shapes, self._op.ndims_params, strict=True)]
        batch = np.broadcast_shapes(*batches)
        size = inputs.tracer(self._op.size_param(rv.owner))
        self._size = batch if size is None else tuple(map(int, size))
        if len(batch) == len(self._size):
            # After pm.set_data, the size may still be that of the old observations.
            self._size = tuple(old if new == 1 else new for old, new in zip(self._size, batch, strict=True))

    def __call__(self, values: Given, n: int, rng: np.random.Generator) -> np.ndarray:
        parameters = self._parameters(values)
        # One replicate at a time, as PyMC calls it: a user's function need not know of a further axis.
        return np.array(
            [self._op.rng_fn(rng, *_one_replicate(parameters, k), self._size) for k in range(n)], self._dtype
        )


class Categorical(Plain):
    """PyTensor's own generator loops over the rows in Python."""

    def __call__(self, values: Given, n: int, rng: np.random.Generator) -> np.ndarray:
        [p] = self._parameters(values)
        cumulative = aligned(p, len(self._size) + 1).cumsum(-1)
        uniform = rng.random((n, *self._size, 1)) * cumulative[..., -1:]
        return np.asarray((uniform >= cumulative[..., :-1]).sum(-1), self._dtype)


class Recorded:
    """True values as they would be recorded: censored, and only those that the variable holds."""

    def __init__(self, inputs: Inputs, observed: Observation, dtype: str) -> None:
        self._true = sampler(inputs, observed.distribution)
        self._limits = Expressions(inputs, observed.limits)
        self._mask = None if observed.mask is None else inputs.tracer(observed.mask)
        self._dtype = dtype

    def __call__(self, values: Given, n: int, rng: np.random.Generator) -> np.ndarray:
        drawn = self._true(values, n, rng)
        limits = [aligned(x, drawn.ndim - 1) for x in self._limits(values)]
        if limits:
            drawn = Limits(*limits).record(drawn)
        if self._mask is not None:
            drawn = drawn[:, self._mask]
        return drawn.astype(self._dtype)


class Compiled:
    """PyMC's own forward sampling, of the random part of the graph alone, and with no machine code to wait for."""

    def __init__(self, inputs: Inputs, rv: Variable) -> None:
        random = _random_part(rv.owner.inputs, inputs) | {rv}
        edge = list(dict.fromkeys(_edge(rv, random)))
        parameters = [x for x in edge if isinstance(x.type, TensorType)]
        # The model's own generators are left as they were.
        fresh = {x: x.type() if x in parameters else pytensor.shared(np.random.default_rng(0)) for x in edge}
        self._parameters = Expressions(inputs, parameters)
        self._function = pm.compile(
            [fresh[x] for x in parameters], clone_replace(rv, fresh), mode="FAST_COMPILE", on_unused_input="ignore"
        )

    def __call__(self, values: Given, n: int, rng: np.random.Generator) -> np.ndarray:
        parameters = self._parameters(values)
        with _COMPILED_IN_USE:
            for generator in self._function.get_shared():
                generator.set_value(np.random.default_rng(rng.integers(2**63)), borrow=True)
            return np.array([np.array(self._function(*_one_replicate(parameters, k))) for k in range(n)])


def _one_replicate(arrays: list[np.ndarray], number: int) -> list[np.ndarray]:
    """An array that has only one serves them all."""
    return [x[number % len(x), ...] for x in arrays]


def aligned(x: np.ndarray, ndim: int) -> np.ndarray:
    """Insert axes after the replicates', so that x broadcasts against replicates of a tensor with ``ndim`` axes."""
    return x.reshape(len(x), *[1] * (ndim + 1 - x.ndim), *x.shape[1:])


def _random_part(variables: Iterable[Variable], inputs: Inputs) -> set[Variable]:
    """Those of the variables and their ancestors that depend on a draw other than a model variable's."""
    verdict: dict[Variable, bool] = {}
    pending = list(variables)
    while pending:
        x = pending.pop()
        if x in verdict:
            continue
        if x.owner is None or x in inputs.variables:
            verdict[x] = isinstance(x.type, RandomType)
        elif all(parent in verdict for parent in x.owner.inputs):
            verdict[x] = any(verdict[parent] for parent in x.owner.inputs)
        else:
            pending += [x, *x.owner.inputs]
    return {x for x, random in verdict.items() if random}


def _edge(rv: Variable, random: set[Variable]) -> Iterator[Variable]:
    """The tensors and generators that enter the random part from outside, in an order that the graph alone sets."""
    pending = [rv]
    seen = set()
    while pending:
        x = pending.pop()
        if x in seen or isinstance(x, Constant):
            continue
        seen.add(x)
        if x.owner is None or (x not in random and isinstance(x.type, TensorType)):
            yield x
        else:
            pending += x.owner.inputs

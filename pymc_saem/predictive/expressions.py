"""Expressions of a model as functions of its variables' natural values. Nothing is compiled."""

from collections.abc import Mapping, Sequence

import numpy as np
from pytensor.graph.basic import Variable

import pymc_saem.model.rules  # noqa: F401 - registers them
from pymc_saem.errors import ModelError
from pymc_saem.model.evaluation import Evaluation
from pymc_saem.model.tape import Tape
from pymc_saem.model.tracer import Tracer

Values = dict[str, np.ndarray]  # by name, with replicates along a first axis, whose length may be one
Given = Mapping[str, np.ndarray]
Place = tuple[str, int, int]  # "theta" or "phi", a start and a length


class Inputs:
    """The variables that expressions may depend on."""

    def __init__(self) -> None:
        self.tracer = Tracer(Tape())
        self.places: dict[str, Place] = {}
        self.variables: set[Variable] = set()

    def bind(self, rv: Variable, example: np.ndarray, kind: str) -> None:
        self.variables.add(rv)
        self.places[rv.name] = kind, len(self.tracer.tape.start(kind)), example.size
        self.tracer.values[rv] = self.tracer.tape.input(kind, example.astype(float))


class Expressions:
    """Maps `Values` to an array for each expression, with the replicates first."""

    def __init__(self, inputs: Inputs, variables: Sequence[Variable]) -> None:
        self._evaluation = Evaluation(inputs.tracer.tape, [inputs.tracer(variable) for variable in variables])
        if any(block.op == "random" for block in self._evaluation.blocks):
            raise ModelError("An expression draws from a .dist() of its own. Make that a named variable of the model.")
        self._dtypes = [variable.dtype for variable in variables]
        used = {(block.op, block.detail) for block in self._evaluation.blocks if block.op in ("theta", "phi")}
        self._places = {name: place for name, place in inputs.places.items() if place[:2] in used and place[2]}

    def __call__(self, values: Mapping[str, np.ndarray]) -> list[np.ndarray]:
        results = self._evaluation(self._vector("theta", values), self._vector("phi", values))
        return [np.moveaxis(x, -1, 0).astype(dtype, order="C") for x, dtype in zip(results, self._dtypes, strict=True)]

    def _vector(self, kind: str, values: Mapping[str, np.ndarray]) -> np.ndarray:
        parts = [(start, size, values[name]) for name, (own, start, size) in self._places.items() if own == kind]
        length = max((start + size for start, size, _ in parts), default=0)
        vector = np.empty((length, max((len(x) for _, _, x in parts), default=1)))
        for start, size, x in parts:
            vector[start : start + size] = x.reshape(len(x), size).T
        return vector


def each(arrays: Sequence[np.ndarray], replicate: int) -> list[np.ndarray]:
    """One replicate of each array."""
    return [x[replicate % len(x), ...] for x in arrays]

"""Expressions of a model as functions of its variables' natural values. Nothing is compiled."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from pytensor.graph.basic import Variable

import pymc_saem.model.rules  # noqa: F401 - registers them
from pymc_saem.errors import ModelError
from pymc_saem.model.evaluation import Evaluation
from pymc_saem.model.tape import Tape
from pymc_saem.model.tracer import Tracer

Values = dict[str, np.ndarray]  # by name, with replicates along a first axis, whose length may be one
Given = Mapping[str, np.ndarray]  # the same, when they are only read


class Place(NamedTuple):
    """Where a variable stands among a tape's inputs."""

    kind: str  # "theta" or "phi"
    start: int
    size: int


class Inputs:
    """The variables that expressions may depend on."""

    def __init__(self) -> None:
        self.tracer = Tracer(Tape())
        self.places: dict[str, Place] = {}
        self.variables: set[Variable] = set()

    def bind(self, rv: Variable, example: np.ndarray, kind: str) -> None:
        self.variables.add(rv)
        self.places[rv.name] = Place(kind, len(self.tracer.tape.start(kind)), example.size)
        self.tracer.values[rv] = self.tracer.tape.input(kind, example.astype(float))


class Expressions:
    """Maps `Values` to an array for each expression, with the replicates first."""

    def __init__(self, inputs: Inputs, variables: Sequence[Variable]) -> None:
        self._evaluation = Evaluation(inputs.tracer.tape, [inputs.tracer(variable) for variable in variables])
        if any(block.op == "random" for block in self._evaluation.blocks):
            raise ModelError("An expression draws from a .dist() of its own. Make that a named variable of the model.")
        self._dtypes = [variable.dtype for variable in variables]
        used = {(block.op, block.detail) for block in self._evaluation.blocks if block.op in ("theta", "phi")}
        self._places = {name: at for name, at in inputs.places.items() if (at.kind, at.start) in used and at.size}

    def __call__(self, values: Given) -> list[np.ndarray]:
        results = self._evaluation(self._vector("theta", values), self._vector("phi", values))
        return [np.moveaxis(x, -1, 0).astype(dtype, order="C") for x, dtype in zip(results, self._dtypes, strict=True)]

    def _vector(self, kind: str, values: Given) -> np.ndarray:
        """The tape's inputs of one kind, (inputs, replicates). Those that no expression uses are left unset."""
        places = {name: at for name, at in self._places.items() if at.kind == kind}
        length = max((at.start + at.size for at in places.values()), default=0)
        replicates = max((len(values[name]) for name in places), default=1)
        vector = np.empty((length, replicates))
        for name, at in places.items():
            vector[at.start : at.start + at.size] = values[name].reshape(-1, at.size).T
        return vector

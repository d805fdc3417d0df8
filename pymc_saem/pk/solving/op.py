"""A recurrence over series as a PyTensor op, and as a block of the tape."""

import warnings
from collections.abc import Sequence
from types import NotImplementedType
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import grad_not_implemented
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.op import Op

from pymc_saem.compiler.series import Series
from pymc_saem.model.tape import Symbolic, Tensor
from pymc_saem.model.tracer import Tracer, rule
from pymc_saem.pk.solving.parameters import Values


class Layout(NamedTuple):
    """What it takes to add moments to a solution, and so to read it between the observations."""

    positions: dict[str, int]  # among the inputs, of the course's columns and of ``on_row``, if they are not constant
    covariates: str  # whose parameters hold between two rows
    undelayed: np.ndarray  # as in the course
    on_row: np.ndarray


def solution(series: Series, inputs: Sequence[Values], layout: Layout | None = None) -> Variable:
    _allow_object_mode()
    return EventSolution(series, layout)(*(x if isinstance(x, Variable) else np.asarray(x, float) for x in inputs))


def _allow_object_mode() -> None:
    """The work is compiled already, so Numba's warning is needless. Registering with Numba would cost its import."""
    warnings.filterwarnings("ignore", "Numba will use object mode to run (EventSolution|time_to_event)", UserWarning)


_allow_object_mode()  # a worker process links the graph that it is sent, without building it


class EventSolution(Op):
    """From a vector for each input of the recurrence, its results: (outputs, observations)."""

    __props__ = ("series",)

    def __init__(self, series: Series, layout: Layout | None = None) -> None:
        self.series = series
        self.layout = layout

    def __str__(self) -> str:
        return type(self).__name__

    def make_node(self, *inputs: Values) -> Apply:
        shape = len(self.series.recurrence.outputs), len(self.series.observed)
        return Apply(self, [pt.as_tensor(x) for x in inputs], [pt.tensor(dtype="float64", shape=shape)])

    def perform(self, node: Apply, inputs: list[np.ndarray], storage: list[list[np.ndarray]]) -> None:
        storage[0][0] = np.ascontiguousarray(self.series([x[:, None] for x in inputs])[:, :, 0])

    def pullback(self, inputs: list[Variable], outputs: list[Variable], weights: list[Variable]) -> list[Variable]:
        recurrence = self.series.recurrence
        pairs = enumerate(zip(inputs, recurrence.inputs, strict=True))
        positions = tuple(k for k, (x, node) in pairs if not isinstance(x, Constant) and node not in recurrence.keys)
        slopes = EventSolutionGradient(self.series, positions)(weights[0], *inputs)
        return [slopes[positions.index(k)] if k in positions else pt.zeros_like(x) for k, x in enumerate(inputs)]

    if not hasattr(Op, "pullback"):
        L_op = pullback


class EventSolutionGradient(Op):
    __props__ = ("series", "positions")

    def __init__(self, series: Series, positions: tuple[int, ...]) -> None:
        self.series = series
        self.positions = positions

    def __str__(self) -> str:
        return type(self).__name__

    def make_node(self, *inputs: Values) -> Apply:
        shape = len(self.positions), int(self.series.offsets[-1])
        return Apply(self, [pt.as_tensor(x) for x in inputs], [pt.tensor(dtype="float64", shape=shape)])

    def perform(self, node: Apply, inputs: list[np.ndarray], storage: list[list[np.ndarray]]) -> None:
        with np.errstate(all="ignore"):
            storage[0][0] = np.ascontiguousarray(self.series.pull_back(inputs[1:], self.positions, inputs[0]))

    def pullback(self, inputs: list[Variable], outputs: list[Variable], weights: list[Variable]) -> list[Variable]:
        reason = "pk.compartment_model and pk.ode have first derivatives only."
        return [grad_not_implemented(self, k, x, reason) for k, x in enumerate(inputs)]

    if not hasattr(Op, "pullback"):
        L_op = pullback


@rule("EventSolution")
def _record(tracer: Tracer, node: Apply, *inputs: Tensor) -> Symbolic | NotImplementedType:
    if not any(isinstance(x, Symbolic) for x in inputs):
        return NotImplemented
    tape = tracer.tape
    return tape.add("series", node.outputs[0].type.shape, [tape.ids(x) for x in inputs], node.op.series)

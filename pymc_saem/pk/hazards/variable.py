"""A process as a PyMC distribution.

Its density solves the system up to the very times in the value. So the graph is built once the value is known: at once
for data, and otherwise when it is traced or run. That lets a study give the variable simulated data.
"""

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point
from pymc.logprob.abstract import _logprob
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.op import Op
from pytensor.tensor.random.op import RandomVariable

from pymc_saem.errors import ModelError
from pymc_saem.model.tape import Symbolic, Tape, Tensor
from pymc_saem.model.tracer import Tracer, rule
from pymc_saem.pk.hazards.process import Process


class EventTimesRV(RandomVariable):
    """Its parameters are the inputs of the solver."""

    __props__ = (*RandomVariable.__props__, "process")
    _print_name = ("TimeToEvent", "\\operatorname{TimeToEvent}")

    def __init__(self, process: Process, **properties: object) -> None:
        self.process = process
        super().__init__(**properties)

    def __str__(self) -> str:
        return "time_to_event_rv"

    def rng_fn(self, rng: np.random.Generator, *arguments: np.ndarray) -> np.ndarray:
        *parameters, _size = arguments
        return self.process.draw(parameters, rng)


def event_times(process: Process, parameters: list[Variable]) -> Variable:
    inputs = ",".join(["(m)"] * len(parameters))
    shape = ",".join(map(str, _no_events(process).shape))
    op = EventTimesRV(process, name="time_to_event", signature=f"{inputs}->({shape})", dtype="float64")
    return op.make_node(pytensor.shared(np.random.default_rng()), None, *parameters).default_output()


def process_of(rv: Variable) -> Process | None:
    """None for any other variable."""
    op = rv.owner and rv.owner.op
    return op.process if isinstance(op, EventTimesRV) else None


def _no_events(process: Process) -> np.ndarray:
    return process.watch.records(np.zeros(0, int), np.zeros(0), process.watch.last)


@_support_point.register(EventTimesRV)
def _start(op: EventTimesRV, *_: Variable) -> Variable:
    return pt.constant(_no_events(op.process))


@_logprob.register(EventTimesRV)
def _log_density(op: EventTimesRV, values: list[Variable], *inputs: Variable, **_: object) -> Variable:
    [records] = values
    _rng, _size, *parameters = inputs
    if isinstance(records, Constant):
        return op.process.log_density(records.data, parameters)
    return EventTimesDensity(op.process)(records, *parameters)


class EventTimesDensity(Op):
    """Of records that are not yet known. It has no gradient."""

    __props__ = ("process",)

    def __init__(self, process: Process) -> None:
        self.process = process

    def __str__(self) -> str:
        return type(self).__name__

    def make_node(self, *inputs: Variable) -> Apply:
        return Apply(self, list(inputs), [pt.tensor(dtype="float64", shape=self.process.watch.subject.shape)])

    def perform(self, node: Apply, inputs: list[np.ndarray], storage: list[list[np.ndarray]]) -> None:
        storage[0][0] = Tracer(Tape())(self.process.log_density(inputs[0], inputs[1:]))


@rule("EventTimesDensity")
def _record(tracer: Tracer, node: Apply, records: Tensor, *parameters: Tensor) -> list[Tensor]:
    if isinstance(records, Symbolic):
        raise ModelError("A time to an event cannot be estimated. Give its rows of the table a DV.")
    symbols = [x.type() for x in node.inputs[1:]]
    return tracer.inline(symbols, [node.op.process.log_density(records, symbols)], parameters)

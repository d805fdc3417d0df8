"""Inner graphs, loops, branches, checks and random draws."""

from itertools import islice

import numpy as np
from pytensor.graph.basic import Apply, Variable

from pymc_saem.errors import ModelError
from pymc_saem.model.tape import RANDOM, Symbolic, Tensor, any_symbolic
from pymc_saem.model.tracer import Tracer, rule

_LONGEST_SCAN = 500  # a longer loop is left to PyTensor


@rule("OpFromGraph")
def _inlined(tracer: Tracer, node: Apply, *args: Tensor) -> list[Tensor]:
    return tracer.inline(node.op.inner_inputs, node.op.inner_outputs, args)


@rule("Composite")
def _composite(tracer: Tracer, node: Apply, *args: Tensor) -> list[Tensor]:
    return tracer.inline(node.op.inputs, node.op.outputs, args)


@rule("IfElse")
def _branch(tracer: Tracer, node: Apply, condition: Tensor, *branches: Tensor) -> list[Tensor]:
    pairs = zip(branches[: len(node.outputs)], branches[len(node.outputs) :], strict=True)
    if isinstance(condition, Symbolic):
        return [tracer.tape("where", condition, a, b) for a, b in pairs]
    return [a if condition else b for a, b in pairs]


@rule("DifferentialEquation")
def _refused(tracer: Tracer, node: Apply, *args: Tensor) -> Tensor:
    if not any_symbolic(*args):
        return NotImplemented
    raise ModelError(
        "The model uses pm.ode.DifferentialEquation, which calls Python at every step of every subject's solution, so "
        "a fit would take hours. Write the same equations with pymc_saem.pk.ode, which compiles them."
    )


@rule(
    "Scan",
    remedy=f"Give the scan at most {_LONGEST_SCAN} steps and no stopping condition, or, if it solves differential "
    "equations, use pymc_saem.pk.ode.",
)
def _unrolled(tracer: Tracer, node: Apply, *args: Tensor) -> Tensor:
    info = node.op.info
    steps = int(args[0])
    if info.as_while or info.n_mit_mot or steps > _LONGEST_SCAN:
        return NotImplemented
    taps = [*info.mit_sot_in_slices, *info.sit_sot_in_slices]  # the lags at which each output is read again
    given = iter(args[1:])
    sequences = list(islice(given, info.n_seqs))
    buffers = list(islice(given, len(taps)))
    carried = list(islice(given, len(node.outputs) - len(taps) - info.n_nit_sot))  # only their last values are kept
    constants = args[len(args) - info.n_non_seqs :]
    histories = [[buffer[k] for k in range(-min(lags))] for buffer, lags in zip(buffers, taps, strict=True)]
    histories += [[] for _ in range(info.n_nit_sot)]
    for step in range(steps):
        past = [history[lag] for history, lags in zip(histories, taps, strict=False) for lag in lags]
        inputs = [*(x[step] for x in sequences), *past, *carried, *constants]
        outputs = tracer.inline(node.op.inner_inputs, node.op.inner_outputs, inputs)
        for history, output in zip(histories, outputs, strict=False):
            history.append(output)
        carried = outputs[len(histories) :]
    return [*map(tracer.tape.stack, histories), *carried]


def _conditions(variable: Variable) -> list[Variable]:
    """The elementwise tests that PyMC has reduced to one truth value for all rows."""
    op = variable.owner.op if variable.owner else None
    name = type(op).__name__
    if name in ("ScalarFromTensor", "MakeVector") or (name == "All" and variable.ndim == 0):
        return [condition for part in variable.owner.inputs for condition in _conditions(part)]
    return [variable]


def _value_and_conditions(node: Apply) -> list[Variable]:
    value, *checks = node.inputs
    return [value, *(condition for check in checks for condition in _conditions(check))]


@rule("CheckAndRaise", needs=lambda node: node.inputs[:1])
def _assertion(tracer: Tracer, node: Apply, x: Tensor) -> Tensor:
    return x


@rule("CheckParameterValue", needs=_value_and_conditions)
def _checked(tracer: Tracer, node: Apply, x: Tensor, *conditions: Tensor) -> Tensor:
    """Check row by row, so that one subject's bad candidate leaves the others alone."""
    tape = tracer.tape
    for valid in conditions:
        if not isinstance(valid, Symbolic) and np.all(valid):
            continue
        while not _broadcasts_to(valid.shape, x.shape):
            valid = tape.fold("and", valid)
        x = tape("guard", x, valid)
    return x


def _broadcasts_to(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    return len(shape) <= len(target) and all(n in (1, m) for n, m in zip(shape[::-1], target[::-1], strict=False))


@rule("RandomVariable")
def _draw(tracer: Tracer, node: Apply, rng: object, size: Tensor, *parameters: Tensor) -> list[object]:
    """A distribution that is no variable of the model, as the parts of a mixture are. Densities read only its shape."""
    op = node.op
    batches = [x.shape[: x.ndim - n] for x, n in zip(parameters, op.ndims_params, strict=True)]
    shape = np.broadcast_shapes(*batches) if size is None else tuple(size)
    if op.ndim_supp:
        shape += tuple(int(tracer(n) if isinstance(n, Variable) else n) for n in _support_shape(node))
    return [rng, tracer.tape.add("random", shape, (), node.outputs[1], RANDOM)]


def _support_shape(node: Apply) -> tuple[Variable | int, ...]:
    parameters = node.op.dist_params(node)
    return node.op._supp_shape_from_params(parameters, param_shapes=[tuple(x.shape) for x in parameters])

"""Products, and factorisations of small matrices written out element by element. Leading axes are batches."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply

from pymc_saem.compiler.graph import PHI
from pymc_saem.model.rules.layout import looked_up
from pymc_saem.model.tape import Symbolic, Tape, Tensor
from pymc_saem.model.tracer import Tracer, rule, typed

_LARGEST = 24  # a larger matrix is left to its own op
_LARGEST_EXPONENTIAL = 6


def _stack(tape: Tape, parts: list[Tensor], axis: int) -> Tensor:
    return tape.move(lambda *each: np.stack(np.broadcast_arrays(*each), axis), *parts)


def _transpose(tape: Tape, x: Tensor) -> Tensor:
    return tape.move(lambda a: np.swapaxes(a, -1, -2), x)


def matmul(tape: Tape, a: Tensor, b: Tensor) -> Tensor:
    if not isinstance(a, Symbolic) and not isinstance(b, Symbolic):
        return a @ b
    if not isinstance(b, Symbolic) and b.ndim == a.ndim == 2:
        return _transpose(tape, matmul(tape, b.T, _transpose(tape, a)))
    sparse = hasattr(a, "toarray")
    if (
        not isinstance(a, Symbolic)
        and a.ndim == b.ndim == 2
        and (sparse or tape.depends(b.ids) & PHI or a.shape[1] > 32)
    ):
        # A design matrix of indicators: only its non-zero entries are recorded.
        rows, inner = a.nonzero()
        products = tape("mul", np.asarray(a[rows, inner]).reshape(-1, 1), b[inner])
        counts = np.bincount(rows, minlength=a.shape[0])
        sums = tape.segment_sum(products.ids.T.ravel(), np.tile(counts, b.shape[1]), (b.shape[1], a.shape[0]))
        return _transpose(tape, sums)
    return tape.sum(tape("mul", a[..., :, None, :], _transpose(tape, b)[..., None, :, :]))


def _subtract_products(tape: Tape, start: Tensor, left: list[Tensor], right: list[Tensor]) -> Tensor:
    for a, b in zip(left, right, strict=False):
        start = tape("sub", start, tape("mul", a, b))
    return start


def cholesky(tape: Tape, x: Tensor) -> Tensor:
    n = x.shape[-1]
    rows: list[list[Tensor]] = []
    for i in range(n):
        row: list[Tensor] = []
        for j in range(i):
            row.append(tape("div", _subtract_products(tape, x[..., i, j], row, rows[j]), rows[j][j]))
        rows.append([*row, tape("sqrt", _subtract_products(tape, x[..., i, i], row, row))])
    return _stack(tape, [_stack(tape, row + [np.zeros(())] * (n - len(row)), -1) for row in rows], -2)


def solve_triangular(tape: Tape, a: Tensor, b: Tensor, lower: bool = True, unit: bool = False) -> Tensor:
    """b is a matrix."""
    order = range(a.shape[-1])[:: 1 if lower else -1]
    solved: list[Tensor] = []
    for i in order:
        rest = _subtract_products(tape, b[..., i, :], solved, [a[..., i, j, None] for j in order])
        solved.append(rest if unit else tape("div", rest, a[..., i, i, None]))
    return _stack(tape, solved[:: 1 if lower else -1], -2)


def _solve_factored(tape: Tape, lower: Tensor, b: Tensor) -> Tensor:
    return solve_triangular(tape, _transpose(tape, lower), solve_triangular(tape, lower, b), lower=False)


def _solver(solve: Callable[..., Any]) -> Callable[..., Any]:
    def apply(tracer: Tracer, op: Any, a: Tensor, b: Tensor) -> Any:
        result = solve(tracer.tape, op, a, b[..., None] if op.b_ndim == 1 else b)
        return result[..., 0] if op.b_ndim == 1 else result

    return apply


def _factor(tracer: Tracer, op: Any, x: Tensor) -> Tensor:
    tape = tracer.tape
    return cholesky(tape, x) if op.lower else _transpose(tape, cholesky(tape, _transpose(tape, x)))


def _if_definite(compute: Callable[..., Any]) -> Callable[..., Any]:
    """Go through the Cholesky factor if the matrix starts as a covariance or a precision does. Others need pivots."""

    def apply(tracer: Tracer, op: Any, x: Tensor, *others: Tensor) -> Any:
        value = tracer.example(x, nudge=True)
        if not np.allclose(value, np.swapaxes(value, -1, -2), atol=0) or not np.all(np.linalg.eigvalsh(value) > 0):
            return NotImplemented
        return compute(tracer, op, cholesky(tracer.tape, x), *others)

    return apply


def _log_determinant(tape: Tape, lower: Tensor) -> Tensor:
    diagonal = np.arange(lower.shape[-1])
    return tape("mul", tape.sum(tape("log", lower[..., diagonal, diagonal])), 2.0)


def _exponential(tracer: Tracer, op: Any, x: Tensor) -> Any:
    """Taylor's series of x / 2²⁴, squared 24 times. A matrix whose norm is over a million gives NaN."""
    tape, identity = tracer.tape, np.eye(x.shape[-1])
    if len(identity) > _LARGEST_EXPONENTIAL:
        return NotImplemented

    def times(a: Tensor, b: Tensor) -> Tensor:
        return reduce(
            partial(tape, "add"), (tape("mul", a[..., k, None], b[..., None, k, :]) for k in range(len(identity)))
        )

    within = tape("lt", tape.sum(tape.sum(tape("mul", x, x))), 1e12)
    small = tape("mul", x, tape("where", within, 2.0**-24, np.nan)[..., None, None])
    # The identity is kept apart while it would swamp the rest, and is added before a decayed entry would cancel it.
    excess = tape("div", small, 6.0)
    for k in range(5, 0, -1):
        excess = times(tape("div", small, float(k)), tape("add", excess, identity))
    for _ in range(16):
        excess = times(excess, tape("add", excess, 2 * identity))
    power = tape("add", excess, identity)
    for _ in range(8):
        power = times(power, power)
    return power


def _block_diagonal(tracer: Tracer, op: Any, *blocks: Tensor) -> Tensor:
    tape = tracer.tape
    corners = np.cumsum([(0, 0), *(x.shape[-2:] for x in blocks)], axis=0)
    ids = np.full((*np.broadcast_shapes(*(x.shape[:-2] for x in blocks)), *corners[-1]), tape.ids(0.0))
    for x, (top, left), (bottom, right) in zip(blocks, corners, corners[1:], strict=False):
        ids[..., top:bottom, left:right] = tape.ids(x)
    return Symbolic(ids)


_SMALL: dict[str, Callable[..., Any]] = {
    "Cholesky": _factor,
    "Expm": _exponential,
    "BlockDiagonal": _block_diagonal,
    "MatrixInverse": _if_definite(lambda tracer, op, x: _solve_factored(tracer.tape, x, np.eye(x.shape[-1]))),
    "Solve": _if_definite(_solver(lambda tape, op, x, b: _solve_factored(tape, x, b))),
    "Det": _if_definite(lambda tracer, op, x: tracer.tape("exp", _log_determinant(tracer.tape, x))),
    "SLogDet": _if_definite(lambda tracer, op, x: [np.ones(x.shape[:-2]), _log_determinant(tracer.tape, x)]),
    "SolveTriangular": _solver(lambda tape, op, a, b: solve_triangular(tape, a, b, op.lower, op.unit_diagonal)),
    "CholeskySolve": _solver(lambda tape, op, a, b: _solve_factored(tape, a if op.lower else _transpose(tape, a), b)),
}


def _core(tracer: Tracer, op: Any, args: tuple[Tensor, ...]) -> Any:
    tape, name = tracer.tape, type(op).__name__
    if name == "Dot" and min(x.ndim for x in args) >= 2:
        return matmul(tape, *args)
    if name == "SearchsortedOp" and len(args) == 2:
        knots, x = args if args[1].ndim < args[0].ndim else (args[0][..., None, :], args[1])
        return tape.sum(tape("lt" if op.side == "left" else "le", knots, x[..., None]))
    if not any(isinstance(x, Symbolic) for x in args) or args[0].ndim < 2 or args[0].shape[-1] > _LARGEST:
        return NotImplemented
    return _SMALL[name](tracer, op, *args) if name in _SMALL else NotImplemented


@rule("Dot", "StructuredDot")
def _dot(tracer: Tracer, node: Apply, a: Tensor, b: Tensor) -> Tensor:
    if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
        return np.dot(typed(a, node.inputs[0]), typed(b, node.inputs[1]))
    product = matmul(tracer.tape, a[None] if a.ndim == 1 else a, b[:, None] if b.ndim == 1 else b)
    return product[0 if a.ndim == 1 else slice(None), 0 if b.ndim == 1 else slice(None)]


@rule("SearchsortedOp")
@rule(
    *_SMALL,
    remedy=f"Keep each matrix within {_LARGEST} rows, or {_LARGEST_EXPONENTIAL} for an exponential, by giving each "
    "subject its own. An inverse, a solve or a determinant needs one that is symmetric and positive definite.",
)
def _factorisation(tracer: Tracer, node: Apply, *args: Tensor) -> Any:
    return _core(tracer, node.op, args)


@rule("Blockwise")
def _batched(tracer: Tracer, node: Apply, *args: Tensor) -> Any:
    core, batch = node.op.core_op, node.op.batch_ndim(node)
    result = _core(tracer, core, args)
    if result is NotImplemented and [x.ndim - batch for x in args] == [1, 0]:
        result = looked_up(tracer.tape, core, *args)
    if result is not NotImplemented or any(x.shape[:batch] != (1,) * batch for x in args):
        return result
    inputs = [x.type.clone(shape=x.type.shape[batch:])() for x in node.inputs]
    inner = Tracer(tracer.tape, {x: arg[(0,) * batch] for x, arg in zip(inputs, args, strict=True)})
    return [inner(output)[(None,) * batch] for output in core.make_node(*inputs).outputs]

"""Products, and factorisations of small matrices written out element by element. Leading axes are batches."""

from collections.abc import Callable
from functools import partial, reduce

import numpy as np
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from pymc_saem.compiler.graph import PHI
from pymc_saem.model.rules.layout import looked_up
from pymc_saem.model.tape import LONGEST_DENSE_SUM, Symbolic, Tape, Tensor, any_symbolic
from pymc_saem.model.tracer import Tracer, rule, typed

_LARGEST = 24  # a larger matrix is left to its own op
_LARGEST_EXPONENTIAL = 6
_MATRIX = 2  # dimensions
# The exponential is Taylor's series of x / 2ⁿ, squared n times. The identity is kept apart while it would swamp the
# rest, and is added before a decayed entry would cancel it.
_SQUARINGS_APART = 16
_SQUARINGS_TOGETHER = 8
_TAYLOR_TERMS = 6
_LARGEST_NORM = 1e6  # beyond it, those terms are too few


def _transpose(tape: Tape, x: Tensor) -> Tensor:
    return tape.move(lambda a: np.swapaxes(a, -1, -2), x)


def _matmul(tape: Tape, a: Tensor, b: Tensor) -> Tensor:
    if not any_symbolic(a, b):
        return a @ b
    if a.ndim == b.ndim == _MATRIX:
        if not isinstance(b, Symbolic):
            return _transpose(tape, _matmul(tape, b.T, _transpose(tape, a)))
        if not isinstance(a, Symbolic):
            sparse = hasattr(a, "toarray")
            if sparse or tape.depends(b.ids) & PHI or a.shape[1] > LONGEST_DENSE_SUM:
                return _by_design_matrix(tape, a, b)
    return tape.sum(tape("mul", a[..., :, None, :], _transpose(tape, b)[..., None, :, :]))


def _by_design_matrix(tape: Tape, design: Tensor, b: Symbolic) -> Tensor:
    """Only the entries that are not zero are recorded."""
    rows, inner = design.nonzero()
    products = tape("mul", np.asarray(design[rows, inner]).reshape(-1, 1), b[inner])
    counts = np.bincount(rows, minlength=design.shape[0])
    sums = tape.segment_sum(products.ids.T.ravel(), np.tile(counts, b.shape[1]), (b.shape[1], design.shape[0]))
    return _transpose(tape, sums)


def _subtract_products(tape: Tape, start: Tensor, left: list[Tensor], right: list[Tensor]) -> Tensor:
    for a, b in zip(left, right, strict=False):
        start = tape("sub", start, tape("mul", a, b))
    return start


def _cholesky(tape: Tape, x: Tensor) -> Tensor:
    n = x.shape[-1]
    rows: list[list[Tensor]] = []
    for i in range(n):
        row: list[Tensor] = []
        for j in range(i):
            row.append(tape("div", _subtract_products(tape, x[..., i, j], row, rows[j]), rows[j][j]))
        rows.append([*row, tape("sqrt", _subtract_products(tape, x[..., i, i], row, row))])
    return tape.stack([tape.stack(row + [np.zeros(())] * (n - len(row)), -1) for row in rows], -2)


def _solve_triangular(tape: Tape, a: Tensor, b: Tensor, lower: bool = True, unit: bool = False) -> Tensor:
    """b is a matrix."""
    direction = 1 if lower else -1
    order = range(a.shape[-1])[::direction]
    solved: list[Tensor] = []
    for i in order:
        rest = _subtract_products(tape, b[..., i, :], solved, [a[..., i, j, None] for j in order])
        solved.append(rest if unit else tape("div", rest, a[..., i, i, None]))
    return tape.stack(solved[::direction], -2)


def _solve_factored(tape: Tape, lower: Tensor, b: Tensor) -> Tensor:
    return _solve_triangular(tape, _transpose(tape, lower), _solve_triangular(tape, lower, b), lower=False)


def _solver(solve: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """Let a solver for matrices take a vector too."""

    def apply(tracer: Tracer, op: Op, a: Tensor, b: Tensor) -> Tensor:
        if op.b_ndim == 1:
            return solve(tracer.tape, op, a, b[..., None])[..., 0]
        return solve(tracer.tape, op, a, b)

    return apply


def _factor(tracer: Tracer, op: Op, x: Tensor) -> Tensor:
    tape = tracer.tape
    return _cholesky(tape, x) if op.lower else _transpose(tape, _cholesky(tape, _transpose(tape, x)))


def _if_definite(compute: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """Go through the Cholesky factor if the matrix starts as a covariance or a precision does. Others need pivots."""

    def apply(tracer: Tracer, op: Op, x: Tensor, *others: Tensor) -> Tensor:
        value = tracer.example(x, nudge=True)
        if not np.allclose(value, np.swapaxes(value, -1, -2), atol=0) or not np.all(np.linalg.eigvalsh(value) > 0):
            return NotImplemented
        return compute(tracer, op, _cholesky(tracer.tape, x), *others)

    return apply


def _log_determinant(tape: Tape, lower: Tensor) -> Tensor:
    diagonal = np.arange(lower.shape[-1])
    return tape("mul", tape.sum(tape("log", lower[..., diagonal, diagonal])), 2.0)


def _exponential(tracer: Tracer, op: Op, x: Tensor) -> Tensor:
    """A matrix whose norm is too large gives NaN."""
    tape = tracer.tape
    identity = np.eye(x.shape[-1])
    if len(identity) > _LARGEST_EXPONENTIAL:
        return NotImplemented

    def times(a: Tensor, b: Tensor) -> Tensor:
        return reduce(
            partial(tape, "add"), (tape("mul", a[..., k, None], b[..., None, k, :]) for k in range(len(identity)))
        )

    within = tape("lt", tape.sum(tape.sum(tape("mul", x, x))), _LARGEST_NORM**2)
    scale = tape("where", within, 0.5 ** (_SQUARINGS_APART + _SQUARINGS_TOGETHER), np.nan)
    small = tape("mul", x, scale[..., None, None])
    excess = tape("div", small, float(_TAYLOR_TERMS))
    for k in range(_TAYLOR_TERMS - 1, 0, -1):
        excess = times(tape("div", small, float(k)), tape("add", excess, identity))
    for _ in range(_SQUARINGS_APART):
        excess = times(excess, tape("add", excess, 2 * identity))
    power = tape("add", excess, identity)
    for _ in range(_SQUARINGS_TOGETHER):
        power = times(power, power)
    return power


def _block_diagonal(tracer: Tracer, op: Op, *blocks: Tensor) -> Tensor:
    tape = tracer.tape
    corners = np.cumsum([(0, 0), *(x.shape[-2:] for x in blocks)], axis=0)
    ids = np.full((*np.broadcast_shapes(*(x.shape[:-2] for x in blocks)), *corners[-1]), tape.ids(0.0))
    for x, (top, left), (bottom, right) in zip(blocks, corners, corners[1:], strict=False):
        ids[..., top:bottom, left:right] = tape.ids(x)
    return Symbolic(ids)


_SMALL: dict[str, Callable[..., Tensor]] = {
    "Cholesky": _factor,
    "Expm": _exponential,
    "BlockDiagonal": _block_diagonal,
    "MatrixInverse": _if_definite(lambda tracer, op, x: _solve_factored(tracer.tape, x, np.eye(x.shape[-1]))),
    "Solve": _if_definite(_solver(lambda tape, op, x, b: _solve_factored(tape, x, b))),
    "Det": _if_definite(lambda tracer, op, x: tracer.tape("exp", _log_determinant(tracer.tape, x))),
    "SLogDet": _if_definite(lambda tracer, op, x: [np.ones(x.shape[:-2]), _log_determinant(tracer.tape, x)]),
    "SolveTriangular": _solver(lambda tape, op, a, b: _solve_triangular(tape, a, b, op.lower, op.unit_diagonal)),
    "CholeskySolve": _solver(lambda tape, op, a, b: _solve_factored(tape, a if op.lower else _transpose(tape, a), b)),
}


def _insertion_places(tape: Tape, op: Op, knots: Tensor, x: Tensor, sorter: Tensor = None) -> Tensor:
    if sorter is not None:
        return NotImplemented
    if x.ndim >= knots.ndim:
        knots = knots[..., None, :]
    return tape.sum(tape("lt" if op.side == "left" else "le", knots, x[..., None]))


def _core(tracer: Tracer, op: Op, args: tuple[Tensor, ...]) -> Tensor:
    """The result of an op on its last axes, for any leading ones."""
    tape = tracer.tape
    name = type(op).__name__
    if name == "Dot" and min(x.ndim for x in args) >= _MATRIX:
        return _matmul(tape, *args)
    if name == "SearchsortedOp":
        return _insertion_places(tape, op, *args)
    if not any_symbolic(*args) or args[0].ndim < _MATRIX or args[0].shape[-1] > _LARGEST:
        return NotImplemented
    return _SMALL[name](tracer, op, *args) if name in _SMALL else NotImplemented


@rule("Dot", "StructuredDot")
def _dot(tracer: Tracer, node: Apply, a: Tensor, b: Tensor) -> Tensor:
    if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
        return np.dot(typed(a, node.inputs[0]), typed(b, node.inputs[1]))
    return _product(tracer.tape, a, b)


def _product(tape: Tape, a: Tensor, b: Tensor) -> Tensor:
    """Of vectors or matrices."""
    if a.ndim == 1:
        return _product(tape, a[None], b)[0]
    if b.ndim == 1:
        return _matmul(tape, a, b[:, None])[:, 0]
    return _matmul(tape, a, b)


@rule("SearchsortedOp")
@rule(
    *_SMALL,
    remedy=f"Keep each matrix within {_LARGEST} rows, or {_LARGEST_EXPONENTIAL} for an exponential, by giving each "
    "subject its own. An inverse, a solve or a determinant needs one that is symmetric and positive definite.",
)
def _factorisation(tracer: Tracer, node: Apply, *args: Tensor) -> Tensor:
    return _core(tracer, node.op, args)


@rule("Blockwise")
def _batched(tracer: Tracer, node: Apply, *args: Tensor) -> Tensor:
    """An op with no batched rule can still be recorded if its batch has one member."""
    core = node.op.core_op
    batch = node.op.batch_ndim(node)
    result = _core(tracer, core, args)
    if result is NotImplemented and [x.ndim - batch for x in args] == [1, 0]:
        result = looked_up(tracer.tape, core, *args)
    if result is not NotImplemented or any(x.shape[:batch] != (1,) * batch for x in args):
        return result
    inputs = [x.type.clone(shape=x.type.shape[batch:])() for x in node.inputs]
    outputs = tracer.inline(inputs, core.make_node(*inputs).outputs, [arg[(0,) * batch] for arg in args])
    return [output[(None,) * batch] for output in outputs]

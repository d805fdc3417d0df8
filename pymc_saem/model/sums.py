"""Splits a log density that the user has summed back into its terms."""

import numpy as np

from pymc_saem.compiler.graph import PHI
from pymc_saem.model.densities import Term
from pymc_saem.model.tape import Block, Symbolic, Tape, ragged_range


def split_sums(tape: Tape, term: Term) -> list[Term]:
    """Undo the sums in a term such as ``Potential(logp.sum())``, which would otherwise tie all subjects together."""
    parts = _summands(tape, term.ids, np.arange(len(term.ids)), len(term.ids) == 1)
    if parts is None:
        return [term]
    rows = (np.arange(len(ids)) if len(term.ids) == 1 else term.rows[origin] for ids, origin in parts)
    return [Term(term.name, ids, row) for (ids, _), row in zip(parts, rows, strict=True)]


Summands = list[tuple[np.ndarray, np.ndarray]]  # elements, and which of the original ones each is part of


def _summands(tape: Tape, ids: np.ndarray, origin: np.ndarray, scalar: bool) -> Summands | None:
    """None if there is nothing to undo. A scalar's additions are undone too: they may be a Python loop's."""
    parts: Summands = []
    changed = False
    for block, part in tape.sources(ids):
        here, whose = ids[part] - block.start, origin[part]
        found: Summands | None = None
        if block.op == "sum" and block.depends & PHI:
            counts = np.diff(block.detail)[here]
            inner = block.args[0][ragged_range(block.detail[here], counts)], np.repeat(whose, counts)
            found = _summands(tape, *inner, False) or [inner]
        elif block.op in ("add", "sub", "neg", "mul", "div", "guard") and block.depends & PHI:
            found = _through(tape, block, here, scalar)
            found = found and [(x, whose[k]) for x, k in found]
        changed |= found is not None
        parts += found or [(ids[part], whose)]
    return parts if changed else None


def _through(tape: Tape, block: Block, here: np.ndarray, scalar: bool) -> Summands | None:
    args, each = [arg[here] for arg in block.args], np.arange(len(here))
    if block.op in ("add", "sub"):
        left, right = (_summands(tape, arg, each, scalar) for arg in args)
        if left is None and right is None and not scalar:
            return None
        left, right = left or [(args[0], each)], right or [(args[1], each)]
        return left + [(tape("neg", Symbolic(x)).ids if block.op == "sub" else x, k) for x, k in right]
    for position in range(2 if block.op == "mul" else 1):
        if not any(tape.depends(arg) & PHI for k, arg in enumerate(args) if k != position):
            inner = _summands(tape, args[position], each, scalar)
            return inner and [
                (tape(block.op, *(Symbolic(x if j == position else arg[k]) for j, arg in enumerate(args))).ids, k)
                for x, k in inner
            ]
    return None

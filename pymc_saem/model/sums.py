"""Splits a log density that the user has summed back into its terms."""

from typing import NamedTuple

import numpy as np

from pymc_saem.compiler.graph import PHI
from pymc_saem.model.densities import Term
from pymc_saem.model.tape import Block, Symbolic, Tape

# The arguments in which each of these is linear, while the other stays as it is.
_LINEAR_IN = {"neg": (0,), "mul": (0, 1), "div": (0,), "guard": (0,)}


class _Part(NamedTuple):
    ids: np.ndarray
    origin: np.ndarray  # which of the original elements each is a summand of


def split_sums(tape: Tape, term: Term) -> list[Term]:
    """Undo the sums in a term such as ``Potential(logp.sum())``, which would otherwise tie all subjects together."""
    scalar = len(term.ids) == 1
    parts = _summands(tape, _whole(term.ids), scalar)
    if not parts:
        return [term]
    return [Term(term.name, ids, np.arange(len(ids)) if scalar else term.rows[origin]) for ids, origin in parts]


def _whole(ids: np.ndarray) -> _Part:
    return _Part(ids, np.arange(len(ids)))


def _summands(tape: Tape, whole: _Part, scalar: bool) -> list[_Part]:
    """None at all if there is nothing to undo. A scalar's additions are undone too: they may be a Python loop's."""
    parts = []
    changed = False
    for block, index in tape.sources(whole.ids):
        ids = whole.ids[index]
        origin = whole.origin[index]
        found = _of_block(tape, block, ids, scalar) if block.depends & PHI else []
        changed |= bool(found)
        parts += [_Part(part.ids, origin[part.origin]) for part in found] or [_Part(ids, origin)]
    return parts if changed else []


def _of_block(tape: Tape, block: Block, ids: np.ndarray, scalar: bool) -> list[_Part]:
    if block.op == "sum":
        terms, counts = tape.summands(ids)
        inner = _Part(terms, np.repeat(np.arange(len(ids)), counts))
        return _summands(tape, inner, scalar=False) or [inner]
    if block.op in ("add", "sub"):
        return _of_addition(tape, block.op, tape.made_by(ids, block.op)[1], scalar)
    if block.op in _LINEAR_IN:
        return _of_multiple(tape, block.op, tape.made_by(ids, block.op)[1], scalar)
    return []


def _of_addition(tape: Tape, op: str, args: list[np.ndarray], scalar: bool) -> list[_Part]:
    left, right = (_summands(tape, _whole(arg), scalar) for arg in args)
    if not (left or right or scalar):
        return []
    right = right or [_whole(args[1])]
    if op == "sub":
        right = [_Part(tape("neg", Symbolic(ids)).ids, origin) for ids, origin in right]
    return (left or [_whole(args[0])]) + right


def _of_multiple(tape: Tape, op: str, args: list[np.ndarray], scalar: bool) -> list[_Part]:
    """Apply the operation to each summand of one argument, if the other is free of random effects."""
    for position in _LINEAR_IN[op]:
        if any(tape.depends(arg) & PHI for k, arg in enumerate(args) if k != position):
            continue
        parts = []
        for ids, origin in _summands(tape, _whole(args[position]), scalar):
            operands = [Symbolic(arg[origin]) for arg in args]
            operands[position] = Symbolic(ids)
            parts.append(_Part(tape(op, *operands).ids, origin))
        return parts
    return []

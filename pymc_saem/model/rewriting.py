"""Applies the table of `pymc_saem.model.rewrites` as each operation is recorded.

Everything here is a flat array of element numbers. Patterns match element by element, so indexing, joining and
switches on data hide nothing from them.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from pymc_saem.compiler.functions import FUNCTIONS
from pymc_saem.model.rewrites import REWRITES, Call, Expression, Rewrite

if TYPE_CHECKING:
    from pymc_saem.model.tape import Tape

# How many operations back a search looks. Formulas are shallower; an unrolled loop would take exponential time.
_DEEPEST = 10

Letters = dict[str, np.ndarray]  # the elements that each letter of a pattern stands for


class Rewriter:
    """Records one operation, and those that its rewrites bring."""

    def __init__(self, tape: Tape) -> None:
        self._tape = tape
        self._gains = 0  # the stabilising rewrites made so far

    def apply(self, op: str, args: Sequence[np.ndarray], depth: int = 0) -> np.ndarray:
        """The elements of ``op(*args)``, in the stablest form that the table knows."""
        for rewrite in self._candidates(op, args, depth):
            letters: Letters = {}
            matched = _match_all(self._tape, rewrite.pattern.args, args, np.ones(len(args[0]), bool), letters)
            if not matched.any():
                continue
            replaced = self._replace(rewrite, {name: ids[matched] for name, ids in letters.items()}, depth)
            if replaced is None:
                continue
            result = np.empty(len(matched), np.int32)
            result[matched] = replaced
            if not matched.all():
                result[~matched] = self.apply(op, [arg[~matched] for arg in args], depth)
            return result
        return self._tape.add(op, args[0].shape, args, None).ids

    def _candidates(self, op: str, args: Sequence[np.ndarray], depth: int) -> list[Rewrite]:
        """A quick choice, by the operations that made the arguments."""
        if op not in REWRITES or depth > _DEEPEST:
            return []
        made_by = [self._tape.ops(arg) for arg in args]
        return [rewrite for rewrite in REWRITES[op] if all(map(_may_match, rewrite.pattern.args, made_by))]

    def _replace(self, rewrite: Rewrite, letters: Letters, depth: int) -> np.ndarray | None:
        """None for an opening that leads to no gain."""
        gains = self._gains
        length = len(self._tape.blocks)
        result = self._build(rewrite.replacement, letters, depth + 1)
        if not rewrite.opening:
            self._gains += 1
        if self._gains > gains:
            return result
        self._tape.rewind(length)
        return None

    def _build(self, expression: Expression, letters: Letters, depth: int) -> np.ndarray:
        tape = self._tape
        if isinstance(expression, str):
            return letters[expression]
        if not isinstance(expression, Call):
            return tape.ids(np.broadcast_to(expression, letters[next(iter(letters))].shape))
        args = [self._build(arg, letters, depth) for arg in expression.args]
        if expression.op == "log_of_sum":
            return self._log_of_sum(args[0], depth)
        if all(_is_data(tape, arg) for arg in args):
            with np.errstate(all="ignore"):
                return tape.ids(FUNCTIONS[expression.op](*map(tape.known, args)))
        return self.apply(expression.op, args, depth)

    def _log_of_sum(self, sums: np.ndarray, depth: int) -> np.ndarray:
        tape = self._tape
        distinct, back = np.unique(sums, return_inverse=True)
        terms, counts = tape.summands(distinct)
        present = np.arange(counts.max()) < counts[:, None]
        logs = np.full(present.shape, tape.ids(-np.inf))
        logs[present] = self.apply("log", [terms], depth)
        return tape.ids(tape.log_sum_exp(tape.at(logs)))[back]


def _may_match(pattern: Expression, made_by: set[str]) -> bool:
    if isinstance(pattern, Call):
        return pattern.op in made_by
    if pattern == "t":
        return not made_by.isdisjoint(("add", "sum"))
    if pattern in ("c", "d") or not isinstance(pattern, str):
        return "data" in made_by
    return True


def _match_all(
    tape: Tape, patterns: Sequence[Expression], args: Sequence[np.ndarray], matched: np.ndarray, letters: Letters
) -> np.ndarray:
    """Narrow the mask ``matched`` to where each argument has the form of its pattern. ``letters`` gains theirs."""
    pairs = sorted(zip(patterns, args, strict=True), key=lambda pair: not isinstance(pair[0], Call))
    for pattern, ids in pairs:
        if matched.any():
            matched = _match(tape, pattern, ids, matched, letters)
    return matched


def _match(tape: Tape, pattern: Expression, ids: np.ndarray, matched: np.ndarray, letters: Letters) -> np.ndarray:
    if isinstance(pattern, Call):
        made, args = tape.made_by(ids, pattern.op)
        return _match_all(tape, pattern.args, args, matched & made, letters) if args else made
    if not isinstance(pattern, str):
        # Data that equal the number only here and there are no part of the formula.
        return matched & np.all(tape.known(ids[matched]) == pattern)
    if pattern in letters:
        return matched & _same(tape, letters[pattern][matched], ids[matched])
    letters[pattern] = ids
    return matched & _KINDS[pattern](tape, ids[matched]) if pattern in _KINDS else matched


def _same(tape: Tape, a: np.ndarray, b: np.ndarray, depth: int = 0) -> bool:
    """Whether two sets of elements are computed alike, as when a formula is typed twice."""
    differ = a != b
    a = a[differ]
    b = b[differ]
    ops = tape.ops(a)
    if ops != tape.ops(b) or (ops and depth > 2 * _DEEPEST):
        return False
    if len(ops) > 1:
        parts = [tape.made_by(a, op)[0] for op in ops]
        return all(_same(tape, a[part], b[part], depth + 1) for part in parts)
    if ops <= {"data"}:
        return np.array_equal(tape.known(a), tape.known(b))
    if ops == {"sum"}:
        terms, counts = zip(tape.summands(a), tape.summands(b), strict=True)
        return np.array_equal(*counts) and _same(tape, terms[0], terms[1], depth + 1)
    [op] = ops
    pairs = zip(tape.made_by(a, op)[1], tape.made_by(b, op)[1], strict=True)
    return op in FUNCTIONS and all(_same(tape, x, y, depth + 1) for x, y in pairs)


def _is_data(tape: Tape, ids: np.ndarray) -> bool:
    return tape.ops(ids) == {"data"}


def _is_positive(tape: Tape, ids: np.ndarray, depth: int = 0) -> bool:
    for op in tape.ops(ids) - {"exp", "sigmoid", "softplus", "erfc"}:
        made, args = tape.made_by(ids, op)
        if op == "data":
            # Only a constant. To open a product with a dose would part an effect from its typical value.
            values = tape.known(ids[made])
            positive = 0 < values.min() == values.max()
        elif op == "sum":
            positive = _is_sum_of_exponentials(tape, ids[made])
        else:
            operands = args[:1] if op == "pow" else args
            keeps_sign = op in ("add", "mul", "div", "sqrt", "pow", "abs") and depth < _DEEPEST
            positive = keeps_sign and all(_is_positive(tape, arg[made], depth + 1) for arg in operands)
        if not positive:
            return False
    return True


def _is_sum_of_exponentials(tape: Tape, ids: np.ndarray, depth: int = 0) -> bool:
    if not tape.ops(ids) <= {"add", "sum"} or depth > _DEEPEST:
        return False
    terms, counts = tape.summands(np.unique(ids))
    others = terms[~tape.made_by(terms, "exp")[0] & (tape.known(terms) != 1)]
    return bool(counts.all()) and (not len(others) or _is_sum_of_exponentials(tape, others, depth + 1))


_KINDS: dict[str, Callable[[Tape, np.ndarray], bool]] = {
    "c": _is_data,
    "d": _is_data,
    "p": _is_positive,
    "q": _is_positive,
    "t": _is_sum_of_exponentials,
    "r": lambda tape, ids: tape.ops(ids) == {"opaque"},
}

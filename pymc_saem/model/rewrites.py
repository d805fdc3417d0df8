"""The rewrites that keep a density finite and accurate in its tails, as PyTensor's do before PyMC runs a graph.

Each is a pattern and its replacement, in the names of `pymc_saem.compiler.functions.FUNCTIONS`. The first that matches
applies, and its replacement is rewritten in turn. Sums and products match in either order. A letter stands for:

- ``x``, ``y``, ``k``: anything, and the same thing wherever it recurs;
- ``c``, ``d``: data;
- ``p``, ``q``: something that is positive by its form, such as a product of exponentials;
- ``t``: a sum of exponentials and ones, whose logarithm ``log_of_sum`` takes about its largest term;
- ``r``: the result of an op that has no rule.
"""

import ast
import itertools
import math
from typing import NamedTuple

STABLE = {
    # The logistic function, however it is written.
    "1 / (1 + exp(x))": "sigmoid(-x)",
    "(1 + exp(x)) ** -1": "sigmoid(-x)",
    "exp(x) / (1 + exp(x))": "sigmoid(x)",
    "y * exp(x) / (1 + exp(x))": "y * sigmoid(x)",
    "y / (1 + exp(x))": "y * sigmoid(-x)",
    "exp(x) * sigmoid(-x)": "sigmoid(x)",
    "exp(-x) * sigmoid(x)": "sigmoid(-x)",
    "exp(x) / t": "exp(x - log(t))",
    # Differences that would cancel.
    "-(-x)": "x",
    "1 - (1 - x)": "x",
    "(x + c) + d": "x + (c + d)",
    "(x + c) - d": "x + (c - d)",
    "(x - c) + d": "x + (d - c)",
    "(x - c) - d": "x - (c + d)",
    "1 - sigmoid(x)": "sigmoid(-x)",
    "1 - exp(x)": "-expm1(x)",
    "1 - -expm1(x)": "exp(x)",
    "1 + expm1(x)": "exp(x)",
    "exp(x) - 1": "expm1(x)",
    "1 + erf(x)": "erfc(-x)",
    "1 - erf(x)": "erfc(x)",
    "erf(x) - 1": "-erfc(x)",
    "1 - erfc(x)": "erf(x)",
    "erfc(x) - 1": "-erf(x)",
    "0.5 + 0.5 * erf(x)": "0.5 * erfc(-x)",
    "erfc(x) / 2": "0.5 * erfc(x)",
    "1 - 0.5 * erfc(x)": "0.5 * erfc(-x)",
    # Logarithms of what would overflow, or round to zero or one.
    "log(exp(x))": "x",
    "log(sigmoid(x))": "-softplus(-x)",
    "log(erfc(x))": "log_ndtr(x * -sqrt(2)) + ln2",
    "log(0.5 * erfc(x))": "log_ndtr(x * -sqrt(2))",
    "log(c / exp(x))": "log(c) - x",
    "log(expm1(x))": "x + log1mexp(-x)",
    "log(-expm1(x))": "log1mexp(x)",
    "log(1 + x)": "log1p(x)",
    "log(1 - x)": "log1p(-x)",
    "log(t)": "log_of_sum(t)",
    "log(exp(x) - exp(y))": "x + log1mexp(y - x)",
    "log(x * sigmoid(y))": "log(x) + log(sigmoid(y))",
    "log(x * erfc(y))": "log(x) + log(erfc(y))",
    "log(r * exp(y))": "log(r) + y",  # PyTensor's Bessel functions
    "log1p(exp(x))": "softplus(x)",
    "log1p(t)": "softplus(log(t))",
    "log1p(expm1(x))": "x",
    "log1p(erf(x))": "log(erfc(-x))",
    "log1p(-erf(x))": "log(erfc(x))",
    "log1p(-exp(x))": "log1mexp(x)",
    "log1p(-sigmoid(x))": "-softplus(x)",
    "log1p(-(1 - x))": "log(x)",
    "log1p(-(0.5 * erfc(x)))": "log(0.5 * erfc(-x))",
    # The other tail of a distribution function, as of a censored row.
    "log1mexp(log1mexp(x))": "nonpositive(x)",
    "log1mexp(-softplus(x))": "-softplus(-x)",
    "log1mexp(log1p(-erfc(x)))": "log(erfc(-nonpositive(-x)))",
    "log1mexp(log1p(-x))": "nonpositive(log(x))",
    "log1mexp(log_ndtr(x))": "log_ndtr(-x)",
    "log1mexp(log_ndtr(x) + ln2)": "log(erf(x / -sqrt(2)))",
    "log1mexp(log(gammainc(x, y)))": "log(gammaincc(x, y))",
    "log1mexp(log(gammaincc(x, y)))": "log(gammainc(x, y))",
}

# These gain nothing in themselves. Each is kept only if it lets one of those above apply.
OPENING = {
    "-x + 1": "1 - x",
    "x + -1": "x - 1",
    "log(p * q)": "log(p) + log(q)",
    "log(p / q)": "log(p) - log(q)",
    "log(p ** y)": "y * log(p)",
    "log(sqrt(x))": "0.5 * log(x)",
    "log(abs(p))": "log(p)",
    "1 - where(k, x, y)": "where(k, 1 - x, 1 - y)",
    "log(where(k, x, y))": "where(k, log(x), log(y))",
    "log1p(where(k, x, y))": "where(k, log1p(x), log1p(y))",
    "log1p(-where(k, x, y))": "where(k, log1p(-x), log1p(-y))",
    "log1mexp(where(k, x, y))": "where(k, log1mexp(x), log1mexp(y))",
    "log1mexp(guard(x, k))": "where(k, log1mexp(x), 0)",
}


class Call(NamedTuple):
    op: str
    args: tuple["Expression", ...]


Expression = Call | str | float  # an operation, a letter or a number


class Rewrite(NamedTuple):
    pattern: Call
    replacement: Expression
    opening: bool


_NUMBERS = {"ln2": math.log(2)}
_OPERATORS = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Div: "div", ast.Pow: "pow"}


def _expression(tree: ast.expr) -> Expression:
    match tree:
        case ast.Constant(int(number) | float(number)):
            return float(number)
        case ast.UnaryOp(ast.USub(), ast.Constant(int(number) | float(number))):
            return -float(number)
        case ast.Name(name):
            return _NUMBERS.get(name, name)
        case ast.UnaryOp(ast.USub(), operand):
            return Call("neg", (_expression(operand),))
        case ast.BinOp(left, operator, right):
            return Call(_OPERATORS[type(operator)], (_expression(left), _expression(right)))
        case ast.Call(ast.Name(name), args):
            return Call(name, tuple(map(_expression, args)))
    raise SyntaxError(f"A rewrite cannot contain {ast.unparse(tree)}")


def parse(text: str) -> Expression:
    return _expression(ast.parse(text, mode="eval").body)


def _orderings(pattern: Expression) -> list[Expression]:
    """The pattern with the operands of its sums and products in every order."""
    if not isinstance(pattern, Call):
        return [pattern]
    choices = list(itertools.product(*map(_orderings, pattern.args)))
    if pattern.op in ("add", "mul"):
        choices += [args[::-1] for args in choices]
    return [Call(pattern.op, args) for args in choices]


def _by_outer_op() -> dict[str, list[Rewrite]]:
    rewrites: dict[str, list[Rewrite]] = {}
    for text, replacement in (STABLE | OPENING).items():
        for pattern in _orderings(parse(text)):
            assert isinstance(pattern, Call)
            rewrites.setdefault(pattern.op, []).append(Rewrite(pattern, parse(replacement), text in OPENING))
    return rewrites


REWRITES = _by_outer_op()

"""Reverse-mode derivatives of scalar expressions."""

from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np

from pymc_saem.compiler.graph import ROW, Graph, Node, Operand, ancestors

_ERF = 2 / np.sqrt(np.pi)  # the slope of erf at zero
_FAR_TAIL = -1e4  # beyond it the normal hazard is -x to eight digits, and its formula cancels to fewer
_RELATIVE_STEP = 1e-5  # about the cube root of the precision, which is best for a central difference
# Operations whose derivative is zero wherever it exists.
FLAT = frozenset({"lt", "le", "eq", "and", "or", "not", "sign", "floor", "ceil", "trunc", "rint"})


def _difference(g: Graph, y: Node, position: int) -> Node:
    """A central difference, for shape parameters whose derivative has no closed form."""
    step = _RELATIVE_STEP * y.args[position]
    up, down = ([a + sign * step if i == position else a for i, a in enumerate(y.args)] for sign in (1, -1))
    return (g(y.op, *up) - g(y.op, *down)) / (2 * step)


def _normal_hazard(g: Graph, x: Node, log_ndtr: Node) -> Node:
    exact = g("exp", -0.5 * x * x - log_ndtr) / np.sqrt(2 * np.pi)
    return g("where", g("lt", x, _FAR_TAIL), -x, exact)


def _gamma_density(g: Graph, a: Node, x: Node) -> Node:
    return g("exp", (a - 1) * g("log", x) - x - g("gammaln", a))


def _beta_density(g: Graph, a: Node, b: Node, x: Node) -> Node:
    constant = g("gammaln", a + b) - g("gammaln", a) - g("gammaln", b)
    return g("exp", (a - 1) * g("log", x) + (b - 1) * g("log1p", -x) + constant)


# op -> (graph, result, *arguments) -> the partial derivative by each argument
PARTIALS: dict[str, Callable[..., Sequence[Operand]]] = {
    "add": lambda g, y, a, b: (1, 1),
    "sub": lambda g, y, a, b: (1, -1),
    "mul": lambda g, y, a, b: (b, a),
    "div": lambda g, y, a, b: (1 / b, -y * (1 / b)),
    "neg": lambda g, y, x: (-1,),
    "pow": lambda g, y, a, b: (g("where", g("eq", a, 0), g("eq", b, 1), b * y / a), y * g("log", a)),
    "max": lambda g, y, a, b: (g("le", b, a), g("lt", a, b)),
    "min": lambda g, y, a, b: (g("le", a, b), g("lt", b, a)),
    "guard": lambda g, y, x, valid: (1, 0),
    "nonpositive": lambda g, y, x: (1,),
    "nan_to_zero": lambda g, y, x: (1,),
    "given": lambda g, y, x, *pairs: (0, *(each for partial in pairs[1::2] for each in (partial, 0))),
    "exp": lambda g, y, x: (y,),
    "expm1": lambda g, y, x: (y + 1,),
    "log": lambda g, y, x: (1 / x,),
    "log1p": lambda g, y, x: (1 / (1 + x),),
    "sqrt": lambda g, y, x: (0.5 / y,),
    "abs": lambda g, y, x: (g("sign", x),),
    "sigmoid": lambda g, y, x: (y * g("sigmoid", -x),),
    "softplus": lambda g, y, x: (g("sigmoid", x),),
    "log1mexp": lambda g, y, x: (-1 / g("expm1", -x),),
    "tanh": lambda g, y, x: (1 - y * y,),
    "sin": lambda g, y, x: (g("cos", x),),
    "cos": lambda g, y, x: (-g("sin", x),),
    "tan": lambda g, y, x: (1 + y * y,),
    "arcsin": lambda g, y, x: (1 / g("sqrt", 1 - x * x),),
    "arccos": lambda g, y, x: (-1 / g("sqrt", 1 - x * x),),
    "arctan": lambda g, y, x: (1 / (1 + x * x),),
    "arctan2": lambda g, y, a, b: (b / (a * a + b * b), -a / (a * a + b * b)),
    "sinh": lambda g, y, x: (g("cosh", x),),
    "cosh": lambda g, y, x: (g("sinh", x),),
    "arcsinh": lambda g, y, x: (1 / g("sqrt", 1 + x * x),),
    "arccosh": lambda g, y, x: (1 / g("sinh", y),),
    "fmod": lambda g, y, a, b: (1, (y - a) / b),
    "arctanh": lambda g, y, x: (1 / (1 - x * x),),
    "erf": lambda g, y, x: (_ERF * g("exp", -x * x),),
    "erfc": lambda g, y, x: (-_ERF * g("exp", -x * x),),
    "erfcx": lambda g, y, x: (2 * x * y - _ERF,),
    "erfinv": lambda g, y, x: (g("exp", y * y) / _ERF,),
    "erfcinv": lambda g, y, x: (-g("exp", y * y) / _ERF,),
    "log_ndtr": lambda g, y, x: (_normal_hazard(g, x, y),),
    "ndtri_exp": lambda g, y, x: (g("exp", x + 0.5 * y * y) * np.sqrt(2 * np.pi),),
    "gamma": lambda g, y, x: (y * g("psi", x),),
    "gammaln": lambda g, y, x: (g("psi", x),),
    "psi": lambda g, y, x: (g("zeta", 2, x),),
    "zeta": lambda g, y, s, x: (_difference(g, y, 0), -s * g("zeta", s + 1, x)),
    "gammainc": lambda g, y, a, x: (_difference(g, y, 0), _gamma_density(g, a, x)),
    "gammaincc": lambda g, y, a, x: (_difference(g, y, 0), -_gamma_density(g, a, x)),
    "gammaincinv": lambda g, y, a, p: (_difference(g, y, 0), 1 / _gamma_density(g, a, y)),
    "betainc": lambda g, y, a, b, x: (_difference(g, y, 0), _difference(g, y, 1), _beta_density(g, a, b, x)),
    "owens_t": lambda g, y, h, a: (
        -g("exp", -0.5 * h * h) * g("erf", a * h / np.sqrt(2)) / np.sqrt(8 * np.pi),
        g("exp", -0.5 * h * h * (1 + a * a)) / (2 * np.pi * (1 + a * a)),
    ),
    "i0e": lambda g, y, x: (g("i1e", x) - g("sign", x) * y,),
    "i1e": lambda g, y, x: (g("i0e", x) - y * (g("sign", x) + 1 / x),),
    "i0": lambda g, y, x: (g("i1", x),),
    "i1": lambda g, y, x: (g("i0", x) - y / x,),
}


def _pull_back(node: Node, adjoint: Node) -> Sequence[Node]:
    """What each argument receives of a node's adjoint."""
    g = node.graph
    if node.op == "where":
        return g.const(0), g("where", node.args[0], adjoint, 0), g("where", node.args[0], 0, adjoint)
    return [adjoint * partial for partial in PARTIALS[node.op](g, node, *node.args)]


def backpropagate(seeds: Sequence[tuple[Node, Node]], by: int, stop: Callable[[Node], bool]) -> dict[Node, Node]:
    """Carry each (node, adjoint) back to the ``stop`` nodes that depend on ``by`` (THETA, PHI or both).

    A branch that ``where`` discards, or a power of an exact zero, sends back 0 * inf. Such a NaN is a true zero,
    and is made one before it can spoil a sum.
    """
    arriving: dict[Node, list[Node]] = defaultdict(list)
    for node, adjoint in seeds:
        arriving[node].append(adjoint)
    reached = {}
    for node in reversed(ancestors(arriving, stop=lambda n: stop(n) or not n.depends & by)):
        parts = arriving.pop(node, None)
        if not parts or not node.depends & by or node.op in FLAT:
            continue
        g = node.graph
        adjoint = g.sum(g("nan_to_zero", part) for part in parts) if len(parts) > 1 or stop(node) else parts[0]
        if stop(node):
            reached[node] = adjoint
            continue
        for arg, part in zip(node.args, _pull_back(node, adjoint), strict=True):
            if not part.equals(0):
                arriving[arg].append(part)
    return reached


def below_rows(node: Node) -> bool:
    """Whether a node comes from outside the loop over rows, or is a leaf."""
    return node.level < ROW or not node.args


def gradient(seeds: Sequence[tuple[Node, Node]], leaves: Sequence[Node]) -> list[Node]:
    """The derivative by each leaf of the sum of the seeds, each a node and its weight."""
    by = 0
    for leaf in leaves:
        by |= leaf.depends
    reached = backpropagate(seeds, by, lambda node: not node.args)
    return [reached.get(leaf, leaf.graph.const(0)) for leaf in leaves]

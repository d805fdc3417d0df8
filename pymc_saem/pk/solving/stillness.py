"""Tells when slopes that name the time do not change with it, as before an input such as max(t - lag, 0) begins."""

import math

from pymc_saem.compiler.graph import Node, ancestors
from pymc_saem.compiler.recurrence import transplant
from pymc_saem.pk.solving.functions import Function
from pymc_saem.pk.solving.structure import is_linear
from pymc_saem.pk.solving.system import Stretch

_SWITCHES = frozenset({"lt", "le", "max", "min"})
_INSET = 1e-14  # of the time. A switch often lies at an end of a stretch, and rounding must not move it inside


def is_still(rhs: Function, stretch: Stretch) -> Node:
    """Whether the slopes are the same function of the states throughout a stretch. False if that cannot be shown.

    Two straight lines in time that are in the same order at both ends are so in between. A switch between them then
    stays as it is, and may hide whatever depends on time.
    """
    g = stretch.span.graph
    leaves = dict(zip(rhs.y, stretch.y, strict=True)) | {x: stretch.p[name] for name, x in rhs.p.items()}
    inset = _INSET * (g("abs", stretch.start) + stretch.span)
    times = stretch.start + inset, stretch.start + stretch.span - inset
    early, late = (transplant(g, rhs.outputs, leaves | {rhs.t: t}) for t in times)

    still = {rhs.t: g.const(0)}
    for node in ancestors(rhs.outputs):
        if node is rhs.t:
            continue
        inner = [still[arg] for arg in node.args]
        still[node] = math.prod(inner, start=g.const(1))
        if still[node].equals(1):
            continue
        if node.op == "where" and _is_free_of_states(rhs, node.args[0]):
            still[node] = inner[0] * g("where", early[node.args[0]], *inner[1:])
        elif node.op in _SWITCHES and _is_free_of_states(rhs, node) and all(is_linear(x, [rhs.t]) for x in node.args):
            ascending, later = (g("lt", *(at[arg] for arg in node.args)) for at in (early, late))
            chosen = {"max": g("where", ascending, *inner[::-1]), "min": g("where", ascending, *inner)}
            still[node] = g("eq", ascending, later) * chosen.get(node.op, 1)
    return math.prod((still[slope] for slope in rhs.outputs), start=g.const(1))


def _is_free_of_states(rhs: Function, node: Node) -> bool:
    return set(rhs.y).isdisjoint(ancestors([node]))

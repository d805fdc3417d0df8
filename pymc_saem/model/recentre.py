"""Rewrite any spelling of the random effects as the centred one.

``V_pop * exp(eta)`` and ``V_pop * exp(omega * z)`` both become ``exp(φ)`` with φ ~ N(log V_pop, omega²). The change of
variable leaves the marginal likelihood as it was, and the algorithm then cannot tell how the model was written.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pymc_saem.compiler.graph import ROW, THETA, Node, ancestors
from pymc_saem.compiler.program import Program, RowTerm

Evaluate = Callable[[Program, Node, np.ndarray], np.ndarray]


def recentre(program: Program, phi: np.ndarray, evaluate: Evaluate) -> tuple[Program, np.ndarray]:
    """Centre each effect that can be, and convert the starting φ. ``evaluate`` gives a node at the starting θ."""
    pending = list(range(len(program.declared)))
    # Behind a Cholesky factor, an effect has one use only once the later ones are centred.
    while True:
        for slot in reversed(pending):
            if (centred := _centre(program, slot, phi, evaluate)) is not None:
                program, phi = centred
                pending.remove(slot)
                break
        else:
            return program, phi


def _centre(program: Program, slot: int, phi: np.ndarray, evaluate: Evaluate) -> tuple[Program, np.ndarray] | None:
    """Follow an effect through its only uses while these read ``shift + scale * φ``, or the exponential of that."""
    g, effect = program.graph, program.graph.phi(slot)
    rows = [node for term in program.terms for node in (term.log_density, *(term.gaussian or ()))]
    users: dict[Node, list[Node]] = defaultdict(list)
    for node in ancestors(rows):
        for arg in node.args:
            users[arg].append(node)

    end, shift, scale, logged = effect, g.const(0), g.const(1), False
    best = None
    while len(users[end]) == 1 and users[end][0].level < ROW and end not in rows:
        user = users[end][0]
        other = next((arg for arg in user.args if arg is not end), g.const(0))
        sign = -1 if user.op in ("sub", "div") and user.args[1] is end else 1
        inverse = -1 if user.op in ("sub", "div") and user.args[0] is end else 1
        # Absorbing another effect is right for a sum of Gaussians, but not once the scale is the model's own.
        own = not other.depends & ~THETA
        if user.op == "exp" and not logged:
            logged = True
        elif user.op in ("add", "sub") and not logged and (own or scale.depends):
            shift, scale = sign * shift + inverse * other, sign * scale
        elif user.op in ("mul", "div") and logged and own and _keeps_sign(other):
            if not np.all(evaluate(program, other, phi) > 0):
                break
            shift, scale = sign * shift + inverse * g("log", other), sign * scale
        elif user.op in ("mul", "div") and not logged and own and sign == 1 and _keeps_sign(other):
            if np.any(evaluate(program, other, phi) == 0):
                break
            shift, scale = g(user.op, shift, other), g(user.op, scale, other)
        else:
            break
        end = user
        if other.depends:
            best = end, shift, scale, logged
    if best is None:
        return None

    end, shift, scale, logged = best
    phi = phi.copy()
    phi[:, slot] = evaluate(program, shift + scale * effect, phi)
    # A spare slot stands for the new variable while the old one is replaced.
    spare = g.phi(len(program.declared))
    prior, *declared = g.substitute([program.prior, *program.declared], {effect: (spare - shift) / scale})
    prior, *declared = g.substitute([prior - g("log", g("abs", scale)), *declared], {spare: effect})
    new = iter(g.substitute(rows, {end: g("exp", effect) if logged else effect}))
    terms = [RowTerm(next(new), (next(new), next(new)) if term.gaussian else None) for term in program.terms]
    return replace(program, prior=prior, terms=terms, declared=declared), phi


def _keeps_sign(x: Node) -> bool:
    """Whether no value of θ changes the sign."""
    if not x.depends or x.op in ("exp", "sigmoid", "softplus", "sqrt", "abs"):
        return True
    if x.op in ("mul", "div", "where", "pow"):
        return all(map(_keeps_sign, x.args[:1] if x.op == "pow" else x.args))
    return False

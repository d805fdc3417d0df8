"""Rewrite any spelling of the random effects as the centred one.

``V_pop * exp(eta)`` and ``V_pop * exp(omega * z)`` both become ``exp(φ)`` with φ ~ N(log V_pop, omega²). The change of
variable leaves the marginal likelihood as it was, and the algorithm then cannot tell how the model was written.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_saem.compiler.graph import ROW, THETA, Node, ancestors
from pymc_saem.compiler.program import Program

Evaluate = Callable[[Program, Node, np.ndarray], np.ndarray]


class _Form(NamedTuple):
    """``node`` is ``shift + scale * effect``, or, if ``exponential``, the exponential of that."""

    node: Node
    shift: Node
    scale: Node
    exponential: bool


def recentre(program: Program, phi: np.ndarray, evaluate: Evaluate) -> tuple[Program, np.ndarray]:
    """Centre each effect that can be, and convert the starting φ.

    ``evaluate`` gives a node at the starting θ, with a row for each combination of latent classes.
    """

    def at_start(node: Node) -> np.ndarray:
        return evaluate(program, node, phi)

    pending = list(reversed(range(len(program.declared))))
    # Behind a Cholesky factor, an effect has one use only once the later ones are centred.
    while True:
        for slot in pending:
            form = _longest_form(program, slot, at_start)
            if form:
                break
        else:
            return program, phi
        pending.remove(slot)
        centred = at_start(form.shift + form.scale * program.phi[slot])[0]
        phi = phi.copy()
        phi[:, slot] = centred
        program = _change_variable(program, slot, form)


def _longest_form(program: Program, slot: int, at_start: Callable[[Node], np.ndarray]) -> _Form | None:
    """Follow an effect through its only uses while they are a `_Form`, as far as the last that takes in a parameter."""
    g = program.graph
    rows = program.row_nodes
    users: dict[Node, list[Node]] = defaultdict(list)
    for node in ancestors(rows):
        for arg in node.args:
            users[arg].append(node)

    form = _Form(g.phi(slot), g.const(0), g.const(1), exponential=False)
    best = None
    while len(users[form.node]) == 1 and form.node not in rows:
        [user] = users[form.node]
        other = next((arg for arg in user.args if arg is not form.node), g.const(0))
        longer = _extended(form, user, other, at_start) if user.level < ROW else None
        if longer is None:
            break
        form = longer
        if other.depends:
            best = form
    return best


def _extended(form: _Form, user: Node, other: Node, at_start: Callable[[Node], np.ndarray]) -> _Form | None:
    """The form of ``user``, whose arguments are the form's node and ``other``; or None if it has none."""
    g = user.graph
    if user.op == "exp" and not form.exponential:
        return form._replace(node=user, exponential=True)
    # Absorbing another effect is right for a sum of Gaussians, but not once the scale is the model's own.
    free_of_effects = not other.depends & ~THETA
    if user.op in ("add", "sub") and not form.exponential and (free_of_effects or form.scale.depends):
        return _shifted(form, user, other)
    if user.op not in ("mul", "div") or not free_of_effects or not _keeps_sign(other):
        return None
    if form.exponential:
        return _shifted(form, user, g("log", other)) if np.all(at_start(other) > 0) else None
    if (user.op == "div" and user.args[0] is other) or np.any(at_start(other) == 0):
        return None
    return _Form(user, g(user.op, form.shift, other), g(user.op, form.scale, other), exponential=False)


def _shifted(form: _Form, user: Node, term: Node) -> _Form:
    """The form with a term added, in a sum or in the exponent of a product."""
    if user.op in ("add", "mul"):
        return form._replace(node=user, shift=form.shift + term)
    if user.args[0] is form.node:
        return form._replace(node=user, shift=form.shift - term)
    return form._replace(node=user, shift=term - form.shift, scale=-form.scale)


def _change_variable(program: Program, slot: int, form: _Form) -> Program:
    """The program in which this slot of φ holds ``shift + scale * effect``."""
    g = program.graph
    effect = g.phi(slot)
    spare = g.phi(len(program.declared))  # stands for the new variable while the old one is replaced
    prior, *declared = g.substitute([program.prior, *program.declared], {effect: (spare - form.shift) / form.scale})
    prior, *declared = g.substitute([prior - g("log", g("abs", form.scale)), *declared], {spare: effect})
    rows = g.substitute(program.row_nodes, {form.node: g("exp", effect) if form.exponential else effect})
    return replace(program.with_row_nodes(rows), prior=prior, declared=declared)


def _keeps_sign(x: Node) -> bool:
    """Whether no value of θ changes the sign."""
    if not x.depends or x.op in ("exp", "sigmoid", "softplus", "sqrt", "abs"):
        return True
    if x.op == "pow":
        return _keeps_sign(x.args[0])
    return x.op in ("mul", "div", "where") and all(map(_keeps_sign, x.args))

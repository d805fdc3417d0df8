"""Random expressions: the two back ends against each other, NumPy and finite differences."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

from pymc_saem.compiler.functions import ELEMENTARY, FUNCTIONS, SPECIAL
from pymc_saem.compiler.graph import PHI, ROW, Graph, degree
from pymc_saem.compiler.interpreter import Interpreted
from pymc_saem.compiler.native import Compiled
from pymc_saem.compiler.program import Program, RowTerm, Table

OFFSETS = np.array([0, 3, 3, 4, 9])  # the second subject has no rows
DATA = np.linspace(-1, 1, 9)
SUBJECTS = np.arange(4)


def program(g, row, declared=None):
    table = Table(OFFSETS, DATA[:, None])
    return Program(g, 2, g.const(0), [RowTerm(row, None)], declared or [g.phi(0), g.phi(1)], np.zeros((4, 0)), [table])


# Each form is smooth for any real arguments, and is built by ``f`` from graph nodes or from arrays alike.
FORMS = {
    "add": lambda f, a, b: f("add", a, b),
    "sub": lambda f, a, b: f("sub", a, b),
    "mul": lambda f, a, b: f("mul", a, b),
    "div": lambda f, a, b: f("div", a, f("add", f("exp", f("tanh", b)), 1.0)),
    "pow": lambda f, a, b: f("pow", f("softplus", a), f("sigmoid", b)),
    "log": lambda f, a, b: f("log", f("div", f("sigmoid", a), f("sqrt", f("softplus", b)))),
    "log1p": lambda f, a, b: f("log1p", f("pow", f("sin", a), 2.0)),
    "log1mexp": lambda f, a, b: f("log1mexp", f("neg", f("sigmoid", a))),
    "log_ndtr": lambda f, a, b: f("log_ndtr", f("expm1", f("cos", a))),
    "gammaln": lambda f, a, b: f("gammaln", f("softplus", a)),
}
TREES = st.recursive(
    st.sampled_from(["phi0", "phi1", "theta0", "theta1", "data", 1.0, 0.0, -0.7]),
    lambda inner: st.tuples(st.sampled_from(sorted(FORMS)), inner, inner),
    max_leaves=8,
)


def build(tree, f, leaves):
    if isinstance(tree, tuple):
        return FORMS[tree[0]](f, build(tree[1], f, leaves), build(tree[2], f, leaves))
    return leaves.get(tree, tree)


@given(TREES, st.integers(1, 6))
def test_value_and_gradient(tree, draws):
    g, rng = Graph(), np.random.default_rng(0)
    leaves = {"phi0": g.phi(0), "phi1": g.phi(1), "theta0": g.theta(0), "theta1": g.theta(1), "data": g.column(ROW, 0)}
    made = program(g, g("add", build(tree, g, leaves), 0.0))
    theta, phi = rng.normal(size=(2, draws)), rng.normal(size=(4, 2, draws))
    subject = np.repeat(SUBJECTS, np.diff(OFFSETS))

    def plain(step):
        values = *(phi[subject, k] + step[k] for k in (0, 1)), *(theta[k] + step[2 + k] for k in (0, 1)), DATA[:, None]
        rows = build(tree, lambda op, *args: FUNCTIONS[op](*args), dict(zip(leaves, values, strict=True)))
        return (subject == SUBJECTS[:, None]) @ np.broadcast_to(rows, (9, draws))

    with np.errstate(all="ignore"):
        expected = np.stack([plain(np.zeros(4)), *((plain(h) - plain(-h)) / 2e-6 for h in 1e-6 * np.eye(4))], axis=1)
    compiled, interpreted = (backend(made)("gradient", theta, phi, SUBJECTS) for backend in (Compiled, Interpreted))
    np.testing.assert_allclose(compiled, interpreted, rtol=1e-10, atol=1e-12)
    np.testing.assert_allclose(compiled, expected, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize(
    ("form", "expected"),
    [
        (lambda g, x, t: g("exp", t), 0),
        (lambda g, x, t: g("log", t) - (x - t) * (x - t) / g("exp", t), 2),
        (lambda g, x, t: g("guard", g("where", t, x * x, -x), g("lt", 0, t)), 2),
        (lambda g, x, t: g("pow", x, 3), 3),
        (lambda g, x, t: t / x, np.inf),
        (lambda g, x, t: g("abs", x), np.inf),
        (lambda g, x, t: g("guard", x * x, g("lt", 0, x)), np.inf),
    ],
)
def test_the_degree_in_the_random_effects(form, expected):
    g = Graph()
    assert degree(form(g, g.phi(0), g.theta(0)), PHI) == expected


def compiled_function(op, *args):
    g = Graph()
    result = g(op, *map(g.phi, range(len(args))))
    made = program(g, g.const(0), [result, *[g.const(0)] * (len(args) - 1)])
    return Compiled(made)("declared", np.zeros(2), np.stack(np.broadcast_arrays(*args))[None], SUBJECTS[:1])[0, 0]


@pytest.mark.parametrize("op", ["exp", "expm1", "log", "log1p", "sigmoid", "softplus", "log1mexp", "tanh", "sign"])
def test_inline_functions_over_the_whole_range(op):
    size = np.concatenate([10.0 ** np.linspace(-300, 300, 601), np.linspace(0, 700, 2801), [np.inf, np.nan]])
    x = np.concatenate([size, -size])
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(compiled_function(op, x), FUNCTIONS[op](x), rtol=3e-15, atol=1e-300)


def test_the_logarithm_of_the_normal_distribution_function():
    size = np.concatenate([10.0 ** np.linspace(-300, 300, 601), np.linspace(0, 37, 3701), [np.inf, np.nan]])
    np.testing.assert_allclose(compiled_function("log_ndtr", -size), special.log_ndtr(-size), rtol=5e-15)
    # Rounding x² alone costs x² / 2 units in the last place.
    upper = compiled_function("log_ndtr", size)
    np.testing.assert_allclose(upper, special.log_ndtr(size), rtol=4e-13, atol=1e-300)
    np.testing.assert_allclose(upper[size < 3], special.log_ndtr(size[size < 3]), rtol=5e-15)


def test_powers_of_zero_and_of_negative_numbers():
    x, y = (a.ravel() for a in np.meshgrid([-2.5, -1, 0, 0.3, 7], [-3, -2, -0.5, 0, 1, 2, 2.5]))
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(compiled_function("pow", x, y), x**y, rtol=1e-14)


@pytest.mark.parametrize("op", SPECIAL + ELEMENTARY)
def test_library_functions_and_their_derivatives(op):
    arity = {"betainc": 3} | dict.fromkeys(
        ["zeta", "gammainc", "gammaincc", "gammaincinv", "owens_t", "arctan2", "fmod"], 2
    )
    point = np.array([1.7, 2.2, 0.4][-arity.get(op, 1) :]) * {"ndtri_exp": -1, "arccosh": 4}.get(op, 1)
    g = Graph()
    slots = [g.phi(k) for k in range(len(point))]
    out = Compiled(program(g, g(op, *slots), slots))("gradient", np.zeros(2), point[None, :, None], np.array([2]))
    slopes = [(FUNCTIONS[op](*point + h) - FUNCTIONS[op](*point - h)) / 2e-6 for h in 1e-6 * np.eye(len(point))]
    np.testing.assert_allclose(out[0, : 1 + len(point), 0], [FUNCTIONS[op](*point), *slopes], rtol=1e-6)

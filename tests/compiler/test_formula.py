import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pymc_saem.compiler.functions import FUNCTIONS
from pymc_saem.compiler.native.formula import evaluate, quickly


def quadratic(op, x, matrix, offset):
    return op("log1p", (x * (matrix * x[None]).sum(1)).sum(0)) + op("exp", offset)


@pytest.mark.usefixtures("either_way")
@given(st.integers(0, 3), st.sampled_from([1, 3]), st.integers(1, 11))
def test_a_formula_sees_each_subject_s_own_constants(n, inputs, draws):
    rng = np.random.default_rng(0)
    x, matrix, offset = rng.random((draws, inputs, n)).T, rng.random((n, inputs, inputs)), rng.random(n)
    expected = np.log1p(np.einsum("nim,nij,njm->nm", x, matrix, x)) + np.exp(offset)[:, None]
    np.testing.assert_allclose(evaluate(quadratic, x, matrix, offset), expected, rtol=1e-13)


@pytest.mark.usefixtures("compiling")
@pytest.mark.parametrize("name", ["exp", "log1mexp", "sigmoid", "cos"])
def test_a_function_of_a_large_array_equals_numpy_s(name):
    x = np.append(np.linspace(-700, 700, 10_000), [-np.inf, -800, np.inf, np.nan, 0]).reshape(5, -1).T
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(quickly(name, x), FUNCTIONS[name](x), rtol=3e-15)

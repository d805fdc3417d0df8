import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pymc_saem.compiler.native.products import matmul

SIZES = st.sampled_from([1, 3, 4, 8, 11])


@pytest.mark.usefixtures("compiling")
@given(SIZES, SIZES, SIZES, st.sampled_from([(200,), (70, 3)]), st.booleans(), st.booleans())
def test_products_equal_numpy_s_in_any_layout(rows, inner, columns, batch, turn_a, turn_b):
    rng = np.random.default_rng(0)
    a = (
        rng.normal(size=(*batch, inner, rows)).swapaxes(-1, -2)[::-1]
        if turn_a
        else rng.normal(size=(*batch, rows, inner))
    )
    b = (
        rng.normal(size=(*batch, columns, inner)).swapaxes(-1, -2)
        if turn_b
        else rng.normal(size=(*batch, inner, columns + 1))[..., 1:]
    )
    np.testing.assert_allclose(matmul(a, b), a @ b, rtol=0, atol=1e-13)

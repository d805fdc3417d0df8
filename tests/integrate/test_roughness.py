import numpy as np
import pytest

from pymc_saem.integrate.roughness import Roughness, _zoom


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        (lambda t: (-np.abs(t - 0.3), -np.sign(t - 0.3)), Roughness(kinks=True)),
        (lambda t: (-(t**2) / 2 - (t > 0.3), -t), Roughness(jumps=True)),
        *(
            (lambda t, at=at: (-np.exp(4 * (t - at)), -4 * np.exp(4 * (t - at))), Roughness())
            for at in np.linspace(-0.9, 0.9, 10)
        ),
    ],
)
def test_a_kink_and_a_jump_are_found_but_a_steep_wall_is_smooth(line, expected):
    assert _zoom(line, 1) == expected

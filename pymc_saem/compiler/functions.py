"""What each scalar operation computes, in NumPy. Truth values are numbers: zero is false."""

from collections.abc import Callable
from typing import Any

import numpy as np


def _special(name: str) -> Callable[..., Any]:
    def call(*args: Any) -> Any:
        import scipy.special  # slow to import, and most models never need it

        return getattr(scipy.special, name)(*args)

    return call


def _truth(test: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *args: test(*args).astype(float)


def _log1mexp(x: Any) -> Any:
    return np.where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x)))


SPECIAL = (
    "erf", "erfc", "erfcx", "erfinv", "erfcinv", "log_ndtr", "ndtri_exp", "gamma", "gammaln", "psi", "zeta",
    "gammainc", "gammaincc", "gammaincinv", "betainc", "owens_t", "i0", "i1", "i0e", "i1e",
)  # fmt: skip
ELEMENTARY = (
    "sin",
    "cos",
    "tan",
    "arcsin",
    "arccos",
    "arctan",
    "arctan2",
    "sinh",
    "cosh",
    "arcsinh",
    "arccosh",
    "arctanh",
    "fmod",
)

FUNCTIONS: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "neg": np.negative,
    "pow": np.power,
    "max": np.maximum,
    "min": np.minimum,
    "sigmoid": lambda x: 1 / (1 + np.exp(-x)),
    "softplus": lambda x: np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x))),
    "log1mexp": _log1mexp,
    "lt": _truth(np.less),
    "le": _truth(np.less_equal),
    "eq": _truth(np.equal),
    "and": _truth(np.logical_and),
    "or": _truth(np.logical_or),
    "not": _truth(np.logical_not),
    "where": np.where,
    # A density that holds only where a check of its parameters passes.
    "guard": lambda x, valid: np.where(valid, x, -np.inf),
    "nan_to_zero": lambda x: np.where(np.isnan(x), 0.0, x),
    # A value whose derivatives are stated: after it come pairs of a variable and the derivative by that.
    "given": lambda x, *pairs: x,
    # NaN and overflow reject a candidate.
    "finite_or_reject": lambda x: np.where(x < np.inf, x, -np.inf),
    **{name: getattr(np, name) for name in ("exp", "expm1", "log", "log1p", "sqrt", "abs", "sign", "tanh")},
    **{name: getattr(np, name) for name in ("floor", "ceil", "trunc", "rint", *ELEMENTARY)},
    **{name: _special(name) for name in SPECIAL},
}

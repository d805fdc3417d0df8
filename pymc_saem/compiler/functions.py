"""What each scalar operation computes, in NumPy. Truth values are numbers: zero is false."""

from collections.abc import Callable

import numpy as np

Number = np.ndarray | float
Function = Callable[..., np.ndarray]


def _special(name: str) -> Function:
    def call(*args: Number) -> np.ndarray:
        import scipy.special  # slow to import, and most models never need it

        return getattr(scipy.special, name)(*args)

    return call


def _truth(test: Function) -> Function:
    return lambda *args: test(*args).astype(float)


def _log1mexp(x: np.ndarray) -> np.ndarray:
    return np.where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x)))


# The compiled back end calls these in SciPy, and the elementary ones in the C library.
SPECIAL = (
    "erf", "erfc", "erfcx", "erfinv", "erfcinv", "log_ndtr", "ndtri_exp", "gamma", "gammaln", "psi", "zeta",
    "gammainc", "gammaincc", "gammaincinv", "betainc", "owens_t", "i0", "i1", "i0e", "i1e",
)  # fmt: skip
ELEMENTARY = (
    "sin", "cos", "tan", "arcsin", "arccos", "arctan", "arctan2", "sinh", "cosh", "arcsinh", "arccosh", "arctanh",
    "fmod",
)  # fmt: skip

FUNCTIONS: dict[str, Function] = {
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
    # The logarithm of a probability: like a root or a logarithm, it is NaN outside its domain.
    "nonpositive": lambda x: np.where(x <= 0, x, np.nan),
    "nan_to_zero": lambda x: np.where(np.isnan(x), 0.0, x),
    # A value whose derivatives are stated: after it come pairs of a variable and the derivative by that.
    "given": lambda x, *pairs: x,
    # NaN and overflow reject a candidate.
    "finite_or_reject": lambda x: np.where(x < np.inf, x, -np.inf),
    **{name: getattr(np, name) for name in ("exp", "expm1", "log", "log1p", "sqrt", "abs", "sign", "tanh")},
    **{name: getattr(np, name) for name in ("floor", "ceil", "trunc", "rint", *ELEMENTARY)},
    **{name: _special(name) for name in SPECIAL},
}


def numerically(op: str, *args: Number) -> np.ndarray:
    return FUNCTIONS[op](*args)


def segment_sums(rows: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The sums of consecutive runs of rows. A run may be empty."""
    sums = np.zeros((len(counts), *rows.shape[1:]))
    some = counts > 0
    sums[some] = np.add.reduceat(rows, (np.cumsum(counts) - counts)[some], axis=0)
    return sums

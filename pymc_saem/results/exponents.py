"""Finds the random effects that make something log-normal, however the model spells it.

Such an effect stands in an exponent with a coefficient of one, as in ``CL * exp(eta)`` or ``10 ** (mu + eta)``. That is
told from values: the exponent follows the effect unit for unit.
"""

from collections.abc import Iterator

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_saem.compiler.graph import PHI
from pymc_saem.model.evaluation import Evaluation
from pymc_saem.model.reading import Reading
from pymc_saem.model.tape import Symbolic

_MOST_ELEMENTS = 1000  # of one expression, that are looked at
_ROUNDING = 1e-5  # of a slope: an sd near zero costs digits


def log_bases(reading: Reading, full_theta: np.ndarray, moved: np.ndarray) -> np.ndarray:
    """For each effect, the logarithm of the base that is raised to it, or NaN.

    The columns of ``moved`` are the elements at the centre, then with each effect a unit higher, then a unit lower.
    """
    count = moved.shape[1] // 2
    bases = np.full(count, np.nan)
    variables = list(ancestors([*reading.model.observed_RVs, *reading.model.potentials]))
    powers = [(base, x) for base, x in _powers(reading, variables) if _varies(reading, x)]
    if not powers:
        return bases
    odds = [x for x in _odds(reading, variables) if _varies(reading, x)]
    tensors = [_some(reading, x) for x in [*(x for _, x in powers), *odds]]
    values = Evaluation(reading.tape, tensors)(full_theta[:, None], moved)
    for (base, _), exponent in zip(powers, values, strict=False):
        bases[_follows(exponent)] = base
    for x in values[len(powers) :]:
        # A logit-normal fraction, written out. Odds that differ within a subject are a curve, such as C / IC50.
        if len(np.unique(x[:, 0])) <= reading.subjects.count:
            bases[_follows(np.log(x))] = np.nan
    return bases


def _follows(values: np.ndarray) -> np.ndarray:
    """For each effect, whether every element that it moves goes by one unit, both ways."""
    up, down = np.split(values[:, 1:] - values[:, :1], 2, axis=1)
    still = np.abs(up) < _ROUNDING
    unit = (np.abs(np.abs(up) - 1) < _ROUNDING) & (np.abs(up + down) < _ROUNDING)
    return np.asarray((still | unit).all(0) & unit.any(0))


def _powers(reading: Reading, variables: list[Variable]) -> Iterator[tuple[float, Variable]]:
    """Each exponent, with the logarithm of its base."""
    for x in variables:
        match _operation(x):
            case "Exp":
                yield 1.0, x.owner.inputs[0]
            case "Exp2":
                yield np.log(2), x.owner.inputs[0]
            case "Pow":
                base = _number(reading, x.owner.inputs[0])
                if base > 1:
                    yield np.log(base), x.owner.inputs[1]


def _odds(reading: Reading, variables: list[Variable]) -> Iterator[Variable]:
    """Each x of a division by 1 + x."""
    for x in variables:
        if _operation(x) == "TrueDiv" and _operation(x.owner.inputs[1]) == "Add":
            one, *others = sorted(x.owner.inputs[1].owner.inputs, key=lambda term: _number(reading, term) != 1)
            if _number(reading, one) == 1 and len(others) == 1:
                yield others[0]


def _operation(x: Variable) -> str:
    """The name of the elementwise function that made a variable."""
    return type(getattr(x.owner.op, "scalar_op", None)).__name__ if x.owner else ""


def _number(reading: Reading, x: Variable) -> float:
    """NaN unless it is one number, known before the fit."""
    value = reading.tracer.values.get(x)
    return float(value.item()) if isinstance(value, np.ndarray) and value.size == 1 else np.nan


def _varies(reading: Reading, x: Variable) -> bool:
    value = reading.tracer.values.get(x)
    return isinstance(value, Symbolic) and bool(reading.tape.depends(value.ids) & PHI)


def _some(reading: Reading, x: Variable) -> Symbolic:
    ids = reading.tape.ids(reading.tracer(x)).ravel()
    return Symbolic(ids if len(ids) <= _MOST_ELEMENTS else np.random.default_rng(0).choice(ids, _MOST_ELEMENTS))

"""The PyMC model inside a Bambi model can be fitted, but its intercept is not the one that Bambi reports."""

import numpy as np
import pymc as pm
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors

from pymc_saem.model.formulas import ROWS, FormulaModel

_ROUNDING = 1e-9  # of a column's sd: a mean this small is no accident


def of_bambi_s_own(model: pm.Model) -> list[str]:
    if ROWS not in model.coords or isinstance(model, FormulaModel):
        return []
    if not any(map(_is_centred_design, ancestors(model.observed_RVs))):
        return []
    return [
        "This is the PyMC model inside a Bambi model. Its predictors are centred, so its intercept is the prediction "
        "at their means. Pass the Bambi model itself, for the intercept that Bambi reports."
    ]


def _is_centred_design(x: Variable) -> bool:
    if not isinstance(x, Constant) or not isinstance(x.data, np.ndarray) or x.data.ndim <= 1:
        return False
    return bool((np.abs(x.data.mean(0)) < _ROUNDING * x.data.std(0)).all())

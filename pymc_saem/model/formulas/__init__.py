"""Models written as Bambi formulas. Only `building` imports Bambi, and only a Bambi model leads there."""

import sys

import pandas as pd
import pymc as pm

ROWS = "__obs__"  # Bambi's dim of the observations


class FormulaModel(pm.Model):
    """A PyMC model made from a formula. Its data cannot be variables, since the coefficients have their names.

    Attributes
    ----------
    table
        The user's data, with a row for each observation.
    predictors
        The columns that the terms use, other than as groups.
    """

    table: pd.DataFrame
    predictors: list[str]


def is_bambi(model: object) -> bool:
    """Whoever holds a Bambi model has imported Bambi."""
    bambi = sys.modules.get("bambi")
    return bambi is not None and isinstance(model, bambi.Model)


def data_table(model: pm.Model) -> pd.DataFrame:
    """A row for each observation of a formula. Any other model has no columns."""
    return model.table if isinstance(model, FormulaModel) else pd.DataFrame()

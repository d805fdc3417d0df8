"""Choosing the quantities of a result by name."""

from typing import Any

import numpy as np

from pymc_saem.errors import unknown_name
from pymc_saem.model.compat import Result


def quantity_labels(idata: Result) -> list[str]:
    return [str(label) for label in idata["fit"]["quantity"].values]


def natural_values(idata: Result) -> np.ndarray:
    """The estimates, in the order of `quantity_labels`."""
    return np.asarray(idata["fit"]["quantity_estimate"].values)


def positions(idata: Result, names: Any, argument: str) -> np.ndarray:
    """Where some variables, or elements such as ``"beta[age]"``, stand among the quantities."""
    labels, variables = quantity_labels(idata), idata["fit"]["quantity_variable"].values
    found: list[int] = []
    for given in [names] if isinstance(names, str) or hasattr(names, "owner") else names:
        name = given if isinstance(given, str) else getattr(given, "name", given)
        matches = [k for k, pair in enumerate(zip(labels, variables, strict=True)) if name in pair]
        if not matches:
            raise unknown_name(argument, name, dict.fromkeys([*map(str, variables), *labels]), "a population quantity")
        found += matches
    return np.array(found, int)

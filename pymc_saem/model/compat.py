"""Every difference between PyMC 5 and PyMC 6 that is not a PyTensor op's."""

from collections.abc import Mapping
from typing import Any

import pymc as pm
import xarray as xr

PYMC_5 = pm.__version__.startswith("5.")

Result = Any  # what pm.sample returns: arviz.InferenceData on PyMC 5, xarray.DataTree on PyMC 6


def make_result(groups: Mapping[str, xr.Dataset]) -> Result:
    if not PYMC_5:
        tree = xr.DataTree()
        tree.children = {name: xr.DataTree(group) for name, group in groups.items()}  # from_dict would copy each twice
        return tree
    import warnings

    import arviz

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The group .* is not defined in the InferenceData scheme")
        return arviz.InferenceData(**groups)


def result_groups(idata: Result) -> dict[str, xr.Dataset]:
    if isinstance(idata, xr.DataTree):
        return {name: node.to_dataset() for name, node in idata.children.items()}
    return {name: idata[name] for name in idata.groups()}


def is_result(value: Any) -> bool:
    return isinstance(value, xr.DataTree) or type(value).__name__ == "InferenceData"

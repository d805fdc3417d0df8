"""Every difference between PyMC 5 and PyMC 6 that is not a PyTensor op's."""

from collections.abc import Mapping
from typing import Any

import pymc as pm
import xarray as xr

PYMC_5 = pm.__version__.startswith("5.")

Result = Any  # what pm.sample returns: arviz.InferenceData on PyMC 5, xarray.DataTree on PyMC 6


def make_result(groups: Mapping[str, xr.Dataset]) -> Result:
    if not PYMC_5:
        tree = xr.DataTree()  # from_dict would copy each group twice
        tree.children = {name: xr.DataTree(without_slashes(group)) for name, group in groups.items()}
        return tree
    import arviz

    return arviz.InferenceData(warn_on_custom_groups=False, **groups)


def without_slashes(group: xr.Dataset) -> xr.Dataset:
    """A DataTree and netCDF read a slash as a path, so the dim ``site/patient`` becomes ``site_patient``."""
    for name in dict.fromkeys([*group.dims, *group.variables]):
        if isinstance(name, str) and "/" in name:
            new = name.replace("/", "_")
            while new in group.dims or new in group.variables:
                new += "_"
            group = group.rename({name: new})
    return group


def result_groups(idata: Result) -> dict[str, xr.Dataset]:
    if isinstance(idata, xr.DataTree):
        return {name: node.to_dataset() for name, node in idata.children.items()}
    return {name: idata[name] for name in idata.groups()}


def is_result(value: object) -> bool:
    if isinstance(value, xr.DataTree):
        return True
    if not PYMC_5:
        return False
    import arviz

    return isinstance(value, arviz.InferenceData)

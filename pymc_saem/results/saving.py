"""A result as a netCDF file."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from pymc_saem._util.files import FilePath, replacing
from pymc_saem.model.compat import Result, make_result, result_groups, without_slashes
from pymc_saem.model.coords import as_text
from pymc_saem.results.groups import FORMAT_VERSION
from pymc_saem.results.reopening import require_fit


def save(idata: Result, path: FilePath) -> None:
    """Write a result to a netCDF file, which `load` and `arviz.from_netcdf` open under PyMC 5 or 6.

    An existing file is replaced only once the new one is complete.

    Parameters
    ----------
    idata
        The result of `fit`, with any groups that have been added to it.
    path
        By convention it ends in ``.nc``.

    Examples
    --------
    >>> import tempfile, numpy as np, pymc as pm, pymc_saem
    >>> y = np.array([[4.1, 3.9], [6.2, 5.8], [4.8, 5.2]])
    >>> with pm.Model():
    ...     level = pm.Normal("level", pm.Flat("mean"), pm.HalfFlat("omega"), shape=3)
    ...     _ = pm.Normal("y", level[:, None], pm.HalfFlat("sigma"), observed=y)
    ...     idata = pymc_saem.fit(progressbar=False)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     pymc_saem.save(idata, f"{folder}/fit.nc")
    ...     pymc_saem.load(f"{folder}/fit.nc")["estimate"].equals(idata["estimate"])
    True
    """
    require_fit(idata)
    root = xr.Dataset(attrs=dict(idata.attrs))
    tree = xr.DataTree.from_dict({"/": root} | {name: _storable(x) for name, x in result_groups(idata).items()})
    with replacing(path) as draft:
        tree.to_netcdf(draft, engine="h5netcdf")


def load(path: FilePath) -> Result:
    """Read a file that `save` wrote, all into memory. No code in the file is run.

    Returns
    -------
    arviz.InferenceData or xarray.DataTree
        What `fit` returns on the installed PyMC. See `save` for an example.

    Raises
    ------
    ValueError
        If the file is not a saved fit, is damaged, or is of a later format.
    """
    with open(Path(path).expanduser(), "rb") as file:
        try:
            with xr.open_datatree(file, engine="h5netcdf") as tree:
                groups = result_groups(tree.load())
                attributes = dict(tree.attrs)
        except (OSError, ValueError, KeyError, RuntimeError) as error:
            raise ValueError(f"{path} is not a netCDF file, or is damaged: {error}") from error
    if not {"fit", "estimate"} <= groups.keys() or "format_version" not in groups["fit"].attrs:
        raise ValueError(f"{path} holds no result of pymc_saem.fit. Open it with arviz.from_netcdf.")
    version = groups["fit"].attrs["format_version"]
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format {version}, and this release reads up to {FORMAT_VERSION}. Upgrade pymc-saem."
        )
    result = make_result({name: group.drop_encoding() for name, group in groups.items()})
    result.attrs.update(attributes)
    return result


def _flat(labels: xr.DataArray) -> Iterable[object]:
    """An index keeps the time zone, which an array drops."""
    return labels.to_index() if labels.ndim == 1 else labels.values.flat


def _has_netcdf_type(labels: xr.DataArray) -> bool:
    if not isinstance(labels.dtype, np.dtype) or labels.dtype.kind in "Oc":
        return False
    if labels.dtype.kind == "M":  # xarray reads times back in nanoseconds, which span 584 years
        times = pd.DatetimeIndex(labels.values.ravel())
        return not (times.min() < pd.Timestamp.min or times.max() > pd.Timestamp.max)
    if labels.dtype.kind == "U":
        return all(as_text(label) == label for label in labels.values.flat)
    return True


def _storable(group: xr.Dataset) -> xr.Dataset:
    """Labels for which netCDF has no type, such as tuples, periods or a mixture of numbers and words, become text."""
    group = without_slashes(group.drop_encoding())
    group = group.reset_index([dim for dim in group.dims if isinstance(group.indexes.get(dim), pd.MultiIndex)])
    texts = {
        name: (x.dims, np.array([as_text(label) for label in _flat(x)], str).reshape(x.shape), x.attrs)
        for name, x in group.coords.items()
        if not _has_netcdf_type(x)
    }
    return group.assign_coords(texts)

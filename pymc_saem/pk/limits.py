"""The limits of every row of a table. A measured row's leave its density alone, but censor its simulations."""

import numpy as np

from pymc_saem.model.observation import Limits

# A value measured at its limit must not pass for a censored one, even in single precision. So the limit gives way.
_RELATIVE_GAP = 1e-6


def table_limits(dv: np.ndarray, cens: np.ndarray, limit: np.ndarray, lloq: np.ndarray) -> tuple[Limits, bool]:
    """From the table's columns, which are NaN where they say nothing; and whether they settle every row's limits."""
    lower, floor, lower_known = _lower_limits(dv, cens == 1, limit, lloq)
    upper, ceiling, upper_known = _lower_limits(-dv, cens == -1, -limit, np.full(len(dv), np.nan))
    return Limits(lower, -upper, floor, -ceiling), lower_known and upper_known


def _lower_limits(
    dv: np.ndarray, censored: np.ndarray, limit: np.ndarray, stated: np.ndarray
) -> tuple[np.ndarray, np.ndarray, bool]:
    """Each row's limit of quantification and the floor beneath it; and whether the table settles them."""
    bounded = censored & ~np.isnan(limit)
    lower = np.where(censored, dv, stated)
    floor = np.where(bounded, limit, np.nan)

    # A row censored at the others' LIMIT, such as a limit of detection, is from the same assay as they are.
    lower_above = np.where(stated > dv, stated, _look_up(dv, limit[bounded], dv[bounded]))
    undetected = censored & ~bounded & np.isin(dv, limit[bounded]) & ~np.isnan(lower_above)
    lower[undetected] = lower_above[undetected]
    floor[undetected] = dv[undetected]

    unstated = np.isnan(lower)
    distinct = np.unique(lower[censored])
    if len(distinct) == 1:
        lower[unstated] = distinct[0]
        known = not (dv < lower)[unstated].any()
    else:
        known = len(distinct) == 0 or not (unstated.any() or censored.all())
    floor[~censored] = _look_up(lower[~censored], dv[bounded], limit[bounded])

    at_limit = ~censored & (dv == lower)
    lower[at_limit] -= _RELATIVE_GAP * np.where(dv == 0, 1, np.abs(dv))[at_limit]
    applies = censored | (lower < dv)
    return np.where(applies, lower, -np.inf), np.where(applies & (floor < lower), floor, -np.inf), known


def _look_up(wanted: np.ndarray, keys: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The value that goes with each wanted key: NaN if there is none, or more than one."""
    found: dict[float, float] = {}
    for key, value in set(zip(keys, values, strict=True)):
        found[key] = np.nan if key in found else value
    return np.array([found.get(key, np.nan) for key in wanted])

"""The groups of subjects within which a bootstrap resamples."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymc_saem.errors import listed, unknown_name
from pymc_saem.model.formulas import data_table
from pymc_saem.model.reading import Reading
from pymc_saem.model.tape import Symbolic

Strata = str | Mapping[Hashable, Hashable] | ArrayLike


def groups_of(stratum: np.ndarray | None, count: int) -> list[np.ndarray]:
    """The subjects of each stratum."""
    if stratum is None:
        return [np.arange(count)]
    groups = [np.flatnonzero(stratum == each) for each in range(stratum.max() + 1)]
    if sum(len(group) == 1 for group in groups) > count / 2:
        raise ValueError("Most subjects are alone in their stratum, and could not be resampled. Use fewer strata.")
    return groups


def stratum_numbers(reading: Reading, strata: Strata) -> np.ndarray:
    """A number for each subject, from any of the forms that `bootstrap` takes."""
    count = reading.subjects.count
    rows = reading.terms[0][1] if len(reading.terms) == 1 else None  # each observation's subject
    values = np.asarray(_values(reading, strata, rows), object)
    owner = np.arange(count) if values.shape == (count,) else rows
    if owner is None or values.shape != owner.shape:
        also = "" if rows is None else f" or each of the {len(rows)} observations"
        raise ValueError(
            f"strata needs one value for each of the {count} subjects{also}, but has shape {values.shape}."
        )
    codes = pd.factorize(values)[0]  # -1 where it is missing
    stratum = np.zeros(count, int)
    stratum[owner] = codes
    bad = np.unique(owner[(codes < 0) | (stratum[owner] != codes)])
    if len(bad):
        raise ValueError(f"strata is missing, or varies, within the subjects {listed(reading.subject_axis[1][bad])}.")
    return np.asarray(pd.factorize(stratum)[0])


def _values(reading: Reading, strata: Strata, rows: np.ndarray | None) -> object:
    """In the order of the subjects or of the observations."""
    if isinstance(strata, str):
        model = reading.model
        if strata in data_table(model):
            return data_table(model)[strata].to_numpy()
        if strata not in model.named_vars or isinstance(reading.tracer(model[strata]), Symbolic):
            raise unknown_name("strata", strata, [v.name for v in model.data_vars], "a pm.Data of the model")
        return reading.tracer(model[strata])
    if isinstance(strata, pd.Series) and _is_by_label(strata, reading.subjects.count, rows):
        strata = strata.to_dict()
    if not isinstance(strata, Mapping):
        return strata
    labels = reading.subject_axis[1]
    absent = [label for label in labels if label not in strata]
    if absent:
        raise ValueError(f"strata has no value for the subjects {listed(absent)}.")
    return pd.Series([strata[label] for label in labels], dtype=object)  # which keeps a tuple as one value


def _is_by_label(strata: pd.Series, count: int, rows: np.ndarray | None) -> bool:
    """Whether its index holds the subjects' labels."""
    is_column = rows is not None and len(strata) == len(rows) != count
    has_row_numbers = strata.index.equals(pd.RangeIndex(count)) and not strata.index.name
    return strata.index.is_unique and not is_column and not has_row_numbers

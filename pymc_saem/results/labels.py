"""Finding things in a result: quantities by name, and elements by label."""

import re
from collections import Counter
from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd
from pytensor.graph.basic import Variable

from pymc_saem.errors import unknown_name
from pymc_saem.model.compat import Result
from pymc_saem.model.coords import as_text, label_index

_NUMPY_SCALAR = re.compile(r"np\.\w+\(([^()]*)\)")  # as NumPy 2 prints one inside a tuple
_WHOLE_END = re.compile(r"(?<=\d)\.0(?=[,)\]])")  # an index makes the ends of all its intervals real, if one is
_MISSING = ("None", "nan", "NaT", "<NA>")  # pandas turns one into another, to suit the other labels


def quantity_labels(idata: Result) -> list[str]:
    """A name for each element of the estimate, such as ``beta[age]``."""
    return [str(label) for label in idata["fit"]["quantity"].values]


def natural_values(idata: Result) -> np.ndarray:
    """The estimates, in the order of `quantity_labels`."""
    return np.asarray(idata["fit"]["quantity_estimate"].values)


def positions(idata: Result, names: str | Variable | Iterable[str | Variable], argument: str) -> np.ndarray:
    """Where some variables, or elements such as ``"beta[age]"``, stand among the quantities."""
    labels = quantity_labels(idata)
    variables = [str(name) for name in idata["fit"]["quantity_variable"].values]
    wanted = [names] if isinstance(names, str | Variable) else names
    found: list[int] = []
    for given in wanted:
        name = getattr(given, "name", given)
        matches = [k for k, known_as in enumerate(zip(labels, variables, strict=True)) if name in known_as]
        if not matches:
            raise unknown_name(argument, name, dict.fromkeys([*variables, *labels]), "a population quantity")
        found += matches
    return np.array(found, int)


def match_labels(stored: Iterable[object], wanted: Iterable[object]) -> np.ndarray:
    """The position of each wanted label among the stored ones, or -1.

    The stored labels may be the text that `save` made of them. A label that is stored once is found however often it is
    wanted. One that is stored several times is matched in order: its second use with its second place.
    """
    old = label_index(stored)
    new = label_index(wanted)
    if old.dtype == new.dtype and old.equals(new):
        return np.arange(len(new))
    if all(isinstance(label, str) for label in old) and not set(new) <= set(old):
        return _positions_of(map(_text_key, old), map(_text_key, new))
    return _positions_of(map(_key, old), map(_key, new))


def _key(label: Hashable) -> Hashable:
    """What to look a label up by, since NaN does not equal itself."""
    if isinstance(label, tuple):
        return tuple(map(_key, label))
    if isinstance(label, pd.Timestamp) and label.tz is not None:
        return label.tz_convert(None)  # as a DataArray's values have it
    return None if pd.isna(label) else label


def _text_key(label: object) -> str:
    """The text, less what depends on the type that the labels beside it gave this one."""
    text = _NUMPY_SCALAR.sub(r"\1", as_text(label))
    text = _WHOLE_END.sub("", text).removesuffix(" 00:00:00")
    return _MISSING[0] if text in _MISSING else text


def _positions_of(stored: Iterable[Hashable], wanted: Iterable[Hashable]) -> np.ndarray:
    places: dict[Hashable, list[int]] = {}
    for position, key in enumerate(stored):
        places.setdefault(key, []).append(position)
    uses: Counter[Hashable] = Counter()
    found = []
    for key in wanted:
        own = places.get(key, [])
        turn = uses[key] if len(own) > 1 else 0
        found.append(own[turn] if turn < len(own) else -1)
        uses[key] += 1
    return np.array(found, int)

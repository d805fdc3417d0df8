"""A parameter of a dynamic model: one value, one for each subject, or one for each row of the table."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

import pymc_saem.model.rules  # noqa: F401 - registers them
from pymc_saem.errors import ModelError
from pymc_saem.model.tape import Tape
from pymc_saem.model.tracer import Tracer
from pymc_saem.pk.events import Events, row_error

Values: TypeAlias = np.ndarray | TensorVariable
Given: TypeAlias = ArrayLike | TensorVariable  # a parameter, as the user gives it
ByCompartment: TypeAlias = Mapping[int, Given] | None
_RULES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "finite": np.isfinite,
    "positive": lambda x: np.isfinite(x) & (x > 0),
    "zero or positive": lambda x: np.isfinite(x) & (x >= 0),
    "between 0 and 1": lambda x: (x >= 0) & (x <= 1),
}


@dataclass(frozen=True)
class Parameter:
    events: Events
    name: str
    values: Values  # a vector
    index: np.ndarray  # each row's element
    by_row: bool
    rule: str

    def at(self, rows: np.ndarray) -> Values:
        """The value for each of these rows of the table. Plain numbers are checked here, where they are used."""
        values = self.values[self.index[rows]]
        if is_symbolic(values):
            return values
        valid = _RULES[self.rule](values)
        if valid.all():
            return values
        row = rows[valid.argmin()]
        problem = f"{self.name} must be {self.rule}, but is {values[valid.argmin()]:g}"
        if self.by_row:
            raise row_error(self.events, row, None, f"{problem}. Give the row a value.")
        if len(self.values) > 1:
            problem += f" for subject {self.events.subjects[self.events.row_subject[row]]}"
        raise ModelError(f"{problem}.")


def is_symbolic(*values: object) -> bool:
    return any(isinstance(x, Variable) for x in values)


def check_events(events: object) -> None:
    if not isinstance(events, Events):
        raise ModelError(f"events must come from pk.read_events(...), but is a {type(events).__name__}.")
    if not len(events.observations):
        raise ModelError("The table has no observations, so there is nothing to predict. Add rows with EVID 0.")


def parameter(events: Events, name: str, value: Given, rule: str = "finite") -> Parameter:
    values, shape = as_values(name, _in_subject_order(events, value))
    subjects = len(events.subjects)
    rows = len(events.table)
    indices = {(): np.zeros(rows, int), (1,): np.zeros(rows, int), (rows,): np.arange(rows)}
    indices[subjects,] = events.row_subject
    if shape not in indices:
        message = (
            f"{name} has shape {shape}. Give one value, one for each of the {subjects} subjects, or one for each of "
            f"the table's {rows} rows."
        )
        if shape == (len(events.observations),):
            message += " It has one for each observation: leave out the indexing by observation_subject."
        raise ModelError(message)
    by_row = shape == (rows,) and rows > subjects
    return Parameter(events, name, values if shape else values[None], indices[shape], by_row, rule)


def as_values(name: str, value: object) -> tuple[Values, tuple[int, ...]]:
    """Real numbers or a real tensor, and the shape."""
    try:
        if is_symbolic(value) or (isinstance(value, list | tuple) and is_symbolic(*value)):
            values = pt.as_tensor(value).astype("float64")
        elif value is None:
            raise TypeError
        else:
            numbers = np.asarray(value, float)
            return numbers, numbers.shape
    except (TypeError, ValueError, NotImplementedError):
        raise ModelError(f"{name} must be numbers or a PyTensor variable, but is a {type(value).__name__}.") from None
    if None not in values.type.shape:
        return values, values.type.shape
    try:
        return values, Tracer(Tape())(values).shape
    except (ModelError, KeyError):  # an input with no value; an op that can only be run, on a random variable
        try:
            return values, tuple(values.shape.eval(mode="FAST_COMPILE").tolist())
        except Exception as error:
            raise ModelError(f"The length of {name} is not known. State it with pt.specify_shape.") from error


def _in_subject_order(events: Events, value: Given) -> Given:
    """``groupby("ID")`` sorts the subjects, and the table need not."""
    if isinstance(value, pd.Series) and str(value.index.name).upper() == "ID" and value.index.is_unique:
        return value.reindex(events.subjects)
    return value

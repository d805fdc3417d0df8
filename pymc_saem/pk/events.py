"""A checked event table."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from pytensor.tensor import TensorVariable

from pymc_saem.errors import DataError
from pymc_saem.pk.schedule import EventArrays, list_events


@dataclass(frozen=True, eq=False, repr=False)
class Events:
    """A checked event table, as `read_events` returns it.

    To change the data, edit a copy of ``table`` and pass that to `read_events`.

    Attributes
    ----------
    table : pandas.DataFrame
        Every data row, in file order. NONMEM's columns have their names in capitals, and ID, TIME, EVID and MDV
        are always there. Other columns keep their names.
    observations : pandas.DataFrame
        The rows of ``table`` with MDV 0, numbered from 0.
    subjects : pandas.Index
        The values of ID, in order of appearance.
    row_subject, observation_subject : numpy.ndarray
        The position in ``subjects`` of each row of ``table`` and of ``observations``.
    observation_row : numpy.ndarray
        The position in ``table`` of each observation.
    row_line : numpy.ndarray
        The line of the file that holds each row, from 1. For a DataFrame, the row's position, from 0.
    skipped : dict
        The reason for each line that is not data, such as a title or a comment, by line. Empty lines are left out.
    source : str or None
        The file's name, or None for a DataFrame.

    Examples
    --------
    >>> import pandas as pd
    >>> from pymc_saem.pk import read_events
    >>> events = read_events(pd.DataFrame({"id": [7, 7, 3], "time": [0, 1, 2], "dv": [None, 4.0, 2.5]}))
    >>> events.subjects.tolist(), events.observation_subject.tolist()
    ([7, 3], [0, 1])
    """

    table: pd.DataFrame
    observations: pd.DataFrame
    subjects: pd.Index
    row_subject: np.ndarray
    observation_subject: np.ndarray
    observation_row: np.ndarray
    row_line: np.ndarray
    skipped: Mapping[int, str]
    source: str | None
    # Added to the time of each observation, by which `exposure` reads a solution wherever it must. None for users.
    delays: TensorVariable | None = None

    def __repr__(self) -> str:
        skipped = f", {len(self.skipped)} lines skipped" if self.skipped else ""
        counts = f"{len(self.subjects)} subjects, {len(self.table)} rows, {len(self.observations)} observations"
        return f"<Events: {counts}{skipped}>"

    def covariate(self, name: str) -> np.ndarray:
        """Give one value of a column for each subject.

        Parameters
        ----------
        name : str
            A column of ``table``, in any letter case. One row of a subject is enough to hold the value.

        Returns
        -------
        numpy.ndarray
            In the order of ``subjects``.

        Raises
        ------
        DataError
            If there is no such column, or a subject has no value or several.

        Examples
        --------
        >>> import pandas as pd
        >>> from pymc_saem.pk import read_events
        >>> events = read_events(pd.DataFrame({"ID": [1, 1, 2], "TIME": [0, 1, 0], "WT": [70, None, 55]}))
        >>> events.covariate("WT").tolist()
        [70.0, 55.0]
        """
        names = list(self.table.columns)
        matches = [name] if name in names else [other for other in names if other.lower() == name.lower()]
        if len(matches) != 1:
            raise DataError(f"The table has no column {name!r}. Choose one of: {', '.join(names)}.")
        name = matches[0]
        rows = np.flatnonzero(self.table[name].notna())
        values = self.table[name].to_numpy()[rows]
        subject = self.row_subject[rows]
        present, first = np.unique(subject, return_index=True)
        if len(present) < len(self.subjects):
            row = int(np.argmin(np.isin(self.row_subject, present)))
            raise row_error(self, row, name, f"subject {self.table['ID'].iloc[row]} has no value. Fill one in.")
        expected = values[first][subject]
        changed = values != expected
        if changed.any():
            at = int(changed.argmax())
            raise row_error(
                self,
                rows[at],
                name,
                f"the value changes from {expected[at]} to {values[at]} within subject {self.subjects[subject[at]]}. "
                f"For a covariate that varies in time use events.table[{name!r}], which has a value for each row.",
            )
        return values[first]

    def schedule(self) -> EventArrays:
        """List the events in the order in which they happen, with ADDL written out.

        Rows at one time keep their order, and a row with both a dose and an observation gives the dose first.
        An additional dose follows every row at its time and has no SS. A reset or a dose with SS 1 cancels those
        still to come. Those that would follow a subject's last row can affect nothing, and are left out.

        Returns
        -------
        EventArrays
            A named tuple of NumPy arrays.

        Raises
        ------
        DataError
            If ADDL stands for more than 10,000,000 doses in the whole table.

        Examples
        --------
        >>> import pandas as pd
        >>> from pymc_saem.pk import read_events
        >>> table = pd.DataFrame({"ID": 1, "TIME": [0, 30], "AMT": [100, 0], "ADDL": [2, 0], "II": [12, 0]})
        >>> schedule = read_events(table).schedule()
        >>> schedule.time.tolist(), schedule.evid.tolist()
        ([0.0, 12.0, 24.0, 30.0], [1, 1, 1, 0])
        """
        return list_events(self.table, self.row_subject, partial(row_error, self))


def row_error(events: Events, row: int | np.integer, column: str | None, message: str) -> DataError:
    """Make the error for a row of ``events.table``."""
    return error_at(events.source, events.row_line[row], column, message)


def error_at(source: str | None, line: int, column: str | None, message: str) -> DataError:
    """Make the error for one cell or line of a file, or of a DataFrame when `source` is None."""
    place = f"DataFrame row {line} (from 0)" if source is None else f"{source}, line {line}"
    if column:
        place += f", column {column.removeprefix('column ')}"  # one with no name is called "column 5"
    return DataError(f"{place}: {message}")

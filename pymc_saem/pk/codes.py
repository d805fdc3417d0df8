"""NONMEM's codes for what a row of an event table is."""

import numpy as np

# EVID
OBSERVATION, DOSE, OTHER, RESET, RESET_AND_DOSE = range(5)
DOSES = (DOSE, RESET_AND_DOSE)
RESETS = (RESET, RESET_AND_DOSE)
# RATE
MODELLED_RATE = -1
MODELLED_DURATION = -2

TIE = 1e-12  # the relative rounding error within which two times are one: 3 * 0.1 must tie with 0.3


def period_starts(subject: np.ndarray, evid: np.ndarray) -> np.ndarray:
    """Mark each subject's first row, and the resets."""
    return (np.diff(subject, prepend=-1) != 0) | np.isin(evid, RESETS)

"""What goes wrong."""


class ModelError(ValueError):
    """The model cannot be fitted as written. The message names the variables and the remedy."""


class DataError(ValueError):
    """A data file or table is wrong or ambiguous. The message names the line and the column."""


class ConvergenceWarning(UserWarning):
    """The fit ended, but its numbers cannot be trusted as they stand. The message says what to change."""

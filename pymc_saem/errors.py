"""What goes wrong."""

import difflib
from collections.abc import Collection, Iterable
from itertools import islice


class ModelError(ValueError):
    """The model cannot be fitted as written. The message names the variables and the remedy."""


class DataError(ValueError):
    """A data file or table is wrong or ambiguous. The message names the line and the column."""


class ConvergenceWarning(UserWarning):
    """The fit ended, but its numbers cannot be trusted as they stand. The message says what to change."""


def unknown_name(argument: str, name: object, known: Iterable[str], what: str) -> ModelError:
    """The error for a name that is not among the known ones, with the nearest of them."""
    known = list(known)
    close = difflib.get_close_matches(str(name), known, n=1)
    advice = f"Did you mean {close[0]!r}?" if close else f"Choose from: {', '.join(known)}."
    return ModelError(f"{argument} names {name!r}, which is not {what}. {advice}")


def listed(names: Collection[object], most: int = 8) -> str:
    """Names for a message, without letting a long list drown it."""
    shown = ", ".join(map(str, islice(names, most)))
    return f"{shown} and {len(names) - most} more" if len(names) > most else shown

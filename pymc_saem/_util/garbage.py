"""Spares a short fit a full collection of garbage, which takes a tenth of a second once PyMC is loaded."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def uncollected() -> Iterator[None]:
    """For brief work that makes many small objects and keeps them, as building a graph or importing a module does.

    Their number would set collections off, which would find nothing.
    """
    if not gc.isenabled():
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.enable()

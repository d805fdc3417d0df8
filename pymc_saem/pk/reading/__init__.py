"""From a file or a DataFrame to `Events`: cells, then names, then values, then the meaning of each row."""

from pymc_saem.pk.reading.read import read_events

__all__ = ["read_events"]

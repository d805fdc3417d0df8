"""Pharmacokinetics: event tables and the models that they drive."""

from pymc_saem.pk.events import Events
from pymc_saem.pk.reading import read_events

__all__ = ["Events", "read_events"]

"""Times to events, from a hazard that depends on the states of a system."""

from pymc_saem.pk.hazards.endpoint import time_to_event

__all__ = ["time_to_event"]

"""Pharmacokinetics: event tables and the models that they drive."""

from pymc_saem.pk.compartments import compartment_model
from pymc_saem.pk.equations import ode
from pymc_saem.pk.events import Events
from pymc_saem.pk.hazards import time_to_event
from pymc_saem.pk.reading import read_events
from pymc_saem.pk.residual_error import error_model

__all__ = ["Events", "compartment_model", "error_model", "ode", "read_events", "time_to_event"]

"""The type of a study's job."""

from pymc_saem.core.executors import Job as Job

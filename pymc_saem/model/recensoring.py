"""The likelihood of simulated data, whose rows are censored otherwise than those of the table."""

import numpy as np

from pymc_saem.model.censoring import row_subjects
from pymc_saem.model.densities import normal_terms
from pymc_saem.model.observation import observation
from pymc_saem.model.reading import Reading


def censored_afresh(reading: Reading) -> Reading:
    """A reading of simulated data, in which any row of a table with LIMITs may be measured, censored or bounded.

    The variables of `pk.error_model` hold each row to the kind that it has in the table, so their terms are replaced.
    """
    observed = {rv: observation(rv) for rv in reading.roles.observed}
    tables = {rv: each.table_rows for rv, each in observed.items() if each.table_rows is not None}
    bounded = {rv: rows for rv, rows in tables.items() if np.isfinite([rows.limits.floor, rows.limits.ceiling]).any()}
    if not bounded:
        return reading
    names = {rv.name for rv in bounded}
    terms = [(term, subject) for term, subject in reading.terms if term.name not in names]
    for rv, rows in bounded.items():
        subject = row_subjects(reading, rv.name, len(rows.positions))
        with np.errstate(all="ignore"):
            own = normal_terms(reading.tracer, rv.name, observed[rv], reading.tracer(rv), rows.limits)
        terms += [(term, subject[term.rows]) for term in own if len(term.rows)]
    return reading.with_terms(terms)

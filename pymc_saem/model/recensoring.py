"""The likelihood of simulated data, whose rows are censored otherwise than those of the table."""

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_saem.model.censoring import row_subjects
from pymc_saem.model.densities import Term, make_term, normal
from pymc_saem.model.observation import Limits, Observation, log_probability_between, observation
from pymc_saem.model.reading import Reading
from pymc_saem.model.tracer import Tracer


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
            own = _normal_terms(reading.tracer, rv, observed[rv], rows.limits)
        terms += [(term, subject[term.rows]) for term in own if len(term.rows)]
    return reading.with_terms(terms)


def _normal_terms(tracer: Tracer, rv: Variable, observed: Observation, limits: Limits) -> list[Term]:
    """The likelihood of the measured rows, of those censored on one side, and of those within an interval."""
    tape = tracer.tape
    y = tracer(rv)
    side = limits.side(y)
    low, high = limits.bounds(y)
    if observed.logged:
        y, low, high = (np.log(np.maximum(x, 0)) for x in (y, low, high))
    mean, sd = map(tracer, observed.parameters)
    density = normal(tape, y, mean, sd, -y if observed.logged else 0.0)
    tail = tape("log_ndtr", tape("div", tape("mul", tape("sub", y, mean), side), sd))
    interval = tracer(log_probability_between(*observed.parameters, *map(pt.constant, (low, high))))
    one_sided = np.isinf(low) | np.isinf(high)
    return [
        make_term(tape, rv.name, density, mean, sd)[side == 0],
        make_term(tape, rv.name, tail)[one_sided],
        make_term(tape, rv.name, interval)[(side != 0) & ~one_sided],
    ]

"""A problem in which the censored rows are measured ones, whose values can be drawn again."""

from dataclasses import replace

import numpy as np

from pymc_saem.errors import ModelError
from pymc_saem.model.censoring import NormalRows, censored_rows
from pymc_saem.model.densities import make_term, normal
from pymc_saem.model.reading import Reading
from pymc_saem.model.tape import Rewritable


class Imputation:
    """The values are on the scale where they are normal."""

    def __init__(self, reading: Reading) -> None:
        tape = reading.tape
        self._censored = [rows for rows in censored_rows(reading) if isinstance(rows, NormalRows)]
        if not self._censored:
            raise ModelError(
                "censoring='gibbs' needs censored rows of a Normal or LogNormal variable, and the model has none. "
                "Leave censoring at 'integrate', which suits any distribution."
            )
        hidden = {rows.where.name: rows.where.rows for rows in self._censored}
        terms = []
        for term, subject in reading.terms:
            measured = ~np.isin(term.rows, hidden.get(term.name, []))
            if measured.any():
                terms.append((term[measured], subject[measured]))

        self._values = [Rewritable(tape, _at_limits(rows)) for rows in self._censored]
        for rows, values in zip(self._censored, self._values, strict=True):
            term = make_term(tape, rows.where.name, normal(tape, values.tensor, *rows.moments), *rows.moments)
            terms.append((replace(term, rows=rows.where.rows), rows.where.subject))
        self._reading = reading.with_terms(terms)
        self.problem = self._reading.problem

    def set_to_limits(self) -> None:
        for rows, values in zip(self._censored, self._values, strict=True):
            values.set(_at_limits(rows))

    def redraw(self, rng: np.random.Generator, theta: np.ndarray, phi: np.ndarray) -> None:
        """Given the free θ, and one φ for each subject. A value that cannot be drawn stays."""
        full = self.problem.expand(theta)
        effects = self._reading.elements(full, phi)
        for rows, values in zip(self._censored, self._values, strict=True):
            drawn = rows.draw_normal(rng, full[:, None], effects)[:, 0]
            values.set(np.where(np.isfinite(drawn), drawn, values.values))


def _at_limits(rows: NormalRows) -> np.ndarray:
    low, high = rows.limits
    return np.where(np.isfinite(high), high, low)

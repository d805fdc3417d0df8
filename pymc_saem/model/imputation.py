"""A problem in which the censored rows are measured ones, whose values can be drawn again."""

from dataclasses import replace

import numpy as np

from pymc_saem.compiler.program import Program
from pymc_saem.errors import ModelError
from pymc_saem.model.censoring import NormalRows, censored_rows
from pymc_saem.model.general import General
from pymc_saem.model.reading import Reading

_MARKER = np.pi**np.e


class Imputation:
    def __init__(self, reading: Reading) -> None:
        tape = reading.tape
        self._laws = [law for law in censored_rows(reading) if isinstance(law, NormalRows)]
        if not self._laws:
            raise ModelError(
                "censoring='gibbs' needs censored rows of a Normal or LogNormal variable, and the model has none. "
                "Leave censoring at 'integrate', which suits any distribution."
            )
        # The values begin as markers, by which they are found again among the columns of the compiled program.
        ends = np.cumsum([len(law.where.rows) for law in self._laws])
        self._values = _MARKER * (1 + np.arange(ends[-1]))
        self._parts = np.split(self._values, ends[:-1])
        drawn, terms = {law.where.name: law.where.rows for law in self._laws}, []
        for term, subject in reading.terms:
            if (kept := ~np.isin(term.rows, drawn.get(term.name, []))).any():
                terms.append((term[kept], subject[kept]))
        terms += [(law.as_observed(tape, x), law.where.subject) for law, x in zip(self._laws, self._parts, strict=True)]
        self._reading = reading.with_terms(terms)
        self.problem, self._cells = self._reading.problem, _cells(self._reading.program, self._values)
        if self._cells is None:  # the tape itself reads the values
            self._reading.program = None
            density, phi = General(tape, reading.subjects, reading.priors, terms), tape.start("phi")
            self.problem = replace(
                self.problem, density=density, phi=reading.subjects.arrange(phi), gaussian_rows=False
            )
        self.set_to_limits()

    def set_to_limits(self) -> None:
        self._set([np.where(np.isfinite(high), high, low) for low, high in (law.limits for law in self._laws)])

    def _set(self, values: list[np.ndarray]) -> None:
        for part, new in zip(self._parts, values, strict=True):
            np.copyto(part, new, where=np.isfinite(new))
        for columns, place, which in self._cells or ():
            columns[place] = self._values[which]

    def redraw(self, rng: np.random.Generator, theta: np.ndarray, phi: np.ndarray) -> None:
        full = self.problem.expand(theta)
        effects = self._reading.elements(full, phi)
        self._set([law.draw_normal(rng, full[:, None], effects)[:, 0] for law in self._laws])


def _cells(program: Program | None, markers: np.ndarray) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]] | None:
    """Each array of data, its cells that hold a marker, and which. None if some marker has become a constant."""
    if program is None:
        return None
    cells = []
    for columns in (program.subject_columns, *(table.columns for table in program.tables)):
        place = np.isin(columns, markers)
        cells.append((columns, place, np.searchsorted(markers, columns[place])))
    return cells if len(np.unique(np.concatenate([which for _, _, which in cells]))) == len(markers) else None

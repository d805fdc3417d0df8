"""SAEM with the censored values among the missing data (Samson, Lavielle and Mentré, section 3)."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pymc_saem.compiler.program import Program
from pymc_saem.core.shards import Shard, Shards
from pymc_saem.errors import ModelError
from pymc_saem.mcmc.metropolis import State
from pymc_saem.methods.estimate import Settings, start
from pymc_saem.methods.saem.run import Run, iterate
from pymc_saem.methods.saem.simulation import move_to
from pymc_saem.model.censoring import NormalRows, censored_rows
from pymc_saem.model.general import General
from pymc_saem.model.reading import Reading

# What the censored values leave unknown slows θ down in a way that the automatic stopping rule cannot see.
_LENGTHS = {True: (100, 50), False: (3000, 1000)}  # with refinement; and without, the paper's
_MARKER = np.pi**np.e  # no datum is a multiple of it


class Gibbs:
    """A problem in which the censored rows are measured ones, whose values are drawn again at each iteration.

    The problem holds one set of those values, so there is one chain for each subject, and one shard, in this process.
    """

    def __init__(self, reading: Reading, settings: Settings) -> None:
        schedule, tape = settings.schedule, reading.tape
        self._laws = [law for law in censored_rows(reading) if isinstance(law, NormalRows)]
        if not self._laws:
            raise ModelError(
                "censoring='gibbs' needs censored rows of a Normal or LogNormal variable, and the model has none. "
                "Leave censoring at 'integrate', which suits any law."
            )
        exploration, smoothing = _LENGTHS[settings.refine]
        schedule = replace(
            schedule,
            chains=1,
            exploration=exploration if schedule.exploration is None else schedule.exploration,
            smoothing=smoothing if schedule.smoothing is None else schedule.smoothing,
        )
        self.settings = replace(settings, schedule=schedule)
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
        self._set_to_limits()

    def _set_to_limits(self) -> None:
        self._set([np.where(np.isfinite(high), high, low) for low, high in (law.limits for law in self._laws)])

    def _set(self, values: list[np.ndarray]) -> None:
        for part, new in zip(self._parts, values, strict=True):
            np.copyto(part, new, where=np.isfinite(new))
        for columns, place, which in self._cells or ():
            columns[place] = self._values[which]

    def split(self, seed: np.random.SeedSequence) -> list[Shard]:
        return [Shard(self.problem, np.random.Generator(np.random.SFC64(seed)))]

    def start(self, shards: Shards, theta: np.ndarray, seed: np.random.SeedSequence) -> Run:
        self._set_to_limits()
        return start(shards, replace(self.problem, full_theta=self.problem.expand(theta)), self.settings, seed)

    def iterate(self, shards: Shards, run: Run, observe: Callable[[], None]) -> None:
        """Each iteration begins with its draw, so a checkpoint need not hold the values."""

        def between() -> None:
            observe()
            shards.map(self._redraw, run.phases.thetas[-1])

        shards.map(self._redraw, run.phases.thetas[-1])
        iterate(shards, self.problem, self.settings.method, self.settings.schedule, run, between)

    def _redraw(self, shard: Shard, theta: np.ndarray) -> None:
        move_to(shard, theta)
        phi, full = shard.chains.phi, self.problem.expand(theta)
        effects = self._reading.elements(full, phi)
        self._set([law.draw_normal(shard.rng, full[:, None], effects)[:, 0] for law in self._laws])
        shard.chains = State(phi, self.problem.value(theta, phi))


def _cells(program: Program | None, markers: np.ndarray) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]] | None:
    """Each array of data, its cells that hold a marker, and which. None if some marker has become a constant."""
    if program is None:
        return None
    cells = []
    for columns in (program.subject_columns, *(table.columns for table in program.tables)):
        place = np.isin(columns, markers)
        cells.append((columns, place, np.searchsorted(markers, columns[place])))
    return cells if len(np.unique(np.concatenate([which for _, _, which in cells]))) == len(markers) else None

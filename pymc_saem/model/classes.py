"""Latent classes: discrete random effects, which are summed out. To a scalar program a class is a column of data."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from pymc_saem._util.frozen import frozen
from pymc_saem.compiler.graph import SUBJECT
from pymc_saem.compiler.program import Program
from pymc_saem.errors import ModelError, listed
from pymc_saem.model.subjects import Subjects
from pymc_saem.model.variables import Parameter

MAX_COMBINATIONS = 32  # of one subject's classes: each costs as much as a fit with none
_LOG_TWO_PI = np.log(2 * np.pi)


@frozen
class Classes:
    """A program's last columns are the value of each of ``slots``, and then 0, or -inf where that cannot be."""

    names: list[str]
    slots: list[int]  # of φ, that hold a class for some subject
    counts: np.ndarray  # (subjects, slots): how many values each can take; 0 where it holds no class
    combinations: np.ndarray  # (combinations, slots)

    @classmethod
    def of(cls, subjects: Subjects, effects: Sequence[Parameter]) -> "Classes | None":
        names = [effect.name for effect in effects if effect.n_classes]
        if not names:
            return None
        if subjects.tied:
            raise ModelError(
                f"The latent classes {listed(names)} can be summed out only if each belongs to one of many independent "
                "subjects, with no crossed or widely nested effect. Use pm.sample."
            )
        counts = subjects.arrange(np.concatenate([np.full(x.size, x.n_classes) for x in effects])).astype(int)
        slots = np.flatnonzero(counts.any(0)).tolist()
        most = counts[:, slots].max(0)
        if np.prod(most, dtype=float) > MAX_COMBINATIONS:
            raise ModelError(
                f"One subject's latent classes, {listed(names)}, have {np.prod(most, dtype=float):,.0f} combinations, "
                f"and the limit is {MAX_COMBINATIONS}. Sum out those of single rows with pm.Mixture, or use pm.sample."
            )
        return cls(names, slots, counts[:, slots], np.array(list(product(*map(range, most)))))

    def as_data(self, program: Program) -> Program:
        """With each class in a column, and a standard normal variable in its slot. Every class is at its first."""
        g = program.graph
        first = program.subject_columns.shape[1]
        present = self.counts > 0
        values = {}
        added = [g.column(SUBJECT, first + 2 * len(self.slots))]
        for k, slot in enumerate(self.slots):
            phi = g.phi(slot)
            held = g.const(1) if present[:, k].all() else g.column(SUBJECT, first + k)
            values[phi] = g("where", held, g.column(SUBJECT, first + len(self.slots) + k), phi)
            added.append(g("where", held, -0.5 * (phi * phi + _LOG_TWO_PI), 0))
        prior, *declared = g.substitute([program.prior, *program.declared], values)
        columns = np.hstack([program.subject_columns, present, np.zeros((len(present), len(self.slots) + 1))])
        program = program.with_row_nodes(g.substitute(program.row_nodes, values))
        return replace(program, prior=g.sum([prior, *added]), declared=declared, subject_columns=columns)

    def each(self, program: Program) -> list[Program]:
        """The program of `as_data`, for each combination."""
        return [self.given(program, np.full(len(self.counts), k)) for k in range(len(self.combinations))]

    def given(self, program: Program, combination: np.ndarray) -> Program:
        """The program of `as_data`, with each subject in one combination."""
        values = self.combinations[combination]
        possible = values < np.maximum(self.counts, 1)
        columns = program.subject_columns.copy()
        columns[:, -1 - len(self.slots) : -1] = np.where(possible, values, 0)
        columns[:, -1] = np.where(possible.all(1), 0, -np.inf)
        return replace(program, subject_columns=columns)

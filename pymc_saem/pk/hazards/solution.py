"""The hazard and its integral at any times: the solver's moments, with more put among them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable

from pymc_saem.compiler.series import Series
from pymc_saem.pk.schedule import repeated
from pymc_saem.pk.solving.course import MARK
from pymc_saem.pk.solving.op import Layout, solution
from pymc_saem.pk.solving.parameters import Values, is_symbolic


@dataclass(frozen=True, eq=False)
class Hazard:
    """``series`` gives the hazard and its integral since the last reset, and observes the end of each period."""

    series: Series
    layout: Layout
    known: Sequence[np.ndarray | None]  # each input of the series, unless it is a parameter

    @classmethod
    def of(cls, solved: Variable) -> tuple["Hazard", list[Variable]]:
        """From the solver's result; and its parameters, each with a value for every moment."""
        node = solved.owner
        known = [x.data if isinstance(x, Constant) else None for x in node.inputs]
        return cls(node.op.series, node.op.layout, known), [x for x in node.inputs if not isinstance(x, Constant)]

    def at(self, parameters: Sequence[Values], subject: np.ndarray, time: np.ndarray) -> tuple[Values, Values]:
        """The hazard just before these times, and its integral from a subject's first row. Nothing later is solved."""
        layout = self.layout
        offsets = self.series.offsets
        owner = self.series.row_series
        # Complex numbers compare by real part, then imaginary part: one search over (subject, time).
        before = np.searchsorted(owner + 1j * layout.undelayed, subject + 1j * time)
        before = np.maximum(before, offsets[subject] + 1)
        stop = offsets[:-1] + 1
        np.maximum.at(stop, subject, before)
        kept = np.flatnonzero(np.arange(len(owner)) < stop[owner])

        # A new moment is a copy of the row whose parameters hold at its time.
        rows = np.flatnonzero(layout.on_row)
        copied = rows[np.searchsorted(rows, before) - (layout.covariates == "previous")]
        order = np.lexsort([np.append(np.full(len(kept), np.inf), time), np.append(kept, before)])
        source = np.append(kept, copied)[order]
        place = np.argsort(order)
        is_new = order >= len(kept)
        given = iter(parameters)
        inputs = [(next(given) if x is None else x)[source] for x in self.known]
        times = np.append(np.zeros(len(kept)), time)[order]
        for name, new in (("time", times), ("order", times), ("kind", MARK), ("on_row", 0)):
            if name in layout.positions:
                old = inputs[layout.positions[name]]
                inputs[layout.positions[name]] = (pt if is_symbolic(old) else np).where(is_new, new, old)

        ends = np.intersect1d(self.series.observed, kept)
        observed = np.append(place[len(kept) :], place[np.searchsorted(kept, ends)])
        new_offsets = np.searchsorted(owner[source], np.arange(len(offsets)))
        series = replace(self.series, offsets=new_offsets, observed=observed)
        symbolic = is_symbolic(*parameters)
        solved = solution(series, inputs) if symbolic else series([x[:, None] for x in inputs])[:, :, 0]
        integrals = solved[1]

        first_end = np.searchsorted(ends, offsets[subject])
        whose, number = repeated(np.searchsorted(ends, before) - first_end)
        earlier = sums(integrals[len(time) + first_end[whose] + number], whose, len(time))
        return solved[0, : len(time)], integrals[: len(time)] + earlier


def sums(values: Values, group: np.ndarray, count: int) -> Values:
    """The total of each group."""
    if not len(group):
        return np.zeros(count)
    return pt.zeros(count, "float64")[group].inc(values) if is_symbolic(values) else np.bincount(group, values, count)

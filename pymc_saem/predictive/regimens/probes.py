"""A regimen whose observations can be moved in time, and the model's curve read through them."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_saem.errors import DataError, ModelError
from pymc_saem.model.compat import Result
from pymc_saem.model.coords import spare
from pymc_saem.pk.events import Events, row_error
from pymc_saem.pk.solving.course import MARK
from pymc_saem.pk.solving.op import EventSolution
from pymc_saem.predictive import curves, panels, stored
from pymc_saem.predictive.curves import Segments
from pymc_saem.predictive.distributions import Distribution
from pymc_saem.predictive.expressions import Expressions, Values
from pymc_saem.predictive.forward import Forward
from pymc_saem.predictive.regimens import grids
from pymc_saem.predictive.regimens.design import Design, calls_in, fitted_table, on_table
from pymc_saem.predictive.regimens.tables import SELECTORS

MAX_SEGMENTS = 200_000  # of all subjects, with which one replicate takes about a gigabyte
_TOLERANCE = 1e-8  # of a curve's highest value, for a closed form
_USUAL_RTOL = 1e-6  # that of pk.ode, whose errors are not smooth in time
_SHORTEST_SEGMENT = 10 * curves.MARGIN  # relative to its time. Less is the rounding error between two equal times


def probed(
    idata: Result, model: pm.Model, events: Events, name: str, interval: tuple[float, float] | None
) -> tuple[Design, "Curve"]:
    """The model on a regimen with probes, and the curve of one of its variables."""
    fitted = fitted_table(model)
    calls = calls_in([model[name]])
    ahead = grids.looks_ahead(calls)
    regimen = grids.as_regimen(events, fitted)[0]
    starts, ends = _limits(regimen, interval)
    asked = regimen.observations
    selectors = {key: asked[key].iloc[0] for key in SELECTORS if key in asked and asked[key].nunique() == 1}
    regimen = grids.unobserved(regimen)

    def observed_at(subject: np.ndarray, time: np.ndarray) -> Events:
        keys = regimen.row_subject + 1j * regimen.table["TIME"].to_numpy()
        period = grids.periods(regimen)[np.searchsorted(keys, subject + 1j * time, side="right") - 1]
        return grids.with_observations(regimen, period, pd.DataFrame({"TIME": time, **selectors}), ahead)[0]

    segments = _segments(observed_at(np.arange(len(ends)), ends), starts, ends)
    probes = observed_at(*(np.repeat(x, len(panels.NODES)) for x in (segments.subject, segments.latest)))
    count = len(probes.observations)
    delays = pytensor.shared(np.zeros(count), spare("delays", model.named_vars), shape=(count,))
    design = on_table(idata, model, replace(probes, delays=delays), [name])
    design.model.add_named_variable(delays)
    tolerances = [call.arguments.get("rtol", _USUAL_RTOL) for call in calls if "rhs" in call.arguments]
    return design, Curve(idata, design, name, delays, segments, max([_TOLERANCE, *tolerances]))


def _limits(regimen: Events, interval: tuple[float, float] | None) -> tuple[np.ndarray, np.ndarray]:
    """Where each subject's interval starts and ends."""
    time = regimen.table["TIME"].groupby(regimen.row_subject)
    back = (time.diff() < 0).to_numpy()
    if back.any():
        message = (
            "TIME starts again, so an interval of it has no one meaning. Give exposure one period of each subject."
        )
        raise row_error(regimen, int(back.argmax()), "TIME", message)
    first = time.first().to_numpy()
    starts, ends = (first, time.last().to_numpy()) if interval is None else (np.full(len(first), x) for x in interval)
    if (ends <= starts).any():
        label = regimen.subjects[(ends <= starts).argmax()]
        raise DataError(f"All rows of subject {label} are at one time. Give the time to cover, as interval=(0, 24).")
    if (starts < first).any():
        late = (starts < first).argmax()
        raise DataError(
            f"interval starts at {starts[late]:g}, but the first row of subject {regimen.subjects[late]} is at TIME "
            f"{first[late]:g}. Start there or later."
        )
    return starts, ends


def _segments(events: Events, starts: np.ndarray, ends: np.ndarray) -> Segments:
    schedule = events.schedule()
    clipped = np.clip(schedule.time, starts[schedule.subject], ends[schedule.subject])
    subject, time = np.unique(np.column_stack([schedule.subject, clipped]), axis=0).T
    long_enough = np.diff(time) > _SHORTEST_SEGMENT * np.abs(time[1:])
    kept = np.flatnonzero((np.diff(subject) == 0) & long_enough)
    if len(np.unique(subject[kept])) < len(starts):
        raise ValueError("interval is too short to be told from a single time. Use predict for that.")
    if len(kept) > MAX_SEGMENTS:
        raise DataError(
            f"The interval holds {len(kept):,} doses and changes of covariates, and the limit is {MAX_SEGMENTS:,}. "
            "Shorten it, or take fewer subjects at a time."
        )
    return Segments(subject[kept].astype(int), time[kept], time[kept + 1])


class Curve:
    """Measures a variable's prediction for replicates of its ``parents``. It holds no model: Dask may pickle it."""

    def __init__(
        self, idata: Result, design: Design, name: str, delays: Variable, segments: Segments, tolerance: float
    ) -> None:
        model = design.model
        self._name = name
        self._delays = delays.name
        self._segments = segments
        self._tolerance = tolerance
        population = {key: x[0] for key, x in stored.forward_at_estimate(idata, model, []).population.items()}
        forward = Forward(model, population | {delays.name: delays.get_value()}, [name])
        self._forward = forward
        effects = stored.effect_names(idata, design.fitted)
        self.parents = [*population, *(key for key in forward.variables if key in effects)]
        self._distributions = {key: Distribution(forward, key) for key in forward.variables if key not in effects}
        solutions = [x.owner for x in ancestors([model[name]]) if x.owner and isinstance(x.owner.op, EventSolution)]
        shape = forward.shapes[name] if name in forward.shapes else forward.inputs.tracer(model[name]).shape
        if not solutions or shape != delays.type.shape:
            raise ModelError(
                f"{name} is not a curve in time. Name an observed variable, or a Deterministic of the solution with a "
                "value for each observation."
            )
        if not all(distribution.has_formula for distribution in self._distributions.values()):
            raise ModelError(f"PyMC has no formula for the mean of {name}. Name a Deterministic in var_name.")
        times = []
        subjects = []
        for node in solutions:
            inputs = {key: node.inputs[position] for key, position in node.op.layout.positions.items()}
            moments = np.flatnonzero(inputs["kind"].data != MARK)
            times.append(inputs["time"][moments])
            subjects.append(node.op.series.row_series[moments])
        self._breaks = Expressions(forward.inputs, [pt.concatenate(times)])
        self._of_subject = np.concatenate(subjects)

    @property
    def size(self) -> int:
        """About how many values one replicate takes."""
        return self._forward.size

    def measured(self, parents: Values, level: float | None) -> np.ndarray:
        """(replicates, subjects, measures)."""
        count = max(map(len, parents.values()))
        [breaks] = self._breaks(self._forward.population | parents)
        breaks = np.broadcast_to(breaks, (count, len(self._of_subject)))

        def read(active: np.ndarray, times: np.ndarray) -> np.ndarray:
            given = {key: x[active] for key, x in parents.items()}
            given[self._delays] = (times - self._segments.latest[:, None]).reshape(len(active), -1)
            values = self._forward.run(given, lambda key, known: self._distributions[key].centre(known))
            return values[self._name].reshape(times.shape)

        return curves.measure(read, self._segments, breaks, self._of_subject, self._tolerance, level)

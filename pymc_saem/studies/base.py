"""The fit that a study starts from."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike
from pytensor.graph.basic import Variable

from pymc_saem.errors import ModelError
from pymc_saem.methods.saem.method import Saem
from pymc_saem.methods.saem.schedule import Schedule
from pymc_saem.methods.summing import Summing
from pymc_saem.methods.tied.method import Tied
from pymc_saem.model import population
from pymc_saem.model.compat import Result, result_groups
from pymc_saem.model.coords import as_text
from pymc_saem.model.labelled import plain_model
from pymc_saem.model.reading import Reading
from pymc_saem.results.fingerprint import has_data_of
from pymc_saem.results.labels import match_labels
from pymc_saem.results.quantities import Quantities
from pymc_saem.results.reopening import reached_estimates, recorded, recorded_settings, reopen
from pymc_saem.studies.refit import Fitter, Refitting

Values = Mapping[str, ArrayLike]  # by the name of a population variable
Given = Mapping[str | Variable, ArrayLike]  # as a user gives them: by variable, name or element
Names = str | Variable | Iterable[str | Variable]

# `Base.scattered` has no need to be near the estimate: it only has to move every quantity that can move.
_SCATTERED_POINTS = 8
_FARTHEST_CENTRE = 3  # of a logarithm or logit: far out, a quantity would hardly move
_RELATIVE_REACH = 0.1  # of any other parameter
_LEAST_REACH = 1e-3  # of one that is near zero
ROUNDING = 1e-12  # relative: quantities that differ by less are the same


class Base:
    """A model read at its fit's estimate, with perhaps some more values held."""

    def __init__(self, idata: Result, model: pm.Model | None, hold: Values | None = None) -> None:
        self.idata = idata
        self.record = recorded(idata)
        self.model = plain_model(model)
        self.reading = reopen(idata, self.model)
        self.fit = _in_order(result_groups(idata)["fit"], self.reading.labels)
        self.estimates = {p.name: reached_estimates(idata)[p.name].values for p in self.reading.population}
        self.fixed = overlaid(self.reading.fixed, hold or {})
        if hold:
            self.reading = self.read(self.estimates)
        self.quantities = Quantities(self.reading)
        self.theta = self.reading.problem.full_theta
        self.variance = np.nan_to_num(self.fit["unconstrained_covariance"].values.diagonal())

    def read(self, initvals: Values, **changes: object) -> Reading:
        """The model again, as the fit read it but for some arguments of `Reading`."""
        arguments = {name: self.record[name] for name in ("random_effects", "priors", "backend")}
        arguments.update({"fixed": self.fixed, "initvals": initvals}, **changes)
        return Reading(self.model, **arguments)

    def named(self, given: Given | None, argument: str) -> Values:
        """Values by variable, with NaN for the elements that are not named."""
        return population.by_name(self.model, given, argument, self.reading.roles.population)

    @cached_property
    def bound_sides(self) -> np.ndarray:
        """For each quantity, -1 or 1 if the fit reports it at its lower or upper bound, and otherwise 0."""
        if "quantity_reached" not in self.fit:
            return np.zeros(len(self.quantities.labels), int)
        stored = match_labels(map(as_text, self.fit["quantity"].values), map(as_text, self.quantities.labels))
        reported = self.fit["quantity_estimate"].values[stored]
        lower, upper = self.bounds
        return (stored >= 0) * ((reported == upper).astype(int) - (reported == lower))

    def require_own_data(self) -> None:
        if not has_data_of(self.reading, result_groups(self.idata)):
            raise ModelError("The model's data are not those of the fit. Fit it again, and pass that result.")

    def require_likelihood(self, what: str) -> None:
        if self.record["priors"]:
            raise ValueError(f"{what} compares maximum likelihoods, so it needs a fit made with priors=False.")

    @cached_property
    def n_values(self) -> int:
        """Observed values that are not missing."""
        return sum(int(np.isfinite(self.reading.tracer(rv)).sum()) for rv in self.reading.roles.observed)

    @cached_property
    def _fresh(self) -> np.ndarray:
        """The model's own start. The fit's may have been another fit's estimate, at a bound."""
        try:
            fresh = self.read({}).problem.full_theta
        except ModelError:  # some variable has no start of its own
            initvals = {name: np.array(x, float) for name, x in self.record["initvals"].items()}
            fresh = self.read(initvals).problem.full_theta
        return np.where(self.reading.held, self.theta, fresh)

    def fitter(self, precision: float, start: np.ndarray | None = None) -> Fitter:
        """Fits by the fit's own method, from its estimate or from ``start``. SAEM's are short, and always refined."""
        problem = self.reading.problem
        settings = recorded_settings(self.idata)
        method: Refitting = settings
        if self.reading.subjects.tied:
            method = Tied(settings.method)
        elif isinstance(settings, Saem) and self.reading.classes:
            method = Summing(precision, probe=False)
        elif isinstance(settings, Saem):
            schedule = Schedule(proposal=settings.schedule.proposal)
            method = replace(settings, schedule=schedule, refine=True, precision=precision)
        fitter = Fitter(problem, method, self._fresh)
        theta = self.theta if start is None else np.where(np.isfinite(start) & ~self.reading.held, start, self.theta)
        theta = fitter.off_bounds(theta, self.fit["parameter_status"].values, self.variance)
        return replace(fitter, problem=replace(problem, full_theta=theta))

    @cached_property
    def reported(self) -> np.ndarray:
        """The positions of the quantities that the data could move."""
        return np.flatnonzero(np.ptp(self.scattered, axis=1) > ROUNDING * np.abs(self.scattered).max(1))

    @cached_property
    def scattered(self) -> np.ndarray:
        """The quantities at a few arbitrary values of the free parameters, (quantities, points)."""
        problem = self.reading.problem
        reach = np.where(problem.bounded, 1, _RELATIVE_REACH * np.abs(problem.theta) + _LEAST_REACH)[:, None]
        centre = np.where(problem.bounded, np.clip(problem.theta, -_FARTHEST_CENTRE, _FARTHEST_CENTRE), problem.theta)[
            :, None
        ]
        moves = np.random.default_rng(0).normal(size=(len(centre), _SCATTERED_POINTS))
        return np.nan_to_num(self.quantities(problem.expand(centre + reach * moves)))

    @cached_property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        return self.quantities.bounds(self.reading.problem.theta)

    @property
    def labels(self) -> list[str]:
        return [self.quantities.labels[k] for k in self.reported]

    def natural(self, full_thetas: np.ndarray) -> np.ndarray:
        """(fits, parameters) -> (fits, reported quantities)."""
        return self.quantities(np.reshape(full_thetas, (-1, len(self.theta))).T)[self.reported].T


def _in_order(fit: xr.Dataset, labels: list[str]) -> xr.Dataset:
    """A copy of a model may list its variables in another order than the fit."""
    stored = fit["parameter"].values.tolist()
    if stored == labels:
        return fit
    if sorted(stored) != sorted(labels):
        raise ModelError("The fit is of another model: the elements of its parameters have other labels.")
    return fit.sel(parameter=labels, parameter_bis=labels)


def overlaid(values: Values, changes: Values) -> Values:
    """NaN in a change keeps the old element."""
    merged = dict(values)
    for name, change in changes.items():
        new = np.asarray(change, float)
        old = np.asarray(values.get(name, np.nan), float)
        merged[name] = np.where(np.isnan(new), old, new)
    return merged

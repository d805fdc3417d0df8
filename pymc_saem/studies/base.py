"""The fit that a study starts from."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from pymc_saem.errors import ModelError
from pymc_saem.model import population
from pymc_saem.model.compat import Result, result_groups
from pymc_saem.model.evaluation import Evaluation
from pymc_saem.model.labelled import plain_model
from pymc_saem.model.reading import Reading
from pymc_saem.model.tape import Symbolic
from pymc_saem.results.fingerprint import fingerprint, same_data
from pymc_saem.results.quantities import Quantities
from pymc_saem.results.reopening import recorded, recorded_settings, reopen
from pymc_saem.studies.refit import Fitter


class Base:
    """A model read at its fit's estimate, with perhaps some more values held."""

    def __init__(self, idata: Result, model: Any, hold: Mapping[str, Any] | None = None) -> None:
        self.record, self.model, self.idata = recorded(idata), plain_model(model), idata
        self.fit = result_groups(idata)["fit"]
        self.reading = reopen(idata, self.model)
        self.fixed = dict(self.reading.fixed)
        self.estimates = {p.name: idata["estimate"][p.name].values for p in self.reading.population}
        stored = self.fit["parameter"].values.tolist()
        if sorted(stored) != sorted(self.reading.labels):
            raise ModelError("The fit is of another model: the elements of its parameters have other labels.")
        if stored != self.reading.labels:  # a copy of a model may list its variables in another order
            self.fit = self.fit.sel(parameter=self.reading.labels, parameter_bis=self.reading.labels)
        if hold:
            self.fixed = overlaid(self.fixed, hold)
            self.reading = self.read(self.estimates)
        self.quantities = Quantities(self.reading)
        self.theta = self.reading.problem.full_theta
        self.variance = np.nan_to_num(self.fit["unconstrained_covariance"].values.diagonal())

    def read(self, initvals: Mapping[str, Any], **changes: Any) -> Reading:
        arguments = {name: self.record[name] for name in ("random_effects", "priors", "backend")}
        arguments.update({"fixed": self.fixed, "initvals": initvals}, **changes)
        return Reading(self.model, **arguments)

    def named(self, given: Mapping[Any, Any] | None, argument: str) -> dict[str, Any]:
        """Values by variable, with NaN for the elements that are not named."""
        return population.by_name(self.model, given, argument, self.reading.roles.population)

    def require_own_data(self) -> None:
        """Refuse a model whose data have changed since the fit, as far as the result can tell."""
        observed = result_groups(self.idata).get("observed_data", {})
        same = self.reading.n_observations == int(self.fit["n_observations"]) and all(
            np.array_equal(np.asarray(self.reading.tracer(rv), rv.dtype), observed[rv.name].values, equal_nan=True)
            for rv in self.model.observed_RVs
            if rv.name in observed
        )
        if not same or not same_data(fingerprint(self.reading), self.fit.attrs["data_fingerprint"]):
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
            fresh = self.read(
                {name: np.array(x, float) for name, x in self.record["initvals"].items()}
            ).problem.full_theta
        return np.where(self.reading.held, self.theta, fresh)

    def fitter(self, precision: float, start: np.ndarray | None = None) -> Fitter:
        """Fits start at the estimate, or at ``start``. They need no long schedule, and are always refined."""
        settings, problem = recorded_settings(self.idata), self.reading.problem
        schedule = type(settings.schedule)(proposal=settings.schedule.proposal)
        fitter = Fitter(problem, replace(settings, schedule=schedule, refine=True, precision=precision), self._fresh)
        theta = self.theta if start is None else np.where(np.isfinite(start) & ~self.reading.held, start, self.theta)
        theta = fitter.off_bounds(theta, self.fit["parameter_status"].values, self.variance)
        return replace(fitter, problem=replace(problem, full_theta=theta))

    @cached_property
    def reported(self) -> np.ndarray:
        """The positions of the quantities that the data could move."""
        return np.flatnonzero(np.ptp(self.scattered, axis=1) > 1e-12 * np.abs(self.scattered).max(1))

    @cached_property
    def scattered(self) -> np.ndarray:
        """The quantities at a few arbitrary values of the free parameters, (quantities, points)."""
        problem = self.reading.problem
        reach = np.where(problem.bounded, 1, 0.1 * np.abs(problem.theta) + 1e-3)[:, None]
        centre = np.where(problem.bounded, np.clip(problem.theta, -3, 3), problem.theta)[:, None]
        moves = np.random.default_rng(0).normal(size=(len(centre), 8))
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

    def signature(self, at: Mapping[str, Any] | None = None) -> dict[str, Any]:
        """The joint density at one irregular point, which tells models and data sets apart however they are written."""
        reading = self.reading
        if at is None:
            effects = reading.subjects.arrange(reading.tape.start("phi")).mean(0)
            at = {"theta": self.theta + 0.01 * np.cos(np.arange(len(self.theta))), "effects": effects}
        effects = np.array(at["effects"])[reading.subjects.slot] + 0.01 * np.sin(reading.subjects.subject + 1)
        terms = [Symbolic(term.ids) for term, _ in reading.priors + reading.terms]
        values = np.concatenate(Evaluation(reading.tape, terms)(np.array(at["theta"])[:, None], effects[:, None]))
        # The arcsine keeps one huge term from hiding a change in the others.
        return {**at, "value": float(np.arcsinh(values[np.isfinite(values)]).sum())}


def overlaid(values: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """NaN in a change keeps the old element."""
    merged = dict(values)
    for name, change in changes.items():
        change = np.asarray(change, float)
        merged[name] = np.where(np.isnan(change), np.asarray(values.get(name, np.nan), float), change)
    return merged

"""How far each covariate moves a typical subject's parameters, with intervals by the delta method."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_saem.diagnostics.covariate_data import Covariate, Use, find_uses, levels, table_calls
from pymc_saem.diagnostics.fitted import Fitted
from pymc_saem.errors import ModelError, listed, unknown_name
from pymc_saem.model.observation import family, observation
from pymc_saem.model.population import labels
from pymc_saem.predictive import stored
from pymc_saem.predictive.distributions import _centre_graph
from pymc_saem.predictive.expressions import Expressions, Inputs, Values
from pymc_saem.results.labels import as_text, match_labels, quantity_labels

_STEP = 1e-4  # of a standard error: central differences then err by about a hundred-millionth
_SAME = 1e-9  # relative
_ADDITIVE = ("NormalRV", "MvNormalRV", "StudentTRV", "MvStudentTRV")  # whose covariates add, even to positive values


class NoEffects(ValueError):
    """No covariate was found to move anything."""


@dataclass(frozen=True)
class Effects:
    """``table`` has ``parameter``, ``covariate``, ``level``, ``ratio``, ``estimate``, ``lower`` and ``upper``."""

    table: pd.DataFrame
    reference: dict[str, object]
    left_out: list[str]  # messages


def covariate_effects(
    fitted: Fitted, covariates: Sequence[Covariate], var_names: stored.Names | None, prob: float
) -> Effects:
    """By default of the subjects' parameters; or, if no covariate moves any of them, of the observed variables."""
    parameters = _parameters(fitted)
    outcomes = {x.name: x.variables[0] for x in fitted.outcomes if not fitted.is_covariate(x)}
    if var_names is not None:
        choices = {**parameters, **fitted.model.named_vars, **outcomes}
        for name in stored.as_names(var_names):
            if name not in choices:
                raise unknown_name("var_names", name, choices, "a variable of the model")
        groups = [{name: choices[name] for name in stored.as_names(var_names)}]
    else:
        groups = [parameters] if table_calls(fitted) else [parameters, outcomes]
    for variables in groups:
        found = _effects(fitted, variables, covariates, prob)
        if found.left_out and (var_names is not None or found.table.empty):
            raise ModelError(found.left_out[0])
        if not found.table.empty:
            return found
    raise NoEffects(
        f"No covariate was found to move {listed([name for group in groups for name in group]) or 'anything'}. Give "
        "those that are plain arrays in the model with covariates={name: values}, and name a parameter with "
        "pm.Deterministic."
    )


def _parameters(fitted: Fitted) -> dict[str, Variable]:
    """The random effects, the Deterministics by subject, and the parameters that `pk` was given."""
    reading = fitted.reading
    found = {effect.name: effect.rv for effect in reading.effects if not effect.name.endswith("_unobserved")}
    found |= {x.name: x for x in fitted.model.deterministics if reading.tracer(x).shape == (reading.subjects.count,)}
    for call in table_calls(fitted):
        if call.results[0] in fitted.model.observed_RVs and "parameters" not in call.arguments:
            continue  # the residual error
        for argument, value in call.arguments.items():
            each = value if isinstance(value, Mapping) else {None: value}
            for key, x in each.items():
                name = str(key) if argument == "parameters" else argument + ("" if key is None else f"[{key}]")
                if isinstance(x, Variable) and not any(x is other for other in found.values()):
                    found[name] = x  # it may be the model's variable of that name, times a covariate
    return found


def _effects(
    fitted: Fitted, variables: Mapping[str, Variable], covariates: Sequence[Covariate], prob: float
) -> Effects:
    population, slopes_covariance = _about_the_estimate(fitted)
    z = NormalDist().inv_cdf(0.5 + prob / 2)
    rows = []
    reference: dict[str, object] = {}
    left_out = []
    for name, variable in variables.items():
        typical = _Typical(fitted, variable, covariates, population)
        base = {x: levels(x)[0] for x in typical.covariates}
        settings = [(x, level) for x in base for level in levels(x)[1]]
        if not settings:
            continue
        values = [typical.at(base), *(typical.at(base | {x: level}) for x, level in settings)]
        if any(x is None for x in values):
            left_out.append(
                f"{name} also depends on data that are no function of one covariate, so it has no typical value. Name "
                "every covariate in covariates=, and compute their products and curves in the model, from pm.Data."
            )
            continue
        reference |= {x.label: level for x, level in base.items()}
        stacked = np.array(values)  # (1 + settings, columns, parameter values)
        names = [name] if stacked.shape[1] == 1 else labels(fitted.model, name, typical.shape, without=[0])
        additive = variable in fitted.model.basic_RVs and observation(variable).family in _ADDITIVE
        for label, own in zip(names, stacked.swapaxes(0, 1), strict=True):
            ratio = bool(not additive and (own > 0).all())
            changes = np.log(own[1:] / own[0]) if ratio else own[1:] - own[0]
            for (x, level), change in zip(settings, changes, strict=True):
                if change.any():
                    ends = change[0] + np.array([0, -z, z]) * _error(change, slopes_covariance)
                    ends[0] = change[0]
                    rows.append((label, x.label, level, ratio, *(np.exp(ends) if ratio else ends)))
    columns = ["parameter", "covariate", "level", "ratio", "estimate", "lower", "upper"]
    return Effects(pd.DataFrame(rows, columns=columns, dtype=object), reference, left_out)


def _about_the_estimate(fitted: Fitted) -> tuple[Values, np.ndarray]:
    """The estimates, then each element a step higher, then each a step lower; and their covariance, in such steps."""
    estimates = {name: x[0] for name, x in fitted.forward.population.items()}
    names = [label for name, x in estimates.items() for label in labels(fitted.model, name, x.shape)]
    order = match_labels(map(as_text, quantity_labels(fitted.idata)), map(as_text, names))
    covariance = fitted.idata["fit"]["covariance"].values[np.ix_(order, order)]
    centre = np.concatenate([x.ravel() for x in estimates.values()])
    sd = np.sqrt(covariance.diagonal())
    step = _STEP * np.where(sd > 0, sd, np.where(centre == 0, 1, np.abs(centre)))
    points = centre + np.vstack([np.zeros(len(step)), np.diag(step), -np.diag(step)])
    parts = np.split(points, np.cumsum([x.size for x in estimates.values()])[:-1], axis=1)
    values = {name: part.reshape(-1, *x.shape) for (name, x), part in zip(estimates.items(), parts, strict=True)}
    return values, covariance / step / step[:, None]


def _error(change: np.ndarray, covariance: np.ndarray) -> float:
    """NaN if it depends on an estimate that has no standard error."""
    up, down = np.split(change[1:], 2)
    slope = (up - down) / 2
    moved = np.abs(slope) > _SAME * _STEP * (np.abs(change[0]) + np.nanmax(np.abs(slope)) / _STEP)
    return float(np.sqrt(slope[moved] @ covariance[np.ix_(moved, moved)] @ slope[moved]))


class _Typical:
    """A variable with the random effects at their centres, and with every subject given the same covariates."""

    def __init__(self, fitted: Fitted, variable: Variable, covariates: Sequence[Covariate], population: Values) -> None:
        model = fitted.model
        reading = fitted.reading
        self._model = model
        self._population = population
        self.shape = reading.tracer(variable).shape
        self._by_column = variable in model.free_RVs and len(self.shape) > 1
        self._root = self._centre(variable, self.shape) if variable in model.observed_RVs else variable
        self._centres: dict[Variable, Variable] = {}
        for effect in reversed(reading.effects):
            if effect.rv in self._ancestors():
                self._centres[effect.rv] = self._centre(effect.rv, effect.natural.shape)

        # A mean or an sd of a covariate, by which the model standardises it, stays as it is in the data.
        data = {x: reading.tracer(x) for x in self._ancestors() if hasattr(x.type, "dtype")}
        data = {x: values for x, values in data.items() if isinstance(values, np.ndarray)}
        self._arrays = {x: values for x, values in data.items() if x.owner is None or x in model.observed_RVs}
        self._uses: list[Use] = find_uses(self._arrays, covariates)
        lengths = {max(self._arrays[use.array].shape) for use in self._uses}
        self._held = {x: values for x, values in data.items() if lengths.isdisjoint(values.shape)} | self._arrays
        used = {use.covariate for use in self._uses}
        self.covariates = [x for x in covariates if x in used]

    def _ancestors(self) -> list[Variable]:
        return list(ancestors([self._root, *self._centres.values()], self._model.basic_RVs))

    @staticmethod
    def _centre(rv: Variable, shape: tuple[int, ...]) -> Variable:
        centre = _centre_graph(observation(rv))
        if centre is None:
            raise ModelError(f"{rv.name}, a {family(rv).removesuffix('RV')}, has no formula for its typical value.")
        return pt.broadcast_to(centre, shape)

    def at(self, levels: Mapping[Covariate, object]) -> np.ndarray | None:
        """(columns, parameter values); or None if the subjects still differ."""
        bound = dict(self._held)
        for use in self._uses:
            if levels[use.covariate] not in use.table.index:
                return None
            filled = bound[use.array].copy()
            filled[..., slice(None) if use.column is None else use.column] = use.table.loc[levels[use.covariate]]
            bound[use.array] = filled
        inputs = Inputs()
        inputs.tracer.values.update(bound)
        for name, x in self._population.items():
            inputs.bind(self._model[name], x[0], "theta")
        for rv, centre in reversed(self._centres.items()):
            inputs.tracer.values[rv] = inputs.tracer(centre)
        [values] = Expressions(inputs, [pt.cast(self._root, "float64")])(self._population)
        values = values.reshape(len(values), self.shape[0] if self._by_column else values[0].size, -1)
        if not np.allclose(values[0], values[0, 0], rtol=_SAME, atol=0):
            return None
        count = len(next(iter(self._population.values())))
        return np.broadcast_to(values[:, 0].T, (values.shape[-1], count))

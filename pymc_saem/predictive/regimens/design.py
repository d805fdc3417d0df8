"""The model that a fitted one would be, had it been built on another event table."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_saem.errors import DataError, ModelError, unknown_name
from pymc_saem.model.compat import Result
from pymc_saem.model.tape import Tape
from pymc_saem.model.tracer import Tracer
from pymc_saem.pk.calls import Call, call_of
from pymc_saem.pk.events import Events
from pymc_saem.predictive import stored
from pymc_saem.predictive.measured import covariates, is_imputed, measured_values, whole_name
from pymc_saem.predictive.regimens import operations
from pymc_saem.predictive.regimens.arrays import carried
from pymc_saem.predictive.regimens.axes import Axis
from pymc_saem.predictive.regimens.endpoints import censor, fitted_positions, outcome_name, table_rows, with_selectors
from pymc_saem.predictive.regimens.operations import Along
from pymc_saem.predictive.regimens.rebuilding import Rebuilder
from pymc_saem.predictive.regimens.tables import Table, Tables, read_table
from pymc_saem.results.datasets import Labeller
from pymc_saem.results.reopening import recorded


@dataclass(frozen=True, eq=False)
class Design:
    """A model to run forwards, and how its random effects relate to those of the model that was ``fitted``."""

    model: pm.Model
    fitted: pm.Model
    names: list[str]  # of those that were asked for, the ones that the table has rows for
    events: Events | None = None
    along: dict[str, Along] = field(default_factory=dict)
    shapes: dict[str, tuple[int, ...]] = field(default_factory=dict)  # in the fitted model
    caveats: list[str] = field(default_factory=list)
    caveats_of_noise: list[str] = field(default_factory=list)
    caveats_of_subjects: list[str] = field(default_factory=list)

    def matched(self, idata: Result, group: str, name: str, shape: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """As `stored.matched`."""
        values, known = stored.matched(idata, group, self.fitted, name, self.shapes.get(name, shape))
        known = self.moved(name, known[None])[0]
        for dim, axis in enumerate(self.along.get(name, ())):
            if axis is not None:
                np.moveaxis(known, dim, 0)[axis.source < 0] = False
        return self.moved(name, values), known

    def moved(self, name: str, values: np.ndarray) -> np.ndarray:
        """From replicates of a variable of the fitted model, those for the new table. New elements get any value."""
        for dim, axis in enumerate(self.along.get(name, ())):
            values = values if axis is None else values.take(axis.source, dim + 1)
        return values

    def is_named(self, name: str) -> bool:
        """Whether the table says which elements of a random effect it means."""
        return not any(axis and axis.unnamed for axis in self.along.get(name, ()))

    def caveats_at(self, level: str, noise: bool = False) -> list[str]:
        messages = self.caveats + (self.caveats_of_noise if noise else [])
        return messages + (self.caveats_of_subjects if level == "individual" else [])

    def dataset(self, arrays: Mapping[str, np.ndarray], leading: Mapping[str, ArrayLike]) -> xr.Dataset:
        """On a new table, with the subject and the time of each observation."""
        dataset = Labeller(self.model).dataset(arrays, leading)
        if self.events is None:
            return dataset
        for name in arrays:
            dim = f"{name}_observation"
            if dim in dataset.dims:
                rows = self.events.observations.iloc[dataset[dim].values]
                labels = {f"{name}_{column}": (dim, rows[column].to_numpy()) for column in ("ID", "TIME")}
                dataset = dataset.assign_coords({k: x for k, x in labels.items() if k not in dataset.variables})
        return dataset


def design_for(idata: Result, model: pm.Model, events: Table | None, names: list[str]) -> Design:
    """The model as it is, or on the table that a user gave."""
    if events is None:
        return Design(model, model, names)
    return on_table(idata, model, read_table(events, fitted_table(model)), names)


def calls_in(variables: Sequence[Variable]) -> list[Call]:
    return [call for call in dict.fromkeys(map(call_of, ancestors(variables))) if call is not None]


def fitted_table(model: pm.Model) -> Events:
    """The table that the model was built on."""
    tables = [call.events for call in calls_in(list(model.named_vars.values()))]
    if not tables:
        raise ModelError(
            "events= needs a model that is built with the functions of pymc_saem.pk. Change this one's data with "
            "pm.set_data, or build it again on the new data."
        )
    if not all(each is tables[0] or each.table.equals(tables[0].table) for each in tables):
        raise ModelError("The model is built on several event tables, so events= cannot tell which one to replace.")
    return tables[0]


def on_table(idata: Result, model: pm.Model, events: Events, names: Sequence[str]) -> Design:
    """A model with the named variables, and what they need."""
    for name in names:
        if name not in model.named_vars:
            raise unknown_name("var_names", name, model.named_vars, "a variable of the model")
    if not len(events.observations):
        raise DataError("events has no observations, so there is nothing to predict. Add rows with a TIME and no AMT.")
    with pm.Model(model=None) as new, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The table's endpoints are")  # a regimen need not ask for all
        return _Builder(idata, model, events, names, new).design()


class _Builder:
    def __init__(self, idata: Result, model: pm.Model, events: Events, names: Sequence[str], new: pm.Model) -> None:
        self.model = model
        self.names = names
        self.new = new
        self.effects = [model[name] for name in stored.effect_names(idata, model)]
        self.population = [rv for rv in model.free_RVs if rv.name in recorded(idata)["population"]]
        measured = _measured(model, covariates(model, stored.effect_names(idata, model)))
        self.outcomes = [rv for rv in model.observed_RVs if model[whole_name(model, rv.name)] not in measured]
        self.outcomes = [rv for rv in self.outcomes if outcome_name(rv) == rv.name]
        fitted = fitted_table(model)
        self.tables = Tables(fitted, with_selectors(events, model, [model[name] for name in names], fitted))
        remade = {rv for rv in model.basic_RVs if rv not in self.population and not is_imputed(rv.name)}
        self.rebuilder = Rebuilder(model, self.tables, remade - set(measured), measured)
        self.along: dict[str, Along] = {}
        self.caveats_of_noise: list[str] = []

    def design(self) -> Design:
        model = self.model
        wanted = [model[outcome_name(model[name])] for name in self.names]
        # The other variables learn their axes from the outcomes that they serve.
        only_outcomes = set(wanted) <= set(self.outcomes)
        for rv in self.outcomes:
            if rv in wanted or not only_outcomes:
                self._outcome(rv)
        for x in wanted:
            if x not in self.rebuilder.made and x not in self.outcomes and x not in self.population:
                self.rebuilder(x, self._guessed_axes(x))
        for name, x in model.named_vars.items():
            self._register(name, x, x in wanted)
        parts = [rv.name for rv in self.new.basic_RVs if outcome_name(rv) in self.names]
        names = [name for name in dict.fromkeys([*self.names, *parts]) if self._has_rows(name)]
        if not names:
            raise DataError(f"events has no observations of {', '.join(self.names)}. Add rows with its DVID.")
        self._order()
        shapes = {name: self.rebuilder.shape(model[name]) for name in self.along}
        caveats = self.tables.caveats(), self.caveats_of_noise, self.rebuilder.axes.caveats + self._unmoved_effects()
        return Design(self.new, model, names, self.tables.new, self.along, shapes, *caveats)

    def _unmoved_effects(self) -> list[str]:
        """A covariate that enters an effect's distribution does not change a value of it that the fit has found."""
        messages = []
        for name in (rv.name for rv in self.effects if rv.name in self.along):
            changed = {column for x in ancestors([self.new[name]]) for column in getattr(x.tag, "changed_columns", ())}
            if changed:
                messages.append(
                    f"Known subjects keep their fitted {name}, whatever their new {', '.join(sorted(changed))}. To let "
                    "a covariate move them, declare the deviation as the random effect: typical * pt.exp(eta)."
                )
        return messages

    def _outcome(self, rv: Variable) -> None:
        call = call_of(rv)
        if call is None:
            self.rebuilder(rv, self._observed_axes(rv))
            return
        new = self.rebuilder.replayed(call)[0]
        if table_rows(rv) is not None and new not in self.new.observed_RVs:
            positions = np.array(self.new.coords[f"{new.name}_observation"], int)
            self.caveats_of_noise += censor(new, self.model, self.tables.new, positions)

    def _observed_axes(self, rv: Variable) -> Along:
        """Of a variable that the user wrote."""
        axes = self.rebuilder.axes
        before = fitted_positions(self.model, rv, self.tables.fitted)
        if before is None:
            return self._guessed_axes(rv)
        chosen = np.isin(np.arange(axes.observations.size), before)
        if chosen.all():
            return (axes.observations,)
        after = carried(self.tables, chosen, axes.observations, f"choice of rows for {rv.name}").data
        return (axes.some_observations(before, np.flatnonzero(after)),)

    def _guessed_axes(self, x: Variable) -> Along:
        """By their lengths, for what no outcome depends on."""
        axes = self.rebuilder.axes
        solved = [axes.observations] if calls_in([x]) else []
        candidates = [*solved, axes.subjects, axes.observations, axes.rows, *axes.groups]
        along: list[Axis | None] = []
        for length in self.rebuilder.shape(x):
            along.append(None if any(along) else next((axis for axis in candidates if axis.size == length), None))
        return tuple(along)

    def _register(self, name: str, x: Variable, wanted: bool) -> None:
        """Effects that nothing needs stay as they were, so that the model is still the fit's."""
        made = self.rebuilder.made.get(x)
        if name in self.new.named_vars or (x in self.model.observed_RVs and call_of(x)):
            return
        if x in self.population or (x in self.effects and not made and not is_imputed(name)):
            self._register_random(x, x, self._dims(name, (None,) * x.ndim, wanted))
        elif made and (wanted or x in self.effects or x in self.outcomes or x in self.model.free_RVs):
            along, new = next(iter(made.items()))
            self.along[name] = along
            if x in self.model.basic_RVs and isinstance(new.owner and new.owner.op, operations.RANDOM):
                self._register_random(x, new, self._dims(name, along))
            else:
                pm.Deterministic(name, new, dims=self._dims(name, along))

    def _register_random(self, old: Variable, new: Variable, dims: tuple[str, ...]) -> None:
        transform = self.model.rvs_to_transforms.get(old)
        self.new.register_rv(new, old.name, dims=dims, default_transform=None, transform=transform)

    def _dims(self, name: str, along: Along, shown: bool = True) -> tuple[str, ...]:
        """A variable that is not ``shown`` leaves the names of its dims to those that are."""
        given = self.model.named_vars_to_dims.get(name) or [None] * len(along)
        dims = []
        for k, (dim, axis, size) in enumerate(zip(given, along, self.rebuilder.shape(self.model[name]), strict=True)):
            labels = tuple((self.model.coords.get(dim) or range(size)) if axis is None else axis.labels)
            usual = dim
            if axis is not None:
                usual = f"{name}_observation" if axis.what == "observation" else dim or axis.what
            is_free = usual not in self.model.named_vars and self.new.coords.get(usual, labels) == labels
            dims.append(usual if usual and shown and is_free else f"{name}_dim_{k}")
            self.new.add_coord(dims[-1], labels)
        return tuple(dims)

    def _has_rows(self, name: str) -> bool:
        dims = self.new.named_vars_to_dims.get(name) or ()
        return name in self.new.named_vars and all(len(self.new.coords[dim]) for dim in dims if dim)

    def _order(self) -> None:
        """Parents first, as in the fitted model. The calls of ``pk`` added their variables when they were made."""
        place = {name: k for k, name in enumerate(self.model.named_vars)}
        named = self.new.named_vars
        for name in sorted(named, key=lambda name: place.get(name, len(place))):
            named[name] = dict.pop(named, name)


def _measured(model: pm.Model, observed: Sequence[Variable]) -> dict[Variable, np.ndarray]:
    """The values of covariates that the model describes, with NaN for those that it imputes."""
    found = {}
    for rv in observed:
        whole = model[whole_name(model, rv.name)]
        bound = {rv: measured_values(model, rv)}
        if whole is not rv:
            missing = model[f"{whole.name}_unobserved"]
            bound[missing] = np.full(Tracer(Tape())(missing).shape, np.nan)
        found[whole] = np.asarray(Tracer(Tape(), bound)(whole))
    return found

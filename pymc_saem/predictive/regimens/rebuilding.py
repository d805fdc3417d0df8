"""A model's expressions, made again for a new table.

The work runs from a call of ``pk`` back to the data and the random effects. Each step knows which axes of its result
follow the table, and tells its inputs which of theirs do. So a length that two axes happen to share misleads nothing.
"""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_saem.errors import ModelError, listed
from pymc_saem.model.tape import Symbolic, Tape
from pymc_saem.model.tracer import Tracer
from pymc_saem.pk.calls import Call, call_of
from pymc_saem.pk.solving.parameters import _in_subject_order as in_subject_order
from pymc_saem.pk.solving.parameters import as_values
from pymc_saem.predictive.regimens import operations
from pymc_saem.predictive.regimens.arrays import carried, carried_index
from pymc_saem.predictive.regimens.axes import Axes, Axis
from pymc_saem.predictive.regimens.operations import Along
from pymc_saem.predictive.regimens.tables import Tables


class Rebuilder:
    """Call it with an expression and its axes, in the context of the new model.

    ``effects`` are the variables that are made again, and ``measured`` has the values of the observed covariates.

    Attributes
    ----------
    made
        Each expression's counterpart, by the axes that were asked for.
    """

    def __init__(
        self, model: pm.Model, tables: Tables, effects: Collection[Variable], measured: dict[Variable, np.ndarray]
    ) -> None:
        self.tables = tables
        self.axes = Axes(tables)
        self.made: dict[Variable, dict[Along, Variable]] = {}
        self.fitted = Tracer(Tape(), measured)
        self._model = model
        self._effects = effects
        self._measured = measured
        self._replayed: dict[Call, tuple[Variable, ...]] = {}

    def __call__(self, x: Variable, along: Along) -> Variable:
        made = self.made.setdefault(x, {})
        if along not in made:
            if made and x in self._effects:
                raise ModelError(f"The model indexes {x.name} in two ways, so events= cannot tell its elements apart.")
            made[along] = self._rebuilt(x, along)
        return made[along]

    def shape(self, x: Variable) -> tuple[int, ...]:
        return tuple(np.shape(self.fitted(x)) if self._is_data(x) else self.fitted(x).shape)

    def replayed(self, call: Call) -> tuple[Variable, ...]:
        if call not in self._replayed:
            observed = call.results[0] in self._model.basic_RVs
            self._replayed[call] = call.again(self.tables.new, lambda name, x: self._argument(name, x, observed))
        return self._replayed[call]

    def _argument(self, name: str, value: Any, observed: bool) -> Any:
        if value is None or isinstance(value, str) or callable(value):
            return value
        values, shape = as_values(name, in_subject_order(self.tables.fitted, value))
        axes = self.axes
        usual = [axes.observations, axes.subjects] if observed else [axes.subjects]
        axis = next((each for each in [*usual, axes.rows, axes.observations] if shape == (each.size,)), None)
        if not isinstance(values, Variable):
            return value if axis is None else self._plain(carried(self.tables, values, axis, None))
        return self._plain(self(values, (None,) * len(shape) if axis is None else (axis,)))

    def _plain(self, x: Variable) -> Any:
        """Numbers stay numbers, which ``pk`` can check."""
        return x.data if isinstance(x, pt.TensorConstant) else x

    def _is_data(self, x: Variable) -> bool:
        return not isinstance(self.fitted(x), Symbolic)

    def _parents(self, x: Variable) -> list[Variable]:
        """The ancestors whose values count, and not only their shapes."""
        data = [v for v in ancestors([x]) if isinstance(v.type, pt.TensorType) and operations.is_shape(v)]
        return list(ancestors([x], [*data, *self._measured]))

    def _effects_in(self, x: Variable) -> list[str]:
        return [v.name for v in self._parents(x) if v in self._effects]

    def _rebuilt(self, x: Variable, along: Along) -> Variable:
        if not any(along):
            return self._unchanged(x)
        call = call_of(x)
        if call is not None:
            return self._result(x, call, along)
        if x in self._measured or x.owner is None:
            return self._data(x, along)
        if isinstance(x.owner.op, operations.RANDOM):
            return self._random(x, along)
        if operations.rearranges(x) and all(map(self._is_data, x.owner.inputs[1:])):
            return self._rearranged(x, along)
        inputs = operations.input_axes(x, along, self.shape)
        if inputs is not None:
            return operations.applied(x, [self(y, own) for y, own in zip(x.owner.inputs, inputs, strict=False)])
        if self._is_data(x):
            return self._data(x, along)
        raise ModelError(
            f"events= cannot follow the model through {x.owner.op}. Write that step with elementwise functions, "
            "pt.where and indexing."
        )

    def _unchanged(self, x: Variable) -> Variable:
        """What is the same for all, such as a covariate's mean, keeps the value that it had in the fit."""
        if self._is_data(x):
            return x if x.owner is None else pt.constant(np.asarray(self.fitted(x), x.dtype))
        effects = self._effects_in(x)
        if effects:
            raise ModelError(
                f"The model combines the {listed(effects)} of different subjects or rows, so it has no meaning for "
                "another table. Give each its own by indexing, as in eta[events.row_subject]."
            )
        return x

    def _result(self, x: Variable, call: Call, along: Along) -> Variable:
        if x not in self._model.basic_RVs and along != (self.axes.observations,):
            raise ModelError("The model picks single values of a solution, and events= cannot tell which new ones.")
        position = next((k for k, result in enumerate(call.results) if result is x), None)
        if position is None:
            raise ModelError("events= needs the model as it was built, and this one is a copy. Pass the original.")
        return self.replayed(call)[position]

    def _data(self, x: Variable, along: Along) -> Variable:
        values = np.asarray(self.fitted(x), x.dtype)
        [dim, *others] = [k for k, axis in enumerate(along) if axis]
        axis = along[dim]
        if others or axis is None:
            raise ModelError(
                f"The model's {x.name or 'array'} of shape {values.shape} follows the table along several axes. Give "
                "it a value for each row."
            )
        columns = np.moveaxis(values, dim, -1)
        new = [carried(self.tables, column, axis, x.name) for column in columns.reshape(-1, axis.size)]
        if values.ndim == 1:
            return new[0]
        return pt.moveaxis(pt.stack(new).reshape((*columns.shape[:-1], len(axis.labels))), -1, dim)

    def _random(self, x: Variable, along: Along) -> Variable:
        if x in self._model.basic_RVs and x not in self._effects:
            return self._of_population(x, along)
        return operations.distribution(x, along, self.shape, self)

    def _of_population(self, x: Variable, along: Along) -> Variable:
        """A parameter with an estimate for each subject or group."""
        for dim, axis in enumerate(along):
            if axis is not None and (axis.source < 0).any():
                raise ModelError(
                    f"The fit has no estimate of {x.name} for {axis.what} {axis.labels[axis.source.argmin()]}."
                )
            x = x if axis is None else pt.take(x, axis.source, axis=dim)
        return x

    def _rearranged(self, x: Variable, along: Along) -> Variable:
        """Indexing, reshaping or broadcasting."""
        source = x.owner.inputs[0]
        shape = self.shape(source)
        inner: list[Axis | None] = []
        index = []
        for size, positions in zip(shape, operations.positions(x, self.fitted), strict=True):
            varying = [k for k, axis in enumerate(along) if axis and positions.shape[k] > 1]
            outer = along[varying[0]] if varying else None
            if outer is None:
                inner.append(None)
                index.append(positions)
                continue
            if positions.size > outer.size:
                if self._is_data(x):
                    return self._data(x, along)
                raise ModelError("events= cannot follow the model through a reshaping of subjects or rows. Index them.")
            axis, new = self._indexed(source, positions.ravel(), size, outer)
            inner.append(axis)
            index.append(new.reshape([-1 if k in varying else 1 for k in range(x.ndim)]))
        if self._is_data(x) and not any(inner):
            return self._data(x, along)
        new_source = self(source, tuple(inner))
        picked = new_source[tuple(index)] if index else new_source
        return pt.broadcast_to(picked, operations.new_shape(self.shape(x), along))

    def _indexed(self, source: Variable, index: np.ndarray, size: int, outer: Axis) -> tuple[Axis | None, np.ndarray]:
        """The axis of ``source`` that an index points into, if it follows the table; and the new index."""
        axes = self.axes
        elements = outer.spread(index)
        solved = [axes.observations] if any(map(call_of, self._parents(source))) else []
        candidates: Sequence[Axis] = [*solved, axes.subjects, outer, axes.rows, axes.observations, *axes.groups]
        axis = next((each for each in candidates if each.holds(elements, size)), None)
        effects = self._effects_in(source)
        if axis is None and effects:
            axis = axes.grouping(elements, size, listed(effects))
        if axis is None:
            return None, index if self._is_data(source) else carried_index(self.tables, index, size, outer)
        new = axis.after[outer.first_rows]
        rows = outer.after >= 0
        if (new < 0).any() or (axis.after[rows] != new[outer.after[rows]]).any():
            raise ModelError(f"The model has one {axis.what} for each {outer.what}, and events has not.")
        return axis, new

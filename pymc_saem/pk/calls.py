"""A record of each call that ties an expression to an event table, so that it can be made again on another."""

import functools
import inspect
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any, ParamSpec, TypeVar

import numpy as np
import pandas as pd
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace

from pymc_saem.pk.events import Events

P = ParamSpec("P")
T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Call:
    """It is kept in the tag of each result. ``arguments`` has all that were given, but for the table."""

    function: Callable[..., Any]
    events: Events
    arguments: Mapping[str, Any]
    results: tuple[Variable, ...]
    lists: Collection[str]
    settings: Collection[str]

    def again(self, events: Events, change: Callable[[str, Any], Any]) -> tuple[Variable, ...]:
        """The results on another table. ``change`` gets each value with its argument's name, and gives the new one."""
        arguments = {}
        for name, value in self.arguments.items():
            if name in self.settings:
                arguments[name] = value
            elif isinstance(value, Mapping):
                arguments[name] = {key: change(name, x) for key, x in value.items()}
            elif name in self.lists and isinstance(value, list | tuple):
                arguments[name] = [change(name, x) for x in value]
            else:
                arguments[name] = change(name, value)
        if "name" in arguments:
            arguments["name"] = self.results[0].name  # with the prefix of a nested model
        return _several(self.function(events=events, **arguments))


def replayable(
    lists: Collection[str] = (), settings: Collection[str] = ()
) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Record each call of a function with an argument ``events``.

    Any other argument is a parameter or a dict of them, a function of (t, y, p), or text. Those in ``lists`` may be
    lists of parameters, and those in ``settings`` are the same for every table.
    """

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        signature = inspect.signature(function)

        @functools.wraps(function)
        def recording(*args: P.args, **kwargs: P.kwargs) -> T:
            bound = signature.bind(*args, **kwargs)
            bound.arguments.update({name: Traced(x) for name, x in bound.arguments.items() if callable(x)})
            returned = function(*bound.args, **bound.kwargs)
            events = bound.arguments.pop("events")
            arguments = {name: x if name in settings else _snapshot(x) for name, x in bound.arguments.items()}
            call = Call(recording, events, arguments, _several(returned), lists, settings)
            for result in call.results:
                result.tag.table_call = call
            return returned

        return recording

    return decorate


def call_of(variable: Variable) -> Call | None:
    """The call that returned this variable, or the one that it is a copy of."""
    return getattr(variable.tag, "table_call", None)


class Traced:
    """A function of (t, y, p) that stays as it was at its first call, whatever becomes of the names that it reads."""

    def __init__(self, function: Callable[..., object]) -> None:
        self._function: Callable[..., object] | None = function
        self._symbols: list[Variable] = []
        self._returned: object = None

    def __call__(self, t: Variable, y: Variable, p: Mapping[str, Variable]) -> object:
        symbols = [t, y, *p.values()]
        if self._function is not None:
            self._returned = _mapped(lambda x: x, self._function(t, y, p))
            self._symbols = symbols
            self._function = None
            return self._returned
        new = dict(zip(self._symbols, symbols, strict=True))
        return _mapped(lambda x: _substituted(x, new), self._returned)

    @property
    def expressions(self) -> list[Variable]:
        found: list[object] = []
        _mapped(found.append, self._returned)
        return [x for x in found if isinstance(x, Variable)]


def _substituted(x: object, new: Mapping[Variable, Variable]) -> object:
    if not isinstance(x, Variable):
        return x
    return new[x] if x in new else graph_replace(x, new, strict=False)


def _mapped(change: Callable[[Any], object], value: object) -> object:
    """A copy of nested lists, tuples and dicts, with each entry changed."""
    if isinstance(value, Mapping):
        return {key: _mapped(change, x) for key, x in value.items()}
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.dtype == object and value.ndim):
        return [_mapped(change, x) for x in value]
    return change(value)


def _snapshot(value: object) -> object:
    """The value as it is now: its owner may change it later."""

    def copied(x: Any) -> object:
        return x.copy() if isinstance(x, np.ndarray | pd.Series) else x

    return _mapped(copied, value)


def _several(returned: Any) -> tuple[Variable, ...]:
    return returned if isinstance(returned, tuple) else (returned,)

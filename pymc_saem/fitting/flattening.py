"""The algorithm's state as JSON and named arrays, whatever its fields. Reading it back runs no code from the file."""

import sys
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np


class Changed(Exception):
    """The stored state is of classes that this release does not have, or whose fields have changed."""


def flatten(value: Any, name: str, arrays: dict[str, np.ndarray]) -> Any:
    """Returns what JSON can hold. Arrays are added to ``arrays``, under names that begin with ``name``."""

    def each(items: Any) -> dict[str, Any]:
        return {key: flatten(item, f"{name}.{key}", arrays) for key, item in items}

    if isinstance(value, np.ndarray | np.generic):
        array = np.asarray(value)
        arrays[name] = array.astype(str) if array.dtype == object else array
        if array.dtype == object or isinstance(value, np.generic):
            return {"kind": "words" if array.dtype == object else "scalar", "name": name}
        return {"kind": "array", "name": name, "strides": array.strides}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.random.Generator):
        return {"kind": "generator", "items": each(value.bit_generator.state.items())}
    if (names := _field_names(type(value))) is not None:
        present = each((key, getattr(value, key)) for key in names if hasattr(value, key))
        return {"kind": "record", "class": _class_name(type(value)), "fields": names, "items": present}
    if isinstance(value, dict):
        return {"kind": "dict", "items": each(value.items())}
    if isinstance(value, list) and _stackable(value):  # a history, with one entry for each iteration
        arrays[name] = np.stack(value)
        return {"kind": "rows", "name": name}
    if isinstance(value, list | tuple):
        return {"kind": type(value).__name__, "items": each((str(k), item) for k, item in enumerate(value))}
    raise TypeError(f"A checkpoint cannot hold {name}, a {type(value).__name__}.")


def restore(node: Any, arrays: Mapping[str, np.ndarray]) -> Any:
    if not isinstance(node, dict):
        return node
    items = {key: restore(item, arrays) for key, item in node.get("items", {}).items()}
    match node["kind"]:
        case "array":
            return _with_strides(arrays[node["name"]], node["strides"])
        case "words":
            return arrays[node["name"]].astype(object)
        case "scalar":
            return arrays[node["name"]][()]
        case "rows":
            return list(arrays[node["name"]])
        case "list":
            return list(items.values())
        case "tuple":
            return tuple(items.values())
        case "dict":
            return items
        case "generator" if items["bit_generator"] in ("SFC64", "PCG64", "PCG64DXSM", "Philox", "MT19937"):
            generator = getattr(np.random, items["bit_generator"])(0)
            generator.state = items
            return np.random.Generator(generator)
        case "record":
            return _record(node["class"], node["fields"], items)
    raise Changed(node["kind"])


def without(record: Any, name: str) -> Any:
    """A shallow copy that lacks one field."""
    other = object.__new__(type(record))
    vars(other).update({key: value for key, value in vars(record).items() if key != name})
    return other


def _class_name(cls: type) -> str:
    return f"{cls.__module__}:{cls.__name__}"


def _field_names(cls: Any) -> list[str] | None:
    if is_dataclass(cls):
        return [field.name for field in fields(cls)]
    return list(cls._fields) if hasattr(cls, "_fields") else None


def _record(name: str, names: list[str], items: dict[str, Any]) -> Any:
    module, _, attribute = name.partition(":")
    cls: Any = getattr(sys.modules.get(module), attribute, None)
    ours = isinstance(cls, type) and cls.__module__.startswith("pymc_saem.")
    if not ours or _field_names(cls) != names or not items.keys() <= set(names):
        raise Changed(name)
    if issubclass(cls, tuple):
        return cls(**items)
    record = object.__new__(cls)
    for key, item in items.items():
        object.__setattr__(record, key, item)
    return record


def _stackable(items: list[Any]) -> bool:
    plain = all(isinstance(x, np.ndarray) and x.ndim == 1 and x.flags.c_contiguous for x in items)
    return plain and len({(x.shape, x.dtype) for x in items}) == 1


def _with_strides(values: np.ndarray, strides: list[int]) -> np.ndarray:
    """Laid out in memory as it was: the order of a sum, and so its last bit, can depend on that."""
    if not values.size or tuple(strides) == values.strides:
        return values
    reach = (np.array(values.shape) - 1) * strides
    buffer = np.empty(np.abs(reach).sum() + values.itemsize, np.uint8)
    array: np.ndarray = np.ndarray(values.shape, values.dtype, buffer.data, -reach[reach < 0].sum(), strides)
    array[...] = values
    return array

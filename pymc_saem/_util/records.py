"""Frozen state as a tree of plain values, and such a tree as JSON and named arrays.

A tree holds the names of fields, never those of classes or modules: the reader says which class it expects. So classes
can move, and reading a file runs no code from it.
"""

from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from types import UnionType
from typing import Any, TypeVar, get_args, get_origin, get_type_hints

import numpy as np

T = TypeVar("T")
Tree = Any  # None, a number, text, an array, or a list or dict of trees

_ARRAY = "__array__"  # the key that marks an array's place in the JSON


class Changed(Exception):
    """The tree does not have the fields of the class that was expected."""


def to_tree(value: object, without: tuple[str, ...] = ()) -> Tree:
    """Of dataclasses, named tuples, tuples, arrays and Generators. ``without`` names fields to leave out."""
    names = _field_names(type(value))
    if names is not None:
        return {name: to_tree(getattr(value, name)) for name in names if name not in without}
    if isinstance(value, np.random.Generator):
        return value.bit_generator.state
    if isinstance(value, tuple):
        return [to_tree(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def from_tree(kind: type[T], tree: Tree, **given: object) -> T:
    """The inverse of `to_tree`, led by the annotations of the class. ``given`` has the fields that were left out."""
    hints = get_type_hints(kind)
    if not isinstance(tree, dict) or tree.keys() | given.keys() != set(_field_names(kind) or ()):
        raise Changed(kind.__name__)
    return kind(**{name: _restored(hints[name], item) for name, item in tree.items()}, **given)


def _restored(hint: Any, tree: Tree) -> object:
    if tree is None:
        return None
    if isinstance(hint, UnionType):  # something, or None
        return _restored(get_args(hint)[0], tree)
    if get_origin(hint) is tuple:
        return tuple(_restored(get_args(hint)[0], item) for item in tree)
    if hint is np.random.Generator:
        bits = np.random.SFC64(0)
        bits.state = tree
        return np.random.Generator(bits)
    return tree if _field_names(hint) is None else from_tree(hint, tree)


def _field_names(kind: Any) -> tuple[str, ...] | None:
    if is_dataclass(kind):
        return tuple(field.name for field in fields(kind))
    return getattr(kind, "_fields", None)


def pack(tree: Tree, name: str, arrays: dict[str, np.ndarray]) -> Tree:
    """What JSON can hold. The arrays are added to ``arrays``, under names that begin with ``name``."""
    if isinstance(tree, np.ndarray):
        arrays[name] = tree
        return {_ARRAY: name, "strides": tree.strides}
    if isinstance(tree, dict):
        return {key: pack(item, f"{name}.{key}", arrays) for key, item in tree.items()}
    if isinstance(tree, list) and _are_rows(tree):
        arrays[name] = np.stack(tree)
        return {_ARRAY: name}
    if isinstance(tree, list):
        return [pack(item, f"{name}.{k}", arrays) for k, item in enumerate(tree)]
    return tree


def unpack(packed: Tree, arrays: Mapping[str, np.ndarray]) -> Tree:
    if isinstance(packed, list):
        return [unpack(item, arrays) for item in packed]
    if not isinstance(packed, dict):
        return packed
    if _ARRAY not in packed:
        return {key: unpack(item, arrays) for key, item in packed.items()}
    values = arrays[packed[_ARRAY]]
    return _with_strides(values, packed["strides"]) if "strides" in packed else list(values)


def _are_rows(items: list[Tree]) -> bool:
    """Whether it is a history, with a like vector for each iteration."""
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

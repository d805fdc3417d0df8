"""Lets whoever watches a fit see how far a long stage has come, between the steps that a method yields."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

T = TypeVar("T")
Watcher = Callable[[str, float], None]  # is told the stage, and the share of it that is done

_WATCHER: ContextVar[Watcher | None] = ContextVar("watcher", default=None)
_STAGE = ContextVar("stage", default="")


@contextmanager
def _set(variable: ContextVar[T], value: T) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


@contextmanager
def watched_by(watcher: Watcher) -> Iterator[None]:
    with _set(_WATCHER, watcher):
        yield


@contextmanager
def stage(name: str) -> Iterator[None]:
    """Names the work of a block or of a function, unless an outer stage has."""
    with _set(_STAGE, _STAGE.get() or name):
        yield


def counted(parts: Iterable[T], total: int) -> Iterator[T]:
    """The results of a stage's parts, as they are finished."""
    watcher = _WATCHER.get()
    for done, part in enumerate(parts, 1):
        if watcher and _STAGE.get():
            watcher(_STAGE.get(), done / total)
        yield part

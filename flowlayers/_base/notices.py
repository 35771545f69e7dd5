"""Warnings that a loop gives once, not at every step."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_given: ContextVar[set[str] | None] = ContextVar("given", default=None)


@contextmanager
def once(given: set[str]) -> Iterator[None]:
    """Within this context, drop warnings whose kind is in `given`, and add those that pass."""
    token = _given.set(given)
    try:
        yield
    finally:
        _given.reset(token)


def warn(kind: str, message: str) -> None:
    """Give a `UserWarning`, unless the enclosing `once` has seen its kind."""
    given = _given.get()
    if given is None or kind not in given:
        warnings.warn(message, stacklevel=2)
    if given is not None:
        given.add(kind)

"""Warnings that a loop gives once, not at every step."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar

import torch

_PASSED_OVER = ("flowlayers", "torch", "contextlib")
_given: ContextVar[set[str] | None] = ContextVar("given", default=None)


def once(given: set[str]) -> AbstractContextManager[None]:
    """Within this context, drop warnings whose kind is in `given`, and add those that pass."""
    return nullcontext() if torch.compiler.is_compiling() else _remembering(given)


@contextmanager
def _remembering(given: set[str]) -> Iterator[None]:
    token = _given.set(given)
    try:
        yield
    finally:
        _given.reset(token)


def warn(kind: str, message: str) -> None:
    """Give a `UserWarning`, unless the enclosing `once` has seen its kind."""
    if torch.compiler.is_compiling():
        return
    given = _given.get()
    if given is None or kind not in given:
        warnings.warn(message, stacklevel=_callers_level())
    if given is not None:
        given.add(kind)


def _callers_level() -> int:
    """The `stacklevel`, from `warn`, of the nearest line that is not this library's or torch's."""
    frame, level = sys._getframe(1), 1  # noqa: SLF001
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _PASSED_OVER:
        frame, level = frame.f_back, level + 1
    return level

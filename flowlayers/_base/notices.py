"""The library's warnings. Each points at the user's line, and a loop gives each cause once."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar

import torch

# The user's line is the nearest that belongs to none of these.
_PASSED_OVER = (
    *("flowlayers", "torch", "lightning", "lightning_utilities", "torchmetrics"),
    *("sklearn", "joblib", "pyro", "contextlib", "functools"),
)
_given: ContextVar[tuple[set[str], ...]] = ContextVar("given", default=())


class FlowWarning(UserWarning):
    """Every warning of flowlayers. Each says that a result may be wrong, or what was left out.

    Example:
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", FlowWarning)
    """

    def __init__(self, *message: object) -> None:
        super().__init__(*message)


def once(given: set[str]) -> AbstractContextManager[None]:
    """Within this context, drop warnings whose cause is in `given`, and add those that pass."""
    return nullcontext() if torch.compiler.is_compiling() else _remembering(given)


@contextmanager
def _remembering(given: set[str]) -> Iterator[None]:
    token = _given.set((*_given.get(), given))
    try:
        yield
    finally:
        _given.reset(token)


def warn(cause: str, message: str) -> None:
    """Give a `FlowWarning`, unless an enclosing `once` has seen its cause."""
    if torch.compiler.is_compiling() or any(cause in given for given in _given.get()):
        return
    frame, level = sys._getframe(), 1  # noqa: SLF001
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _PASSED_OVER:
        frame, level = frame.f_back, level + 1
    # By default Python shows a text once for each line. Other numbers are not another warning.
    shown, line = frame.f_globals.setdefault("__warningregistry__", {}), frame.f_lineno
    if shown.get((cause, FlowWarning, line)):
        shown[message, FlowWarning, line] = True
    warnings.warn(message, FlowWarning, stacklevel=level)
    shown[cause, FlowWarning, line] = shown.get((message, FlowWarning, line))
    for given in _given.get():
        given.add(cause)

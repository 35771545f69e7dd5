"""Checks on tensors' values that share one read of the device, at the end of a call."""

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import Context, ContextVar, copy_context
from typing import Any, NamedTuple

import torch
from torch import Tensor

from flowlayers._base.devices import readable, traced, working_dtype
from flowlayers._base.syncs import tainted as tainted


class _Check(NamedTuple):
    probe: Tensor  # a scalar
    judge: Callable[[float], Any]
    context: Context  # says which warnings have been given


_pending: ContextVar[list[_Check] | None] = ContextVar("pending", default=None)


def checking() -> AbstractContextManager[None]:
    """Put off the checks made within, and judge them in order at the outermost context's end.

    Until then the code runs on values that may be NaN, so it must not change any state.
    """
    return nullcontext() if traced() else _collecting()


@contextmanager
def _collecting() -> Iterator[None]:
    if _pending.get() is not None:
        yield
        return
    token = _pending.set([])
    try:
        yield
    except Exception:
        settle()  # Bad input is the likelier cause, and has the clearer message.
        raise
    else:
        settle()
    finally:
        _pending.reset(token)


def settle() -> None:
    """Judge now the checks that have been put off: before state changes, or a user's hook runs."""
    pending = None if traced() else _pending.get()
    if not pending:
        return
    checks = pending.copy()
    pending.clear()
    values = torch.stack([check.probe.to(checks[0].probe.device) for check in checks]).tolist()
    for check, value in zip(checks, values, strict=True):
        check.context.run(check.judge, value)


def when_read(probe: Tensor, judge: Callable[[float], Any]) -> None:
    """Call `judge` with the value of the scalar `probe`. In a traced call there is none."""
    if not readable(probe):
        return
    pending = _pending.get()
    if pending is None:
        judge(float(probe.detach()))
    else:
        pending.append(_Check(probe.detach(), judge, copy_context()))


def unless(holds: Tensor, complain: Callable[[], Any]) -> None:
    """Call `complain`, which raises or warns, unless all of the booleans `holds` are true."""
    if readable(holds):
        when_read(holds.all(), lambda value: value or complain())


def unless_finite(values: Tensor, complain: Callable[[], Any]) -> None:
    """Call `complain` if `values` holds NaN or infinity."""
    if readable(values) and values.numel():
        # A sum is the quickest pass, though finite values can overflow it.
        total = values.detach().sum(dtype=working_dtype(values))
        when_read(
            total, lambda value: math.isfinite(value) or values.isfinite().all() or complain()
        )


def raising(kind: type[Exception], message: str) -> Callable[[], None]:
    """A complaint that raises an error."""

    def complain() -> None:
        raise kind(message)

    return complain

"""Checks on options and on the size of a call, made before any work is done."""

import math
from collections.abc import Collection
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any

import torch
from torch import Tensor

from flowlayers._base.devices import readable

# Pairs of a query and a row in one exact call: 50,000 rows a side on a CPU, 500,000 on a GPU.
MOST_PAIRS_ON_CPU = 5 * 10**9
MOST_PAIRS_ON_GPU = 5 * 10**11


def one_of(name: str, value: Any, allowed: Collection[str], *, also: str = "") -> str:
    """Return `value` if it is an allowed word; `also` names what else the option takes."""
    if isinstance(value, str) and value in allowed:
        return value
    choices = ", ".join(map(repr, allowed)) + (f", or {also}" if also else "")
    close = get_close_matches(str(value), allowed, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise ValueError(f"{name} must be one of {choices}; got {value!r}.{hint}")


def positive(name: str, value: Any, *, zero: bool = False) -> float:
    """Return `value` as a float if it is finite and above zero (or zero, when allowed)."""
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        if math.isfinite(number) and (number > 0 or (zero and number == 0)):
            return number
    kind = "non-negative" if zero else "positive"
    raise ValueError(f"{name} must be a finite, {kind} number; got {value!r}.")


def count(name: str, value: Any, *, least: int = 1) -> int:
    """Return `value` as an int if it is a whole number of at least `least`."""
    if isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= least:
        return int(value)
    raise ValueError(f"{name} must be a whole number of at least {least}; got {value!r}.")


def require_all(holds: Tensor, message: str) -> None:
    """Raise a ValueError unless all the booleans are true. One host sync; none in a traced call."""
    if readable(holds) and not holds.all():
        raise ValueError(message)


def require_few_pairs(
    what: str, queries: int, rows: int, device: torch.device, way_out: str = ""
) -> None:
    """Refuse an exact call that pairs so many `queries` with the `rows` of both samples.

    `what` is the subject of the error's first sentence, and `way_out` comes before the usual ones.
    """
    limit = MOST_PAIRS_ON_CPU if device.type == "cpu" else MOST_PAIRS_ON_GPU
    if queries * rows > limit:
        raise ValueError(
            f"{what} would compare {queries:,} points with {rows:,} rows, and an exact call on "
            f"this device is limited to {limit:.0e} pairs. {way_out}{' ' if way_out else ''}Give "
            "an estimator subset=2048, which lifts the limit, or use fl.LandmarkField, whose time "
            "is linear in the rows."
        )

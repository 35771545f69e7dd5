"""Checks on options, made when an object is built."""

import math
from collections.abc import Collection
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any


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

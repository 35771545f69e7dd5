"""Maps of formats 1 to 3: curves, an affine map, and Gaussian bumps at rows of the source."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from flowlayers._base.affine import Affine
from flowlayers._base.devices import matmul, widened

Features = Callable[[Tensor], Tensor]

_PARTS = ("knots", "values", "start", "matrix", "end", "unit", "centres", "heights")
_LATER_PARTS = ("frame", "bounds", "landmarks", "marks")  # absent or empty in formats 1 and 2


def upgraded_attributes(stored: dict[str, Any]) -> dict[str, Any]:
    """Those of a pickled map. Formats 1 and 2 had no options."""
    if "keep_shares" not in stored:
        stored = stored | {"keep_shares": True, "feature_map": None}
    return {name: value for name, value in stored.items() if name != "_fitted"}


def upgraded_map(old: dict[str, Any]) -> dict[str, Any] | None:
    """The fitted parts, which stay as they were, since no new fit would give the same results."""
    if "end" not in old or not old["end"].numel():
        return None
    later = [name for name in _LATER_PARTS if name in old and old[name].numel()]
    return {name: old[name] for name in (*_PARTS, *later)}


def old_carried(parts: dict[str, Tensor], rows: Tensor, features: Features) -> Tensor:
    """(n, d) to (n, d)."""
    knots, values = parts["knots"], parts["values"]
    curved = rows
    if len(knots):
        piece = (rows[:, None] > knots[1:-1]).sum(1)
        slopes = (values.diff(dim=0) / knots.diff(dim=0)).gather(0, piece)
        curved = values.gather(0, piece) + (rows - knots.gather(0, piece)) * slopes
    near = Affine(*(parts[name][None] for name in ("start", "matrix", "end")))(curved[None])[0]
    wide = (-_squares(parts, near, features, parts["centres"]) / 2).exp()
    moves = (wide + wide**16 / 16) @ widened(parts["heights"])
    moved = near + parts["unit"] * moves.to(rows.dtype)
    if "bounds" not in parts:
        return moved
    low, high, ramp = parts["bounds"]
    pinned = ramp > 0
    freedom = ((rows - low.where(pinned, 0)) / ramp.where(pinned, 1)).clamp(0, 1).where(pinned, 1)
    inside = moved.clamp(low, high)
    return low.where(pinned, inside).lerp(inside, freedom)


def old_matched(parts: dict[str, Tensor], rows: Tensor, features: Features) -> Tensor:
    """(n, d) to (n,)."""
    if "marks" not in parts:
        raise RuntimeError("An earlier release stored this map. For matched, call fit again.")
    moved = old_carried(parts, rows, features)
    squares = _squares(parts, moved, features, parts["landmarks"]).to(rows.dtype)
    closest, which = squares.min(1)
    spacing = parts["marks"][1, which].square()
    weights = (-8 * squares / spacing[:, None]).softmax(1)
    return matmul(weights, parts["marks"][0]).clamp(0, 1) / (1 + (closest / (9 * spacing)) ** 4)


def _squares(parts: dict[str, Tensor], rows: Tensor, features: Features, centres: Tensor) -> Tensor:
    centre, unit = parts.get("frame", (parts["end"], parts["unit"]))
    points, centres = widened((features(rows) - centre) / unit), widened(centres)
    squares = points.square().sum(1, keepdim=True) + centres.square().sum(1)
    return torch.addmm(squares, points, centres.mT, alpha=-2).clamp_min(0)

"""Ratio maps of formats 1 to 3. The first two kept no log-ratio, and the third local lines."""

from typing import Any

import torch
from torch import Tensor

from flowlayers._base.devices import matmul


def upgraded_ratio_map(old: dict[str, Any]) -> dict[str, Any] | None:
    """The fitted parts, from the old buffers by name."""
    divergences = old["held_out_divergence"].tolist()
    found = int(old.get("_found", -1))
    if found < 0:
        return {"found": None, "divergences": divergences} if any(divergences) else None
    parts = {"found": found, "divergences": divergences, "judged": old["_judged"]}
    parts |= {name: old[f"_{name}"] for name in ("centre", "heights", "reach")}
    columns = ("projection", "anchors", "slopes", "loadings")
    return parts | {name: old[f"_{name}"][:, : max(found, 1)] for name in columns}


def old_log_ratio(parts: dict[str, Any], rows: Tensor) -> Tensor:
    """A line at each anchor, blended by a Gaussian kernel of width 1: (n, d) to (n,)."""
    names = ("centre", "projection", "anchors", "slopes", "heights", "reach")
    centre, projection, anchors, slopes, heights, reach = (parts[k].to(rows.dtype) for k in names)
    features = matmul(rows - centre, projection)
    weights = (matmul(features, anchors.mT) - anchors.square().sum(1) / 2).softmax(1)
    lines = matmul(features, slopes.mT) + heights.mT
    return torch.linalg.vecdot(weights, lines).clamp(-reach, reach)

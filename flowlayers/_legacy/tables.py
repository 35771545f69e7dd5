"""Migrations of the pickled imputer and adapter."""

from typing import Any

import torch


def upgraded_imputer(stored: dict[str, Any]) -> dict[str, Any]:
    """The attributes of a `FlowImputer`, in the present format."""
    stored = {"passthrough": None, "scale": "linear"} | stored
    if "_state" not in stored:
        return stored
    state = dict(stored["_state"])
    if "fields" not in state:  # Format 1 did not record which columns held times.
        state["fields"] = [
            {"position": j, "levels": levels, "kind": "any"}
            for j, levels in enumerate(stored["categories_"])
        ]
    no_limits = torch.tensor([-1.0, 1, -1, 1])[:, None].repeat(1, len(state["fields"])) * torch.inf
    state.setdefault("fences", no_limits)
    state.setdefault("fills_empty_rows", True)

    imputer = dict(state["imputer"])
    imputer["coding"] = {"scales": {}} | imputer["coding"]
    if imputer.get("wide") is None:
        imputer["wide"] = torch.zeros(imputer["missing"].shape[1], dtype=torch.bool)
    return stored | {"_state": state | {"imputer": imputer}}


def upgraded_adapter(stored: dict[str, Any]) -> dict[str, Any]:
    """The attributes of a `FlowAdapter`. Before format 4 it had no fences."""
    if "_state" not in stored:
        return stored
    zeros = torch.zeros(1, 1, stored["n_features_in_"], dtype=torch.float64)
    return {"_fences": (zeros, zeros, zeros + torch.inf)} | stored


def upgraded_corrector(stored: dict[str, Any]) -> dict[str, Any]:
    """Format 2 had no `keep_shares`, and format 3 no `passthrough`."""
    return {"keep_shares": True, "passthrough": None, "_passed": []} | stored

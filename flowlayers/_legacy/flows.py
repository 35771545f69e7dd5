"""Migrations of a flow's state and options."""

from typing import Any

import torch


def upgraded_plan(plan: Any, version: int) -> dict[str, Any]:
    """What a flow's method and scheme remember, in the present format."""
    if version == 1:
        plan = {"plan": plan, "memory": None}
    if version <= 2:
        plan = {"own": _by_method(plan), "memory": plan["memory"]}
    return plan


def _by_method(plan: dict[str, Any]) -> dict[str, Any]:
    """Formats 1 and 2 kept the parts of all methods side by side."""
    if plan.get("swing") is not None:
        return {"density": plan["swing"]}
    if plan.get("match") is not None:
        match = dict(plan["match"])
        match["columns"] = torch.nn.functional.pad(match.pop("notes"), (0, 2))
        if match["phase"] != "rest":  # All classes shared its units, so a check measures again.
            match["phase"] = "check"
        return {"sample": match}
    if plan["plan"]:
        return {"plain": {"start": plan["plan"]["start"], "end": plan["plan"]["end"]}}
    return {}

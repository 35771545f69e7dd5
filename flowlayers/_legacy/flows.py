"""Migrations of a flow's state and options."""

from typing import Any

import torch

from flowlayers._base.ranks import Ranks

# Format 3 packed these into the columns of one tensor. Format 2 had the first six.
_PLAN_COLUMNS = (
    "target_potential",
    "self_potential",
    "log_weights",
    "active",
    "spacing",
    "discrepancy",
    "start",
    "end",
)


def upgraded_plan(plan: Any, version: int) -> dict[str, Any]:
    """What a flow's method and scheme remember, in the present format."""
    if version == 1:
        plan = {"plan": plan, "memory": None}
    if version <= 2:
        plan = {"own": _by_method(plan), "memory": plan["memory"]}
    if "own" in plan:
        method = dict(plan["own"])
        if "sample" in method:
            method["sample"] = _with_named_fields(method["sample"])
        plan = {"method": method, "memory": plan["memory"], "stand_ins": None}
    return plan


def upgraded_options(stored: dict[str, Any], named_schemes: dict[str, Any]) -> dict[str, Any]:
    """The fields of `Options`. A flow of format 1 or 2 stays with the method that it had."""
    stored = {"in_layer": False} | stored
    if "shared" not in stored:
        return stored
    scheme = stored.get("scheme") or ("proximal" if stored["proximal"] else "euler")
    if isinstance(scheme, str):
        scheme = named_schemes[scheme]()
    bandwidth = getattr(stored["estimator"], "bandwidth", "auto")
    is_auto = isinstance(bandwidth, str) and bandwidth == "auto"
    ranks = stored["shared"]
    return stored | {
        "scheme": scheme,
        "plain": not (is_auto and isinstance(scheme, named_schemes["proximal"])),
        "onto_rows": stored.get("onto_rows", False),
        "deadline": stored.get("hurries", False),
        "ranks": ranks if isinstance(ranks, Ranks) else Ranks(ranks),
    }


def upgraded_layer(stored: dict[str, Any]) -> dict[str, Any]:
    """The attributes of a `FlowLayer`."""
    if "target" not in stored["_parameters"] | stored["_modules"]:
        stored = {"target": None} | stored
    return {"onto_rows": False} | stored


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


def _with_named_fields(matching: dict[str, Any]) -> dict[str, Any]:
    names = {"columns": "plan", "sparse": "may_copy", "gap": "discrepancy"}
    fields = {names.get(name, name): value for name, value in matching.items()}
    if fields["plan"] is not None:
        plan = dict(zip(_PLAN_COLUMNS, fields["plan"].unbind(-1), strict=True))
        fields["plan"] = plan | {"active": plan["active"] > 0.5}
    return fields

"""Loading sharded checkpoints of formats 1 to 3 into today's modules.

`torch.distributed.checkpoint.load` reads only the keys that the new model's state dict has, and
gives a module no way to see what is stored. So torch's default planner is extended, in this one
case: where a fitted module's entries are missing and those of an older format stand in their place,
it reads those. The module migrates them when the state dict is loaded.
"""

from functools import wraps
from typing import Any

import torch

_EXTRA = "_extra_state."
_MARK = _EXTRA + "parts"  # Every fitted module's state dict has this entry.


def extend_planner() -> None:
    """Extend `DefaultLoadPlanner`, if this build of torch has one."""
    if not torch.distributed.is_available():
        return
    from torch.distributed.checkpoint import DefaultLoadPlanner

    original = DefaultLoadPlanner.set_up_planner

    @wraps(original)
    def set_up_planner(planner: Any, *args: Any, **kwargs: Any) -> None:
        original(planner, *args, **kwargs)
        if planner.flatten_state_dict and planner.metadata is not None:
            _ask_for_old_entries(planner)

    DefaultLoadPlanner.set_up_planner = set_up_planner  # type: ignore[method-assign, assignment]


def _ask_for_old_entries(planner: Any) -> None:
    stored, wanted = planner.metadata.state_dict_metadata, planner.state_dict
    for mark in [key for key in wanted if key.endswith(_MARK) and key not in stored]:
        prefix = mark.removesuffix(_MARK)
        versions = (f"{prefix}format_version", f"{prefix}{_EXTRA}format_version")
        if versions[1] not in wanted or not any(key in stored for key in versions):
            continue

        path = planner.mappings[mark][:-1]
        extra = _at(planner.original_state_dict, path)
        for key in [key for key in wanted if key.startswith(prefix + _EXTRA)]:
            del wanted[key]
        extra.clear()

        # All that was the module's own goes into its extra state, the one dict that can grow.
        for key, description in stored.items():
            name = key.removeprefix(prefix)
            is_own = name.startswith(_EXTRA) or "." not in name
            if key.startswith(prefix) and is_own and key not in wanted:
                *parents, last = name.removeprefix(_EXTRA).split(".")
                wanted[key] = _at(extra, parents)[last] = _room_for(description)
                planner.mappings[key] = (*path, *parents, last)


def _at(tree: Any, path: Any) -> Any:
    for name in path:
        tree = tree.setdefault(name, {}) if isinstance(tree, dict) else tree[name]
    return tree


def _room_for(description: Any) -> torch.Tensor | None:
    """A tensor to read into, or None for an entry that was pickled."""
    if not hasattr(description, "size"):
        return None
    return torch.empty(description.size, dtype=description.properties.dtype, device="cpu")

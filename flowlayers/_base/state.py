"""The format version that all stored state carries."""

from collections.abc import Mapping
from typing import Any

from torch import nn

FORMAT_VERSION = 4


def check_version(state: Mapping[str, Any], owner: str) -> None:
    """Refuse `state` unless its "format_version" entry is one that this release can read."""
    version = state.get("format_version") if isinstance(state, Mapping) else None
    if not isinstance(version, int):
        raise ValueError(
            f"The stored state of {owner} has no format version, so flowlayers did not write it. "
            "Check that you are loading the right file."
        )
    if version > FORMAT_VERSION:
        raise ValueError(
            f"The stored state of {owner} has format version {version}, but this release of "
            f"flowlayers reads up to version {FORMAT_VERSION}. Upgrade flowlayers to load this "
            "newer state."
        )


class VersionedModule(nn.Module):
    """A module whose pickles carry the format version, and that gives each warning once."""

    def __init__(self) -> None:
        super().__init__()
        self._warned: set[str] = set()

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"format_version": FORMAT_VERSION, "_warned": set()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_version(state, type(self).__name__)
        super().__setstate__({k: v for k, v in state.items() if k != "format_version"})
        self._warned = set()


def sealed(value: Any) -> tuple[Any]:
    """`value`, in a form whose keys and shapes may differ between saving and loading.

    `torch.distributed.checkpoint` loads into the keys and tensors that a new model already has.
    It takes a tuple as one entry, whatever that holds.
    """
    return (value,)


def unsealed(stored: Any) -> Any:
    """The inverse of `sealed`. Format version 1 stored such values bare, and they pass through."""
    return stored[0] if isinstance(stored, tuple | list) else stored


def is_placeholder(extra_state: Any) -> bool:
    """Whether this is what torch's `set_model_state_dict` passes for an entry that it skips."""
    return type(extra_state).__name__ == "_EXTRA_STATE"

"""The loss's memory of recent target rows."""

from typing import Any

from torch import nn

from flowlayers._base.queue import latest, restored, stored
from flowlayers._base.samples import Samples
from flowlayers._base.state import FORMAT_VERSION, check_version, sealed, unsealed


class Queue(nn.Module):
    """Recent target rows. They are extra state, because DDP would overwrite a buffer."""

    def __init__(self, size: int) -> None:
        super().__init__()
        self.size = size
        self.rows: Samples | None = None

    def with_batch(self, batch: Samples) -> Samples:
        """What `rows` should become, once the batch has passed its checks."""
        return latest(self.rows, batch, self.size, dim=batch.points.ndim - 2)

    def get_extra_state(self) -> dict[str, Any]:
        return {"format_version": FORMAT_VERSION, "rows": sealed(stored(self.rows))}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        check_version(state, "FlowLoss")
        self.rows = restored(unsealed(state["rows"]))

    def extra_repr(self) -> str:
        return f"size={self.size}"

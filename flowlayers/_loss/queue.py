"""The loss's memory of recent target rows."""

import copy
from typing import Any

from torch import Tensor, nn

from flowlayers._base.devices import capturing, readable
from flowlayers._base.queue import latest, padded, restored, stored
from flowlayers._base.samples import Samples
from flowlayers._base.state import FORMAT_VERSION, check_version, sealed, unsealed


class Queue(nn.Module):
    """Recent target rows. They are extra state, because DDP would overwrite a buffer.

    They are the user's data, so state dicts and pickles hold them only if they are to be `saved`.
    """

    saved = False
    _padded: Samples | None = None

    def __init__(self, size: int, saved: bool) -> None:
        super().__init__()
        self.size = size
        self.saved = saved
        self.rows: Samples | None = None

    def with_batch(self, batch: Samples) -> Samples:
        """What `rows` should become, once the batch has passed its checks."""
        rows = self._graphed() if capturing() else self.rows
        return latest(rows, batch, self.size, dim=batch.points.ndim - 2)

    def keep(self, rows: Samples, value: Tensor) -> None:
        """Take what `with_batch` gave, unless the loss's `value` shows that the batch was bad."""
        if not capturing():
            return self._hold(rows) if readable(value) else None
        self.rows = self._graphed()
        for name, old in vars(self.rows).items():  # A replay finds the memory, and runs no Python.
            if old is not None:
                old.copy_(getattr(rows, name).where(value.isfinite(), old))

    def clear(self) -> None:
        """Forget every row."""
        self.rows = self._padded = None

    def _hold(self, rows: Samples) -> None:
        """A graph needs all its memory beforehand, so a GPU's queue is also kept padded."""
        self.rows = self._padded = rows
        dim = rows.points.ndim - 2
        if (missing := self.size - rows.points.shape[dim]) > 0:
            self._padded = None if rows.points.is_cpu else padded(rows, missing, dim)

    def _graphed(self) -> Samples:
        if self._padded is None:
            raise RuntimeError(
                "A CUDA graph needs the queue's memory beforehand. Call the loss once in training "
                "mode before you capture it."
            )
        return self._padded

    def get_extra_state(self) -> dict[str, Any]:
        rows = stored(self.rows) if self.saved else None
        return {"format_version": FORMAT_VERSION, "rows": sealed(rows)}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        check_version(state, "FlowLoss")
        self.rows, self._padded = restored(unsealed(state["rows"])), None

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"rows": self.rows if self.saved else None, "_padded": None}

    def __deepcopy__(self, memo: dict[int, Any]) -> "Queue":
        other = memo[id(self)] = Queue(self.size, self.saved).train(self.training)
        other.rows = copy.deepcopy(self.rows, memo)
        return other

    def extra_repr(self) -> str:
        return f"size={self.size}"

"""The processes that work together. All of them must call each exchange of their `Ranks`."""

import hashlib
import pickle
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.utils._pytree import tree_map_only

from flowlayers._base.devices import capturing

_REPORT_BYTES = 2048  # Every report has this size, so that one collective carries them all.
_LOST = "lost"  # what a pickle holds in place of a process group
_alone = ContextVar("alone", default=False)


@dataclass(frozen=True)
class Ranks:
    """This process alone, all ranks, or one group of them. Copies share the group."""

    gather: bool = False
    group: Any = None
    device: torch.device | None = None  # of the rows; NCCL sends everything from there
    guarding: bool = False
    # All ranks' last reports, by this rank's own. A CUDA graph's capture cannot ask for new ones.
    last_reports: dict[str, list[Any]] = field(default_factory=dict, compare=False, repr=False)

    @staticmethod
    def of(gather: bool, process_group: Any = None) -> "Ranks":
        """What the public arguments of these names stand for."""
        if not gather or _alone.get():
            return ALONE
        if not (process_group is None or isinstance(process_group, dist.ProcessGroup)):
            raise TypeError(
                "process_group must be a group from torch.distributed.new_group that this rank "
                f"belongs to, or None for all ranks; got {process_group!r}."
            )
        return Ranks(True, process_group)

    @property
    def size(self) -> int:
        """1 outside a distributed run."""
        if not (self.gather and dist.is_available() and dist.is_initialized()):
            return 1
        if self.group is _LOST:
            raise RuntimeError(
                "This object had a process_group, which no pickle can hold. Build it anew in each "
                "process with its group, and load its state_dict."
            )
        return dist.get_world_size(self.group)

    @property
    def rank(self) -> int:
        """This one's place among them."""
        return dist.get_rank(self.group) if self.size > 1 else 0

    def shares(self, rows: int) -> list[slice]:
        """So many rows, cut into one run for each rank."""
        size = self.size
        return [slice(rows * rank // size, rows * (rank + 1) // size) for rank in range(size)]

    def share(self, rows: int) -> slice:
        """This rank's run among the `shares`."""
        return self.shares(rows)[self.rank]

    def guarded(
        self, device: torch.device, *, final_check: bool = True
    ) -> AbstractContextManager["Ranks"]:
        """Within it, an error on one rank is raised on all, instead of leaving the others waiting.

        Exchange through the `Ranks` that it gives, which first ask whether any has failed. That
        costs a collective and a host sync, and so does the `final_check`. A block that ends with a
        guarded exchange needs none.
        """
        if self.size == 1:
            return nullcontext(self)
        if capturing():
            return nullcontext(replace(self, device=device, guarding=False))
        return Ranks._guard(replace(self, device=device, guarding=True), final_check)

    def unguarded(self) -> "Ranks":
        """For exchanges that no rank can fail to reach alone, as when all hold the same rows."""
        return replace(self, guarding=False)

    def all_gather(self, part: Tensor, shares: list[slice], dim: int = 1) -> Tensor:
        """Join each rank's run of rows, without gradients. The runs may be unequal or empty."""
        if len(shares) == 1:
            return part
        sizes = [share.stop - share.start for share in shares]
        rows = self._sent(part.movedim(dim, 0))
        padded = rows.new_zeros(max(*sizes, 1), *rows.shape[1:])
        padded[: len(rows)] = rows
        parts = [torch.empty_like(padded) for _ in sizes]
        dist.all_gather(parts, padded, self.group)
        whole = torch.cat([p[:size] for p, size in zip(parts, sizes, strict=True)])
        return whole.movedim(0, dim).to(part.device)

    def all_reduce(self, *parts: Tensor) -> list[Tensor]:
        """Their sums over the ranks, in one exchange and without gradients."""
        if self.size == 1:
            return list(parts)
        flat = self._sent(torch.cat([part.flatten() for part in parts]))
        dist.all_reduce(flat, group=self.group)
        sums = flat.to(parts[0].device).split([part.numel() for part in parts])
        return [total.view(part.shape) for total, part in zip(sums, parts, strict=True)]

    def broadcast(self, tensor: Tensor) -> Tensor:
        """The first rank's `tensor`, as a new one: under spawn, ranks may share its memory."""
        if self.size == 1:
            return tensor
        sent = self._sent(tensor)
        dist.broadcast(sent, group=self.group, group_src=0)
        return sent.to(tensor.device)

    def broadcast_object(self, value: Any) -> Any:
        """The first rank's `value`, whose tensors may have any shapes. They arrive on the CPU."""
        if self.size == 1:
            return value
        data = pickle.dumps(tree_map_only(Tensor, lambda tensor: tensor.detach().cpu(), value))
        length = self.reports(len(data))[0]
        return _unpickled(self.unguarded().broadcast(_fixed_length(data, length)))

    def all_equal(self, *tensors: Tensor) -> bool:
        """Whether every rank gave the same `tensors`, bit for bit. Only a digest travels."""
        if self.size == 1:
            return True
        digest = hashlib.sha256()
        for tensor in tensors:
            digest.update(as_bytes(tensor).cpu().numpy().data)
        return len(set(self.reports(digest.digest()))) == 1

    def reports(self, value: Any = None) -> list[Any]:
        """Every rank's small Python `value`. If any is an exception, all raise the first."""
        if self.size == 1:
            return [value]
        if capturing():
            if repr(value) not in self.last_reports:
                raise RuntimeError(
                    "The ranks cannot exchange their sizes while a CUDA graph is captured. Make "
                    "one eager call with the same shapes on every rank just before the capture."
                )
            return self.last_reports[repr(value)]
        ours = _fixed_length(pickle.dumps(value), _REPORT_BYTES)[None]
        received = self.unguarded().all_gather(ours, self.shares(self.size), 0)
        reports = [_unpickled(row) for row in received]
        for report in reports:
            if isinstance(report, Exception):
                report.told_to_all_ranks = True  # type: ignore[attr-defined]
                raise report
        if value is not None:
            self.last_reports.clear()
            self.last_reports[repr(value)] = reports
        return reports

    def __deepcopy__(self, memo: dict) -> "Ranks":
        return self

    def __reduce__(self) -> tuple:
        return (Ranks, (self.gather,)) if self.group is None else (without_group, ())

    @contextmanager
    def _guard(self, final_check: bool) -> Iterator["Ranks"]:
        try:
            yield self
            if final_check:
                self.reports()
        except Exception as error:
            if not hasattr(error, "told_to_all_ranks"):
                self.reports(_portable(error))
            raise

    def _sent(self, tensor: Tensor) -> Tensor:
        """A contiguous copy that the group can carry: NCCL takes nothing from the CPU."""
        if self.guarding:
            self.reports()
        device = carrier(dist.get_backend_config(self.group), tensor.device, self.device)
        return tensor.detach().to(device, copy=True).contiguous()


ALONE = Ranks()


@contextmanager
def alone() -> Iterator[None]:
    """Within it, a `fit` uses this process's rows only. For one that is given all ranks' rows."""
    token = _alone.set(True)
    try:
        yield
    finally:
        _alone.reset(token)


def without_group(*_: Any) -> Ranks:
    """What a pickle gives back for ranks that had a process group."""
    return Ranks(True, _LOST)


def as_bytes(tensor: Tensor) -> Tensor:
    """Its entries in order, as one row of bytes."""
    flat = tensor.new_empty(tensor.numel())
    flat.view(tensor.shape).copy_(tensor.detach())
    return flat.view(torch.uint8)


def carrier(backends: str, device: torch.device, rows: torch.device | None = None) -> torch.device:
    """Where a tensor on `device` must go to travel by `backends`, such as "cuda:nccl"."""
    served = [entry.split(":")[0] for entry in backends.split(",")]
    return next((d for d in (device, rows) if d and d.type in served), torch.device(served[0]))


def _fixed_length(data: bytes, length: int) -> Tensor:
    return torch.frombuffer(bytearray(data[:length].ljust(length)), dtype=torch.uint8)


def _unpickled(data: Tensor) -> Any:
    return pickle.loads(data.numpy().tobytes())


def _portable(error: Exception) -> Exception:
    """A copy that names this rank and fits in a report, of the same class if that pickles."""
    text = str(error).encode()[: _REPORT_BYTES // 2].decode(errors="ignore")
    message = f"On rank {dist.get_rank()}: {text}"
    try:
        return pickle.loads(pickle.dumps(type(error)(message)))
    except Exception:
        return RuntimeError(message)

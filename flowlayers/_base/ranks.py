"""Exchanging samples between ranks. Every function here must be called by all ranks of its group.

Only tensors travel, on a device that the group's back end serves, unless there is an error to tell.
"""

import pickle
from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise
from typing import Any, NamedTuple, TypeAlias, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from flowlayers._base.deferred import settle
from flowlayers._base.devices import working_dtype
from flowlayers._base.samples import Samples

Result = TypeVar("Result")
_REPORT = 32  # integers in a rank's report, which has one size so that it needs one exchange


class Team:
    """A process group that a module can hold: copies share it, and pickles leave it behind."""

    def __init__(self, group: Any) -> None:
        self.group = group

    def __deepcopy__(self, memo: dict) -> "Team":
        return self

    def __reduce__(self) -> tuple:
        return Team, (None,)


# Who works together: this process alone (False), all ranks (True), or one group of them.
Ranks: TypeAlias = bool | Team


def ranks_of(gather: bool, process_group: Any = None) -> Ranks:
    """The ranks that the public arguments `gather` and `process_group` stand for."""
    if process_group is None or not gather:
        return bool(gather)
    if not isinstance(process_group, dist.ProcessGroup):
        raise TypeError(
            "process_group must be a group from torch.distributed.new_group that this rank "
            f"belongs to, or None for all ranks; got {process_group!r}."
        )
    return Team(process_group)


def world_size(ranks: Ranks = True) -> int:
    """How many ranks work together: 1 outside a distributed run."""
    if ranks and dist.is_available() and dist.is_initialized():
        return dist.get_world_size(_group(ranks))
    return 1


def rank_in(ranks: Ranks = True) -> int:
    """This rank's place among `ranks`."""
    return dist.get_rank(_group(ranks)) if world_size(ranks) > 1 else 0


def even_shares(rows: int, ranks: Ranks = True) -> list[slice]:
    """`rows` rows cut into one run for each rank."""
    size = world_size(ranks)
    return [slice(rows * rank // size, rows * (rank + 1) // size) for rank in range(size)]


def own(shares: list[slice], ranks: Ranks = True) -> slice:
    """This rank's run among `shares`."""
    return shares[rank_in(ranks)] if len(shares) > 1 else shares[0]


def gather_rows(part: Tensor, shares: list[slice], dim: int = 1, ranks: Ranks = True) -> Tensor:
    """Join each rank's run of rows, without gradients. The runs may be unequal or empty."""
    if len(shares) == 1:
        return part
    sizes = [share.stop - share.start for share in shares]
    rows = _to_send(part.movedim(dim, 0), ranks)
    padded = rows.new_zeros(max(*sizes, 1), *rows.shape[1:])
    padded[: len(rows)] = rows
    parts = [torch.empty_like(padded) for _ in sizes]
    dist.all_gather(parts, padded, _group(ranks))
    whole = torch.cat([p[:size] for p, size in zip(parts, sizes, strict=True)])
    return whole.movedim(0, dim).to(part.device)


def broadcast(tensor: Tensor, ranks: Ranks = True) -> Tensor:
    """The first rank's `tensor`, as a new one: under spawn, ranks may share the old's memory."""
    group, sent = _group(ranks), _to_send(tensor, ranks)
    if world_size(ranks) > 1:
        dist.broadcast(sent, 0 if group is None else dist.get_global_rank(group, 0), group)
    return sent.to(tensor.device)


def mean_over_ranks(tensor: Tensor, ranks: Ranks = True) -> Tensor:
    """Without gradients."""
    total = _to_send(tensor, ranks)
    if world_size(ranks) > 1:
        dist.all_reduce(total, group=_group(ranks))
    return total.to(tensor.device) / world_size(ranks)


def together(
    work: Callable[[], Result],
    summary: Callable[[Result], Sequence[int] | None] = lambda _: None,
    ranks: Ranks = True,
) -> tuple[Result, list[list[int]]]:
    """This rank's `work()`, and every rank's `summary` of its own: up to 31 integers.

    Any error on one rank is raised on all, instead of leaving the others waiting. So `work` must
    exchange nothing itself. The checks that it puts off are judged here.
    """
    if world_size(ranks) == 1:
        result = work()
        return result, [list(summary(result) or ())]
    failure = None
    try:
        result = work()
        settle()
        numbers = list(summary(result) or ())
        if len(numbers) >= _REPORT:
            raise ValueError(f"A row has too many dimensions to send: {numbers}. Flatten it.")
        report = [len(numbers), *numbers]
    except Exception as error:
        failure, report = error, [-1]
    ours = torch.tensor([report + [0] * (_REPORT - len(report))], device="cpu")
    reports = gather_rows(ours, even_shares(world_size(ranks), ranks), 0, ranks).tolist()
    if any(report[0] < 0 for report in reports):
        raise _first_error(failure, ranks) from failure
    return result, [report[1 : 1 + report[0]] for report in reports]


def gather_samples(
    name: str,
    produce: Callable[[], Samples | None],
    device: torch.device,
    *,
    images: bool = False,
    ranks: Ranks = True,
) -> tuple[Samples | None, list[slice]]:
    """The rows that all ranks `produce`, without gradients, and where each rank's rows stand.

    A rank with nothing gives None or zero rows; if all do, the result is None. With `images`, the
    first dimension counts rows whatever follows it.
    """
    sample, reports = together(produce, lambda sample: _report(sample, images), ranks)
    ends = [0, *accumulate(report[0] if report else 0 for report in reports)]
    shares = [slice(start, stop) for start, stop in pairwise(ends)]
    layouts = [_Layout._make([*report[1:6], tuple(report[6:])]) for report in reports if report]
    if not layouts:
        return None, shares
    _require_agreement(name, layouts)

    dim, _, _, classes, conditions, shape = layouts[0]
    dtype = torch.float64 if any(layout.double for layout in layouts) else torch.float32
    lead = (*shape[:dim], own(shares, ranks).stop - own(shares, ranks).start)

    def joined(key: str, tail: tuple[int, ...], dtype: torch.dtype = dtype) -> Tensor:
        part = getattr(sample, key, None)
        if part is None or lead[-1] == 0:
            part = torch.ones(*lead, *tail)
        return gather_rows(part.detach().to(device, dtype).expand(*lead, *tail), shares, dim, ranks)

    parts = {"points": joined("points", shape[dim:])}
    if any(layout.weighted for layout in layouts):
        parts["weights"] = joined("weights", ())
    if classes >= 0:
        parts["labels"] = (
            joined("labels", (classes,)) if classes else joined("labels", (), torch.long)
        )
    if conditions:
        parts["context"] = joined("context", (conditions,))
    return Samples.unchecked(**parts), shares


def carrier(backends: str, device: torch.device) -> torch.device:
    """Where a tensor on `device` must go to travel by `backends`, such as "cuda:nccl"."""
    served = [entry.split(":")[0] for entry in backends.split(",")]
    return device if device.type in served else torch.device(served[0])


def _to_send(tensor: Tensor, ranks: Ranks) -> Tensor:
    """A contiguous copy that the group can carry: NCCL takes nothing from the processor."""
    device = tensor.device
    if world_size(ranks) > 1:
        device = carrier(dist.get_backend_config(_group(ranks)), device)
    return tensor.detach().to(device, copy=True).contiguous()


def _group(ranks: Ranks) -> Any:
    if isinstance(ranks, bool):
        return None
    if ranks.group is None:
        raise RuntimeError(
            "This object had a process_group, which no pickle can hold. Build it anew in each "
            "process with its group, and load its state_dict."
        )
    return ranks.group


def _first_error(failure: Exception | None, ranks: Ranks) -> Exception:
    """The error of the first rank that has one, of its own class where that can travel."""
    ours = None
    if failure is not None:
        ours = (next(kind for kind in type(failure).__mro__ if _travels(kind)), str(failure))
    errors: list[Any] = [None] * world_size(ranks)
    with torch.inference_mode(False):
        dist.all_gather_object(errors, ours, _group(ranks))
    rank, (kind, message) = next(item for item in enumerate(errors) if item[1] is not None)
    if (group := _group(ranks)) is not None:
        rank = dist.get_global_rank(group, rank)
    return kind(f"On rank {rank}: {message}")


def _travels(kind: type) -> bool:
    try:
        return isinstance(pickle.loads(pickle.dumps(kind))("A message."), Exception)
    except Exception:
        return False


class _Layout(NamedTuple):
    dim: int  # along which the rows run
    double: int
    weighted: int
    classes: int  # −1 without labels, 0 for integers
    conditions: int  # the width of the context
    shape: tuple[int, ...]  # of the points, without the rows


def _report(sample: Samples | None, images: bool) -> list[int] | None:
    """The number of rows, and then a `_Layout` written out."""
    if sample is None or sample.points.numel() == 0:
        return None
    points, labels = sample.points, sample.labels
    if points.ndim == 0:
        raise ValueError("A sample must have shape (n, d); got a scalar.")
    dim = int(points.ndim == 3 and not images)
    shape = list(points.shape)
    return [
        shape.pop(dim),
        dim,
        working_dtype(points) == torch.float64,
        sample.weights is not None,
        -1 if labels is None else labels.shape[-1] * labels.is_floating_point(),
        0 if sample.context is None else sample.context.shape[-1],
        *shape,
    ]


def _require_agreement(name: str, layouts: list[_Layout]) -> None:
    kinds = {
        (layout.shape, {-1: None, 0: ()}.get(layout.classes, (layout.classes,)), layout.conditions)
        for layout in layouts
    }
    if len(kinds) > 1:
        raise ValueError(
            f"The ranks disagree on the width, the labels or the context of {name}: (shape of a "
            f"row, shape of a label, width of the context) is {sorted(kinds, key=str)}. Only the "
            "number of rows may differ between ranks."
        )

"""A sample or a DataLoader, read once into blocks that a fit can pass over many times."""

import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from functools import partial
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from flowlayers._base.ranks import Ranks
from flowlayers._base.samples import Samples, as_samples, require_valid, row_dtype

_BLOCK = 2**19  # entries. Outliers and near-duplicates are looked for within a block.
_MEMORY = 2**24  # bytes of a stream that stay in memory


class Spool(ExitStack):
    """Keeps a stream's tensors: the first in memory, and the rest in a nameless temporary file."""

    def __init__(self) -> None:
        super().__init__()
        self._bytes = 0
        self._file: Any = None

    def keep(self, tensor: Tensor) -> Callable[[], Tensor]:
        """A function that gives the tensor back, until the spool is closed."""
        self._bytes += tensor.nbytes
        if self._bytes <= _MEMORY:
            return in_memory(tensor)
        if self._file is None:
            self._file = self.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        array = tensor.contiguous().cpu().numpy()
        start = self._file.seek(0, 2)
        self._file.write(array)
        return partial(self._read, start, array.shape, array.dtype, tensor.device)

    def _read(self, start: int, shape: tuple, dtype: np.dtype, device: torch.device) -> Tensor:
        array = np.empty(shape, dtype)
        self._file.seek(start)
        self._file.readinto(array)
        return torch.from_numpy(array).to(device)


class Block(NamedTuple):
    """Checked rows of one sample, without padding."""

    points: Callable[[], Tensor]  # gives (n, d)
    weights: Tensor  # (n,), as given, so that they compare between blocks and ranks
    labels: Tensor | None  # (n,) integers or (n, classes) probabilities
    groups: Tensor | None  # (n,)

    def of_class(self, label: int | None) -> "Block":
        """The rows that have some weight in a class, with that weight."""
        if self.labels is None:
            return self
        weights = self.weights * class_proportions(self.labels, label)
        rows = weights.nonzero()[:, 0]
        groups = None if self.groups is None else self.groups[rows]
        return Block(lambda: self.points()[rows], weights[rows], None, groups)

    def classes(self) -> list[int]:
        """The labels that occur."""
        if self.labels is None:
            return []
        if self.labels.is_floating_point():
            return self.labels.sum(0).nonzero()[:, 0].tolist()
        return self.labels.unique().tolist()


def class_proportions(labels: Tensor, label: Any) -> Tensor:
    """How much of each row is in one class, (n,), for integer labels or class probabilities."""
    if not labels.is_floating_point():
        return labels == label
    wanted = torch.arange(labels.shape[1], device=labels.device) == label
    return (labels * wanted).sum(1) / labels.sum(1)


def in_memory(tensor: Tensor) -> Callable[[], Tensor]:
    """A function that gives the tensor back."""
    return lambda: tensor


def is_stream(source: Any) -> bool:
    """Whether it gives batches, as a DataLoader does, and is not one sample or an array."""
    return isinstance(source, Iterable) and not hasattr(source, "__array__")


def blocks_of(name: str, source: Any, spool: Spool, device: torch.device | None) -> list[Block]:
    """A tensor or `Samples` as one block, or the batches of a stream joined into large blocks.

    They move to `device`, unless that is None. The result is empty if no row has any weight.
    """
    if is_stream(source):
        samples: Iterable[Samples] = _joined_batches(name, source)
        keep = spool.keep
    else:
        samples = [_as_batch(name, source)]
        keep = in_memory

    blocks = []
    for sample in samples:
        if not len(sample.points) or (sample.weights is not None and not sample.weights.any()):
            continue
        require_valid(**{name: sample})
        if device is not None:
            sample = sample.to(device)
        weights = sample.weights
        if weights is None:
            weights = torch.ones(len(sample.points), device=sample.points.device)
        else:
            rows = weights.nonzero()[:, 0]
            sample = sample.map(partial(torch.index_select, dim=0, index=rows))
            weights = weights[rows]
        points = sample.points.to(row_dtype(sample.points))
        blocks.append(Block(keep(points), weights, sample.labels, sample.groups))
    return blocks


def without_copies(blocks: list[Block], ranks: Ranks) -> list[Block]:
    """A sample that every rank holds in full counts once, on the first rank."""
    if ranks.size == 1:
        return blocks
    sums = [block.points().sum(1) * block.weights for block in blocks]
    return [] if ranks.all_equal(*sums) and ranks.rank > 0 else blocks


def layout_of(
    sides: list[list[Block]], ranks: Ranks, device: torch.device | None
) -> tuple[Tensor, list[Any]]:
    """An empty tensor (0, d) on the rows' device, and the labels on any rank; [None] for none."""
    blocks = [*sides[0], *sides[1]]
    devices = {block.weights.device for block in blocks}
    if len(devices) > 1:
        raise ValueError(f"The rows are on several devices, {devices}. Move them to one.")
    for name, side in zip(("particles", "target"), sides, strict=True):
        if not any(_on_any_rank({len(side)}, ranks)):
            raise ValueError(f"{name} is empty. Pass at least one row with a positive weight.")
    widths = _on_any_rank({block.points().shape[1] for block in blocks}, ranks)
    if len(widths) > 1:
        raise ValueError(f"particles and target must have one width; got the widths {widths}.")
    if len(_on_any_rank({block.labels is None for block in blocks}, ranks)) > 1:
        raise ValueError(
            "Some rows have labels, and others have none. Pass fl.Samples(..., labels=...) for "
            "both samples, or drop the labels."
        )
    labels = _on_any_rank({label for block in blocks for label in block.classes()}, ranks)
    like = torch.empty(0, *widths, dtype=torch.float32, device=next(iter(devices), device))
    return like, labels or [None]


def _on_any_rank(numbers: set, ranks: Ranks) -> list[int]:
    """The union of all ranks' integers, sorted."""
    if ranks.size == 1:
        return sorted(numbers)
    ends = accumulate((count for (count,) in ranks.reports([len(numbers)])), initial=0)
    ours = torch.tensor(list(numbers), dtype=torch.long, device="cpu")
    return ranks.all_gather(ours, [slice(*run) for run in pairwise(ends)], 0).unique().tolist()


def _as_batch(name: str, batch: Any) -> Samples:
    if isinstance(batch, list | tuple):
        if len(batch) != 1:
            raise ValueError(
                f"A batch of {name} has {len(batch)} parts, and it is unclear what each is. Pass "
                "(x for x, y in loader), or (fl.Samples(x, labels=y) for x, y in loader)."
            )
        batch = batch[0]
    sample = as_samples(name, batch)
    if sample.points.ndim != 2 or not sample.points.shape[1]:
        raise ValueError(
            f"{name} must have shape (n, d), or give batches of that shape; got "
            f"{tuple(sample.points.shape)}. For points on a line use unsqueeze(-1), for images "
            "flatten(1), and for a batch of problems fit one field each."
        )
    return sample.map(Tensor.detach)


def _joined_batches(name: str, batches: Iterable) -> Iterator[Samples]:
    """Runs of at least `_BLOCK` entries. The last is no shorter, unless it is the only one."""
    full: list[Samples] = []
    filling: list[Samples] = []
    entries = 0
    for batch in batches:
        # A stream may write its next batch into the same memory.
        filling.append(_as_batch(name, batch).map(torch.clone))
        entries += filling[-1].points.numel()
        if entries >= _BLOCK:
            if full:
                yield _joined(name, full)
            full = filling
            filling = []
            entries = 0
    if full or filling:
        yield _joined(name, full + filling)


def _joined(name: str, batches: list[Samples]) -> Samples:
    parts = {}
    for key in ("points", "weights", "labels", "groups"):
        tensors: list[Any] = [getattr(batch, key) for batch in batches]
        if len({None if part is None else part.shape[1:] for part in tensors}) > 1:
            raise ValueError(
                f"The batches of {name} disagree on their {key}: some lack them, or the widths "
                "differ. Only the number of rows may differ between batches."
            )
        if tensors[0] is not None:
            parts[key] = torch.cat(tensors)
    return Samples.unchecked(**parts)

"""Many batches, mapped into one space."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, overload

import torch
from torch import Tensor

from flowlayers._base.devices import exact
from flowlayers._base.gathering import pooled
from flowlayers._base.progress import steps_of
from flowlayers._base.queue import concatenated
from flowlayers._base.ranks import Ranks
from flowlayers._base.samples import Cloud, Samples, as_samples, check_pair
from flowlayers._map.fitting import fitted_parts, identity_parts, present_rows
from flowlayers._map.module import FlowMap, require_batch
from flowlayers._stats.scales import standardised

Batch = Tensor | Samples
_UNMATCHED = 0.1  # A batch that has less in common with those before it waits for the others.


@overload
def integrate(
    batches: Sequence[Batch], reference: int | None = None, **options: Any
) -> list[FlowMap]: ...
@overload
def integrate(
    batches: Mapping[Any, Batch], reference: Any = None, **options: Any
) -> dict[Any, FlowMap]: ...


@torch.compiler.disable
@torch.no_grad()
def integrate(
    batches: Sequence[Batch] | Mapping[Any, Batch],
    reference: Hashable | None = None,
    *,
    keep_shares: bool = True,
    gather: bool = True,
    process_group: Any = None,
    progress: bool = False,
) -> list[FlowMap] | dict[Any, FlowMap]:
    """One `FlowMap` for each batch, into a common space. No batch needs to hold every cluster.

    One batch stays as it is. Each other in turn is mapped onto all that have been integrated so
    far, so a cluster that the first lacks is placed by the next batch that has it.

    Args:
        batches: a list or a dict of tensors (n, d) or `Samples`. A dict gives a dict.
        reference: the index or key of the batch that stays. By default it is a large one whose rows
            vary the most, which is likely to hold the most clusters.
        keep_shares: as for `FlowMap`.
        gather, process_group, progress: as for `FlowMap.fit`.

    Example:
        >>> rows = torch.randn(600, 2, generator=torch.Generator().manual_seed(0))
        >>> maps = integrate({"Monday": rows, "Tuesday": rows + 5}, reference="Monday")
        >>> maps["Tuesday"](torch.tensor([6.0, 3.0])).round(decimals=1)
        tensor([ 1., -2.])
    """
    named = dict(batches) if isinstance(batches, Mapping) else dict(enumerate(batches))
    if not named or not (
        reference is None or (not isinstance(reference, Tensor) and reference in named)
    ):
        raise ValueError(
            f"integrate needs at least one batch, and reference must be None or one of "
            f"{list(named)}. To map onto other rows, add them as a batch."
        )
    samples = {key: as_samples(f"batches[{key!r}]", batch) for key, batch in named.items()}
    device = next(iter(samples.values())).points.device
    with Ranks.of(gather, process_group).guarded(device) as ranks, exact(device):
        samples = {
            key: pooled(f"batches[{key!r}]", sample, ranks) for key, sample in samples.items()
        }
        clouds = {}
        for key, sample in samples.items():
            require_batch(f"batches[{key!r}]", sample)
            cloud = check_pair(sample, next(iter(samples.values())), f"batches[{key!r}]")[0]
            clouds[key] = present_rows(cloud)
        waiting = _most_varied_first(clouds)
        first = waiting[0] if reference is None else reference
        waiting.remove(first)

        maps = {key: FlowMap(keep_shares) for key in named}
        maps[first]._keep(identity_parts(clouds[first]), ranks, device)  # noqa: SLF001
        integrated = [clouds[first]]
        for _ in steps_of(range(len(waiting)), "integrate", progress):
            target = present_rows(_joined(integrated))
            for key in waiting:
                rows = clouds[key].points[0]
                parts = fitted_parts(clouds[key], target, keep_shares, None, False)
                maps[key]._keep(parts, ranks, device)  # noqa: SLF001
                if maps[key].matched(rows).mean() > _UNMATCHED:
                    break
            waiting.remove(key)
            integrated.append(clouds[key]._replace(points=maps[key](rows)[None]))
    return maps if isinstance(batches, Mapping) else list(maps.values())


def _most_varied_first(clouds: dict[Any, Cloud]) -> list[Any]:
    """By their variance in common units, times a root of their size."""
    standard = standardised(*clouds.values())[1]
    merits = [float(c.variance().sum()) * c.points.shape[1] ** 0.25 for c in standard]
    return sorted(clouds, key=dict(zip(clouds, merits, strict=True)).__getitem__, reverse=True)


def _joined(clouds: list[Cloud]) -> Cloud:
    """In which each batch weighs as much as it has rows."""
    samples = [c._replace(weights=c.masses() * c.points.shape[1]).samples() for c in clouds]
    whole = concatenated(samples, 1, "The batches disagree")
    cloud = Cloud(whole.points, whole.weights, whole.labels, whole.groups)
    return cloud.reweighed(torch.ones_like(cloud.masses()))

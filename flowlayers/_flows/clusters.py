"""The separate clusters of two samples, and which belongs to which."""

import torch
from torch import Tensor

from flowlayers._base.samples import Cloud
from flowlayers._flows.affine import affine_map
from flowlayers._ops.neighbours import nearest

_LINKS = 12  # from each row. With fewer, chance gaps cut a long, thin cloud into pieces.
_MOST = 64  # clusters; more are the values of discrete columns


def clusters_of(cloud: Cloud) -> Tensor:
    """Each row's cluster, one-hot (1, n, clusters): the parts that no near neighbours join."""
    present = cloud.masses()[0] > 0
    points = ((cloud.points - cloud.mean()) / cloud.units())[:, present]
    n = points.shape[1]
    roots = torch.arange(n, device=points.device)
    links = nearest(points, points, min(_LINKS, n), None, None).rows[0]
    while True:
        least = roots[links].amin(1).minimum(roots)
        least = least.scatter_reduce(
            0, links.flatten(), least.repeat_interleave(links.shape[1]), "amin"
        )
        if torch.equal(least, roots):
            break
        roots = least[least]
    found = roots.unique()
    members = roots[:, None] == found if len(found) <= _MOST else torch.ones_like(roots[:, None])
    result = points.new_zeros(len(present), members.shape[1])
    result[present] = members.to(result)
    return result[None]


def paired(source: Cloud, ours: Tensor, target: Cloud, theirs: Tensor) -> Tensor | None:
    """The target's clusters, `theirs`, in the order of `ours`; None unless they pair one to one.

    They are compared after an affine map for which every cluster weighs the same on both sides.
    """
    if ours.shape[-1] != theirs.shape[-1]:
        return None
    within = [
        members * side.masses()[..., None] for side, members in ((source, ours), (target, theirs))
    ]
    within = [weights / weights.sum(1, keepdim=True) for weights in within]
    first, second = (
        Cloud(source.points, within[0].mean(-1)),
        Cloud(target.points, within[1].mean(-1)),
    )
    mapped = affine_map(first, second)(source.points)
    gaps = (within[0].mT @ mapped)[0, :, None] - (within[1].mT @ target.points)[0]
    order = (gaps / second.units()).norm(dim=-1).argmin(1)
    return theirs[..., order] if len(order.unique()) == len(order) else None

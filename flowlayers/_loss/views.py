"""The loss among features. A map may give several views of a row, each a problem of its own."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from flowlayers._base.samples import Cloud, Samples
from flowlayers._features.space import Pullback, features_of, target_features
from flowlayers._loss.lengths import radius_of

_BLANK = 0.01  # of a view's largest radius
_FLATTEST = 0.5  # of a view's median radius: a place that hardly varies is not blown up


class Features(NamedTuple):
    """One rank's rows of both sides as they are compared, and the way back to its inputs."""

    generated: Samples
    target: Any  # Samples, or a density
    shapes: list[tuple[int, int]]  # (places, features) of each view; empty without views
    pullback: Pullback | None

    def pull(self, gradient: Tensor) -> Tensor:
        """A gradient at the generated features as one at the inputs."""
        if self.pullback is None:
            return gradient
        return self.pullback.pull(gradient.reshape(self.generated.points.shape))


def features_of_both(
    feature_map: nn.Module, generated: Samples, target: Any, *, allow_empty: bool
) -> Features:
    """Map both sides. One rank among several may have no rows, if `allow_empty`."""
    views = Views(feature_map)
    inputs = generated.points
    pullback = None
    if allow_empty and not inputs.numel():  # It needs the views' shapes for its share of the work.
        features_of(views, "generated", inputs.new_ones(1, *inputs.shape[1:]))
    else:
        pullback = Pullback(views, "generated", without_context(generated))
        generated = generated.with_points(pullback.features.points)
    if isinstance(target, Samples) and (target.points.numel() or not allow_empty):
        target = target.with_points(target_features(views, without_context(target), inputs).points)
    return Features(generated, target, views.shapes, pullback)


def without_context(side: Any) -> Any:
    """A sample without its context. A density stays itself."""
    if not isinstance(side, Samples):
        return side
    return Samples.unchecked(side.points, side.weights, side.labels, groups=side.groups)


class Views(nn.Module):
    """Lays a map's views side by side in one row, so that ranks and the queue need not know them.

    A view is (n, features), (n, places, features) or (n, channels, height, width). One tensor with
    a row of features for each row of its input is passed on as it is, and `shapes` stays empty.
    """

    def __init__(self, feature_map: nn.Module) -> None:
        super().__init__()
        self.feature_map = feature_map
        self.shapes: list[tuple[int, int]] = []  # (places, features) of each view

    def forward(self, points: Tensor) -> Any:
        found = self.feature_map(points)
        if isinstance(found, Tensor):
            batched = points.ndim == 3 and found.shape[:-1] == points.shape[:2]
            if batched or found.ndim < 3:
                return found
        views = list(found.values()) if isinstance(found, dict) else found
        views = views if isinstance(views, (list, tuple)) else [views]
        if not views or not all(_is_view(view, len(points)) for view in views):
            got = [tuple(v.shape) if isinstance(v, Tensor) else type(v).__name__ for v in views]
            raise ValueError(
                f"feature_map must return, for n = {len(points)} rows, a tensor or a list of "
                "tensors of shape (n, features), (n, places, features) or (n, channels, height, "
                f"width); got {got}. Flatten its output, or pick some of its outputs."
            )
        views = [view.flatten(2).mT if view.ndim == 4 else view for view in views]
        self.shapes = [(view[0].numel() // view.shape[-1], view.shape[-1]) for view in views]
        return torch.cat([view.flatten(1) for view in views], 1)


def by_width(shapes: list[tuple[int, int]]) -> list[list[int]]:
    """The views' numbers, in sets of one width."""
    widths = dict.fromkeys(width for _, width in shapes)
    return [[i for i, shape in enumerate(shapes) if shape[1] == width] for width in widths]


def places_of(cloud: Cloud, shapes: list[tuple[int, int]], chosen: list[int]) -> Cloud:
    """The places of the `chosen` views as a batch of problems. Later columns go with each."""
    sizes = [places * width for places, width in shapes]
    *views, rest = cloud.points[0].split([*sizes, cloud.points.shape[-1] - sum(sizes)], 1)
    points = torch.cat([views[i].unflatten(1, shapes[i]).transpose(0, 1) for i in chosen])
    if rest.numel():
        points = torch.cat([points, rest.expand(len(points), -1, -1)], -1)
    return cloud.map(lambda part: part.expand(len(points), *part.shape[1:]))._replace(points=points)


def units_of(generated: Cloud, target: Cloud, width: int, places: list[int]) -> Tensor:
    """Each problem's unit of length, (batch,): the target's radius, where it has one.

    If there are `places`, the batch is made of views with so many each.
    """
    radii = radius_of(target.points[..., :width], target.masses())[:, 0]
    if places:
        middles = [_median_of_varying(view).expand(len(view)) for view in radii.split(places)]
        radii = radii.maximum(_FLATTEST * torch.cat(middles))
    apart = (generated.points - target.points[:, :1])[..., :width]
    apart = generated.average(torch.linalg.vector_norm(apart, dim=-1, keepdim=True))[:, 0, 0]
    return torch.where(radii > 0, radii, torch.where(apart > 0, apart, 1))


def _median_of_varying(radii: Tensor) -> Tensor:
    """A place that is blank in the target has no scale of its own."""
    blank = (radii <= _BLANK * radii.max()).sum(0, keepdim=True)
    return radii.sort().values.gather(0, ((blank + len(radii)) // 2).clamp_max(len(radii) - 1))


def _is_view(view: Any, rows: int) -> bool:
    return (
        isinstance(view, Tensor) and 2 <= view.ndim <= 4 and len(view) == rows and view.numel() > 0
    )

"""A flow, kept as a map that carries new rows."""

import warnings
from typing import Any

import torch
from torch import Tensor

from flowlayers._base.deferred import checking
from flowlayers._base.devices import exact, result_dtype, widened, working_dtype
from flowlayers._base.notices import warn
from flowlayers._base.samples import Cloud, Samples, as_samples, check_problem, require_finite
from flowlayers._base.state import FORMAT_VERSION, VersionedModule, check_version
from flowlayers._base.subsets import subset
from flowlayers._flows.affine import Affine
from flowlayers._flows.coarse import coarse_map, gap_between, with_equal_classes
from flowlayers._flows.curves import Curves
from flowlayers._flows.flow import flow
from flowlayers._ops.neighbours import nearest
from flowlayers._ops.radial import bump_products, bump_sums

_CENTRES = 512  # bumps at most; a smooth remainder needs no more
_RIDGE = 0.5  # in rows. With less, the map copies how the flow shuffled neighbours.
_NEIGHBOURS = 5  # that say how a row should have moved
_SHORT = 6.0  # standard errors between the samples that are worth a warning
_SKEWED = 2.0  # the skewness of an exponential distribution
_PARTS = ("knots", "values", "start", "matrix", "end", "unit", "centres", "heights")


class FlowMap(VersionedModule):
    """A map from one sample's distribution onto another's: fit it once, then carry new rows.

        y = affine(curves(x)),    map(x) = y + Σ height · bump(|y − centre|)

    `curves` bends single columns where the samples call for it, and `affine` matches the means and
    covariances. The default `flow` then moves the source's rows the rest of the way, and at most
    512 smooth bumps are fitted to those moves. Far from the source they fade.

    The map is continuous, treats each row alone, and passes gradients to its input. It has buffers
    and no parameters. Its state dict loads into a new `FlowMap()`.

    Example:
        >>> target = torch.randn(500, 2, generator=torch.Generator().manual_seed(0))
        >>> transport = FlowMap().fit(3 * target + 10, target)
        >>> transport(torch.tensor([13.0, 4.0])).round(decimals=1)
        tensor([ 1., -2.])
    """

    knots: Tensor
    values: Tensor
    start: Tensor
    matrix: Tensor
    end: Tensor
    unit: Tensor
    centres: Tensor
    heights: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("format_version", torch.tensor(FORMAT_VERSION))
        for name in _PARTS:
            self.register_buffer(name, torch.empty(0))

    @torch.compiler.disable
    @torch.inference_mode(False)
    @torch.no_grad()
    def fit(
        self, source: Tensor | Samples, target: Tensor | Samples, *, progress: bool = False
    ) -> "FlowMap":
        """Learn the map, on the samples' device, and return the module itself.

        Args:
            source: (n, d), or `Samples`. Labels on both sides guide the flow; new rows need none.
            target: (m, d), or `Samples`. Its rows need not correspond to the source's.
            progress: show a progress bar.
        """
        ours, theirs = _checked(source, target)
        with exact(ours.points.device):
            ours, theirs = with_equal_classes(ours, theirs)
            curves, affine, near, _ = coarse_map(ours, theirs)
            _warn_if_skewed(ours, near, theirs)
            unit = theirs.units() * theirs.points.shape[-1] ** 0.5
            near, theirs = (_in_units(cloud, affine.end, unit) for cloud in (near, theirs))
            centres, heights = _bumps_for(near, _moves(near, theirs, progress))
            points = near.points + bump_sums(near.points[0], centres, heights)
            _warn_if_short(Cloud(points, near.weights), theirs)
        parts = *curves, *(part[0] for part in affine), unit[0], centres, heights
        for name, part in zip(_PARTS, parts, strict=True):
            setattr(self, name, part.to(unit).clone(memory_format=torch.contiguous_format))
        self.format_version = torch.tensor(FORMAT_VERSION, device=unit.device)
        return self

    def forward(self, rows: Tensor) -> Tensor:
        """Carry `rows`, (d,) or (..., d), and return them in their own shape and dtype."""
        self._check(rows)
        x = rows.reshape(-1, rows.shape[-1]).to(working_dtype(rows, self.end))
        knots, values, start, matrix, end, unit, centres, heights = (
            getattr(self, name).to(x.dtype) for name in _PARTS
        )
        with exact(x.device), checking():
            require_finite("rows", x)
            y = Affine(start[None], matrix[None], end[None])(Curves(knots, values)(x)[None])[0]
            y = y + unit * bump_sums((y - end) / unit, centres, heights)
        return y.reshape(rows.shape).to(result_dtype(rows))

    def extra_repr(self) -> str:
        return f"width={self.end.shape[-1]}" if self.end.numel() else "not fitted"

    def _check(self, rows: Any) -> None:
        if not self.end.numel():
            raise RuntimeError(
                "This FlowMap is not fitted. Call fit(source, target), or load a state dict."
            )
        if not isinstance(rows, Tensor):
            raise TypeError(
                f"rows must be a tensor; got {type(rows).__name__}. For arrays and data frames, "
                "use flowlayers.sklearn.FlowCorrector."
            )
        if rows.shape[-1:] != self.end.shape[-1:]:
            raise ValueError(
                f"rows must have shape (..., {self.end.shape[-1]}), as the source had; got "
                f"{tuple(rows.shape)}."
            )
        if rows.device != self.end.device:
            raise ValueError(
                f"rows is on {rows.device}, but the map on {self.end.device}. Move it with .to()."
            )

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        """The buffers take the stored shapes and dtypes, and stay on their device."""
        if any(prefix + name in state for name in _PARTS):
            version = state.get(prefix + "format_version")
            check_version({"format_version": None if version is None else int(version)}, "FlowMap")
        for name in _PARTS:
            if prefix + name in state:
                setattr(self, name, torch.empty_like(state[prefix + name], device=self.end.device))
        super()._load_from_state_dict(state, prefix, *rest)


def _checked(source: Any, target: Any) -> tuple[Cloud, Cloud]:
    for name, sample in (("source", source), ("target", target)):
        points = as_samples(name, sample).points
        if points.ndim != 2 or len(points) < 2:
            raise ValueError(
                f"{name} must have shape (n, d), with two rows or more; got {tuple(points.shape)}. "
                "Fit one FlowMap for each pair of samples."
            )
    with checking():
        ours, theirs, _ = check_problem(source, target)
    return ours, theirs


def _in_units(cloud: Cloud, centre: Tensor, unit: Tensor) -> Cloud:
    """In float32, which is enough for what the coarse map has left."""
    weights, labels = (
        t.float() if t is not None and t.is_floating_point() else t for t in cloud[1:]
    )
    return Cloud(((cloud.points - centre) / unit).float(), weights, labels)


def _moves(source: Cloud, target: Cloud, progress: bool) -> Tensor:
    """How the default flow moves each row, (n, d)."""
    ours, theirs = (
        Samples.unchecked(*cloud).map(lambda part: part[0]) for cloud in (source, target)
    )
    with warnings.catch_warnings():  # Where the particles end says little of where the map does.
        warnings.filterwarnings("ignore", "The flow has ended")
        return flow(ours, theirs, progress=progress) - ours.points


def _bumps_for(source: Cloud, moves: Tensor) -> tuple[Tensor, Tensor]:
    """Centres and heights, by kernel ridge regression of `moves` on the rows."""
    masses = source.masses()[0]
    weights = masses * _agreement(source, moves)
    centres = subset(source, _CENTRES)[0].points[0]
    gram, pull, own = bump_products(source.points[0], weights / weights.sum(), moves, centres)
    ridge = _RIDGE * widened(masses).square().sum()
    # Where centres crowd together, the last term keeps the heights small enough for float32.
    system = gram + ridge * (own + 1e-3 * torch.eye(len(own)).to(own))
    return centres, torch.linalg.solve_ex(system, pull)[0].to(moves)


def _agreement(source: Cloud, moves: Tensor) -> Tensor:
    """Near 1 for a row that moved as its neighbours did, and near 0 for one that left them.

    Two samples never hold the same share of a cluster, so a flow sends a few rows across. A map
    must not drag their neighbours after them.
    """
    points, n = source.points, len(moves)
    itself = torch.arange(n, device=moves.device)[None]
    found = nearest(points, points, min(_NEIGHBOURS, n - 1), itself, source.masses() == 0)
    usual = moves[found.rows[0]].sort(1).values[:, found.rows.shape[-1] // 2]
    gaps = (moves - usual).norm(dim=1)
    allowed = found.distances[0, :, -1] + gaps.sort().values[n // 2]
    return 1 / (1 + (gaps / allowed).nan_to_num(0).clamp_max(100) ** 4)


def _warn_if_skewed(source: Cloud, mapped: Cloud, target: Cloud) -> None:
    """A few large values then set the covariance, and the map pushes small ones below zero."""

    def negative(cloud: Cloud) -> Tensor:
        return cloud.average((cloud.points <= 0).to(cloud.points))

    skew = target.average((target.points - target.mean()) ** 3) / target.variance() ** 1.5
    positive = negative(source) + negative(target) == 0
    if (
        columns := (positive & (skew > _SKEWED) & (negative(mapped) > 0.02))[0, 0]
        .nonzero()
        .tolist()
    ):
        warn(
            "skewed map",
            f"{len(columns)} column(s), starting with number {columns[0][0]}, are positive and "
            "skewed, and the map makes some of their values negative. Fit it on their logarithms.",
        )


def _warn_if_short(mapped: Cloud, target: Cloud) -> None:
    gap = float(gap_between(mapped, target))
    if gap > _SHORT:
        warn(
            "short map",
            f"The mapped source can still be told from the target, by {gap:.0f} standard errors. "
            "The samples may differ in more than a smooth distortion, such as in the shares of "
            "their clusters. If so, weigh the rows with fl.Samples; otherwise use fewer columns.",
        )

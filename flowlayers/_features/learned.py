"""The fit of a ratio map: a search for directions, and the landmark model among the features."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import normalize

from flowlayers._base.ranks import ALONE
from flowlayers._base.samples import Problem
from flowlayers._estimators.landmarks.fit import fit_log_ratios
from flowlayers._estimators.landmarks.model import Coordinates, LogRatio
from flowlayers._estimators.landmarks.rows import coordinates_of
from flowlayers._features.pool import Pool, pool_of
from flowlayers._features.search import Frame, frame_of, subspace_of, turned
from flowlayers._legacy.ratio_map import old_log_ratio


def learn(
    problem: Problem, size: int, start: Tensor | None, stages: Iterator, subset: int
) -> dict[str, Any]:
    """The parts of a fit. The search sees a `subset` of each side, and all rows refine its result.

    Returns:
        `directions`, (d, at most `size`), of which the first `found` are supported, and the
        `divergences` that those keep. If there are any, also the `coordinates` that take rows to
        features, the `model` among those, and `loadings` that span Σ S for the pooled covariance Σ.
    """
    sides = [side.points[side.masses() > 0] for side in problem[:2]]
    like = sides[0].new_empty(0, sides[0].shape[1], dtype=torch.float32)
    coordinates = coordinates_of([lambda: sides[0], lambda: sides[1]], like, ALONE)
    ours, theirs = (
        side._replace(
            points=coordinates.standardise(side.points)[0].float(), weights=side.masses().float()
        )
        for side in problem[:2]
    )
    problem = Problem(ours, theirs, ours)
    pool = pool_of(problem, subset)
    frame = frame_of(pool) if pool.can_hold_out() else None
    if frame is None:
        return {"directions": like.mT, "found": 0, "divergences": []}

    factor = coordinates.factor[:, None]
    if start is not None:
        start = (start.float() / factor).where(factor > 0, 0)
    directions, found, divergences, features = subspace_of(frame, size, start, stages)
    parts = {"found": found, "divergences": divergences}
    if found:
        if max(map(len, sides)) > subset:
            pool = pool_of(problem, None)
            directions[:, :found] = _refined(pool, frame, directions[:, :found])
            features = pool.points @ (frame.whiten @ directions[:, :found])
        axes = frame.whiten @ directions[:, :found]
        loadings = pool.points.mT @ (pool.even_weights()[:, None] * (pool.points @ axes))
        parts["loadings"] = normalize((loadings / factor).where(factor > 0, 0), dim=0)
        parts["coordinates"] = coordinates._replace(axes=axes)._asdict()
        # A small sample's features come from the folds that did not see them, as new rows' will.
        parts["model"] = _model_of(pool, features, axes).stored()
    return parts | {"directions": factor * (frame.whiten @ directions)}


def log_ratio_of(parts: dict[str, Any], rows: Tensor) -> Tensor:
    """From what `learn` gave: (n, d) to (n,)."""
    if "anchors" in parts:
        return old_log_ratio(parts, rows)
    if not parts["found"]:
        return 0 * rows[:, 0]
    model = LogRatio.from_stored(parts["model"])
    features = Coordinates(**parts["coordinates"]).standardise(rows)[0]
    return model.log_ratio(features).clamp(-model.reach, model.reach)


def _model_of(pool: Pool, features: Tensor, axes: Tensor) -> LogRatio:
    """With the classes pooled, so each gets its mean back."""
    features = features + (pool.means @ axes)[pool.class_of()]
    return fit_log_ratios(*pool.samples(features), differ=True)[None].model


def _refined(pool: Pool, frame: Frame, directions: Tensor) -> Tensor:
    """Two steps of Algorithm 1 on all rows, for `directions` in the frame's white coordinates."""
    if pool.classes is not None:  # Their pooled model would not be each one's.
        return directions
    white = pool.points @ frame.whiten
    for _ in range(2):
        features = white @ directions
        model = fit_log_ratios(*pool.samples(features), differ=True)[None].model
        slopes = model.gradient(features)
        directions = turned(white, pool.masses, directions, model.log_ratio(features), slopes, 1.0)
    return directions

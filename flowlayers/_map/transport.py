"""How the parts of a fit carry rows."""

from typing import Any

from torch import Tensor, nn

from flowlayers._base.affine import Affine
from flowlayers._map.coarse import Coarse
from flowlayers._map.columns import Columns
from flowlayers._map.curves import Curves
from flowlayers._map.features import features_at
from flowlayers._map.matching import matched_at
from flowlayers._map.steps import Step


def carried(parts: dict[str, Any], rows: Tensor, feature_map: nn.Module | None) -> Tensor:
    """(n, d) to (n, d). An outlier comes back as it was, and the rest of its row ignores it."""
    if parts["coarse"] is None:
        return rows.clone()
    columns = Columns(**parts["columns"])
    outliers = columns.outliers(rows)
    ordinary = rows.where(~outliers, columns.median)
    knots, values, *affine = (part[None] for part in parts["coarse"])
    coarse = Coarse(Curves(knots, values), Affine(*affine))
    standard = columns.standardise(ordinary, columns.source_centre)
    mapped = coarse(standard[None])[0]
    bounds = columns.bounds(standard)
    for step in parts["steps"]:
        if feature_map is None or parts["frame"] is None:
            features = bounds(mapped) * parts["view"]
        else:
            features = features_at(feature_map, columns, parts["frame"], bounds(mapped))
        mapped = Step(**step)(mapped, features)
    return columns.restore(mapped, ordinary).where(~outliers, rows)


def matched(parts: dict[str, Any], rows: Tensor, feature_map: nn.Module | None) -> Tensor:
    """(n, d) to (n,)."""
    columns = Columns(**parts["columns"])
    rows = rows.where(~columns.outliers(rows), columns.median)
    return matched_at(
        parts["marks"], columns.standardise(rows, columns.source_centre) * parts["view"]
    )

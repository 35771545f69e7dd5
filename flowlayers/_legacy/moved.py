"""Where the pickles of earlier formats look for classes that have moved since."""

import sys
from collections import namedtuple
from pkgutil import resolve_name
from types import ModuleType

# Format 1 stored this tuple, whose class is gone.
Plan = namedtuple("Plan", "scale start end")

# From the name in a pickle to the name of today.
_MOVED = {
    "_base.ranks:Team": "_base.ranks:without_group",
    "_estimators.cross_validation:Scores": "_estimators.cross_validation:Ranking",
    "_flows.feature_map.module:DensityRatioPreservingMap": (
        "_features.ratio_map:DensityRatioPreservingMap"
    ),
    "_flows.feature_space:FeatureSpace": "_features.space:FeatureSpace",
    "_flows.loss:FlowLoss": "_loss.module:FlowLoss",
    "_flows.loss:_Queue": "_loss.queue:Queue",
    "_flows.loss.module:FlowLoss": "_loss.module:FlowLoss",
    "_flows.loss.queue:Queue": "_loss.queue:Queue",
    "_flows.map:FlowMap": "_map.module:FlowMap",
    "_flows.plan:Plan": "_legacy.moved:Plan",
    "_flows.stepper:Stepper": "_flows.options:Options",
}


def restore_old_names() -> None:
    """Let `pickle` find each class under its old name too. The package must have been imported."""
    for old, new in _MOVED.items():
        path, name = f"flowlayers.{old}".split(":")
        module = sys.modules.setdefault(path, ModuleType(path))
        setattr(module, name, resolve_name(f"flowlayers.{new}"))

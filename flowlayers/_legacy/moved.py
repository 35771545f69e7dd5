"""Where pickles of earlier formats look for classes that have moved since."""

import sys
from collections import namedtuple
from types import ModuleType
from typing import Any

from flowlayers._base.ranks import without_group
from flowlayers._estimators.cross_validation import Ranking
from flowlayers._features.ratio_map import DensityRatioPreservingMap
from flowlayers._features.space import FeatureSpace
from flowlayers._flows.options import Options
from flowlayers._loss.module import FlowLoss
from flowlayers._loss.queue import Queue
from flowlayers._map.module import FlowMap

_MOVED: dict[str, dict[str, Any]] = {
    "_base.ranks": {"Team": without_group},
    "_estimators.cross_validation": {"Scores": Ranking},
    "_flows.feature_map": {},
    "_flows.feature_map.module": {"DensityRatioPreservingMap": DensityRatioPreservingMap},
    "_flows.feature_space": {"FeatureSpace": FeatureSpace},
    "_flows.loss": {"FlowLoss": FlowLoss, "_Queue": Queue},
    "_flows.loss.module": {"FlowLoss": FlowLoss},
    "_flows.loss.queue": {"Queue": Queue},
    "_flows.map": {"FlowMap": FlowMap},
    "_flows.plan": {"Plan": namedtuple("Plan", "scale start end")},
    "_flows.stepper": {"Stepper": Options},
}

for _path, _names in _MOVED.items():
    _name = f"flowlayers.{_path}"
    vars(sys.modules.setdefault(_name, ModuleType(_name))).update(_names)

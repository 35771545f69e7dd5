"""scikit-learn estimators for arrays and DataFrames. Needs the `sklearn` extra."""

from flowlayers.sklearn._adapter import FlowAdapter
from flowlayers.sklearn._classifier import FlowClassifier
from flowlayers.sklearn._imputer import FlowImputer

__all__ = ["FlowAdapter", "FlowClassifier", "FlowImputer"]

"""scikit-learn estimators for arrays and DataFrames. Needs the `sklearn` extra."""

from flowlayers._base.extras import require

require("sklearn", "sklearn")
require("narwhals", "sklearn")

from flowlayers.sklearn._adapter import FlowAdapter  # noqa: E402
from flowlayers.sklearn._classifier import FlowClassifier, ReverseValidation  # noqa: E402
from flowlayers.sklearn._corrector import FlowCorrector  # noqa: E402
from flowlayers.sklearn._imputer import FlowImputer  # noqa: E402

__all__ = ["FlowAdapter", "FlowClassifier", "FlowCorrector", "FlowImputer", "ReverseValidation"]

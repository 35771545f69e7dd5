"""Which method runs."""

from typing import Any

from flowlayers._flows.density.method import MatchDensity
from flowlayers._flows.method import Method
from flowlayers._flows.options import Options
from flowlayers._flows.plain import Plain
from flowlayers._flows.sample.method import MatchSample


def method_for(options: Options, target: Any) -> Method:
    """The paper's if the arguments ask for it, and else the default for such a target."""
    estimator = options.estimator_for(target)
    default = MatchDensity if estimator.takes_scores else MatchSample
    return (Plain if options.plain else default)(options, estimator)

"""A flow's arguments, checked once."""

from dataclasses import dataclass, fields
from functools import cache
from typing import Any

from torch import Tensor, nn

from flowlayers._base.densities import is_density
from flowlayers._base.ranks import ALONE, Ranks
from flowlayers._estimators.bandwidth import check_length
from flowlayers._estimators.base import Estimator
from flowlayers._estimators.from_density import NadarayaWatson
from flowlayers._estimators.local_linear import LocalLinear
from flowlayers._features.space import FeatureSpace, unwrap
from flowlayers._flows.schemes import NAMED_SCHEMES, Scheme, as_scheme
from flowlayers._legacy.flows import upgraded_options


@dataclass
class Options:
    """What every method is built from. It holds no state."""

    space: FeatureSpace | None
    estimator: Estimator | None  # None for the default, which depends on the target
    step_size: float | Tensor | None
    scheme: Scheme
    plain: bool  # whether the arguments ask for the paper's method
    onto_rows: bool = False
    deadline: bool = False  # whether the steps that are left only bound the default flow's pace
    ranks: Ranks = ALONE  # that split the queries among them, and all hold the same samples
    in_layer: bool = False  # whether gradients pass through the steps

    @staticmethod
    def of(
        estimator: nn.Module | None,
        step_size: float | Tensor | None = None,
        scheme: str | Scheme = "proximal",
        onto_rows: bool = False,
        *,
        plain: bool = False,
        deadline: bool = False,
        ranks: Ranks = ALONE,
        in_layer: bool = False,
    ) -> "Options":
        """From the arguments of `fl.flow`. A bandwidth or the word "euler" asks for the paper's."""
        space, fitter = unwrap(estimator)
        plain = plain or scheme == "euler" or not is_auto(fitter)
        if onto_rows and plain:
            raise ValueError(
                "onto_rows belongs to the default flow. The paper's method, which a bandwidth, "
                "'euler' or an optimizer asks for, lands on the rows if its bandwidth is narrow."
            )
        return Options(
            space, fitter, step_size, as_scheme(scheme), plain, onto_rows, deadline, ranks, in_layer
        )

    @property
    def takes_scores(self) -> bool:
        """Whether the estimator is one for densities."""
        return self.estimator is not None and self.estimator.takes_scores

    def estimator_for(self, target: Any) -> Estimator:
        """The one that was given, or else the default for such a target."""
        return _default(is_density(target)) if self.estimator is None else self.estimator

    def __setstate__(self, stored: dict[str, Any]) -> None:
        stored = upgraded_options(stored, NAMED_SCHEMES)
        vars(self).update({field.name: stored[field.name] for field in fields(self)})


def check_step_size(step_size: Any) -> float | Tensor | None:
    """None, a positive number, or a tensor of them."""
    return None if step_size is None else check_length("step_size", step_size)


def is_auto(estimator: Estimator | None) -> bool:
    """Whether the estimator leaves its bandwidth to whoever uses it."""
    return estimator is None or (
        isinstance(estimator.bandwidth, str) and estimator.bandwidth == "auto"
    )


@cache
def _default(for_density: bool) -> Estimator:
    """Built on first use: arithmetic at import would start threads, which a fork cannot survive."""
    return NadarayaWatson() if for_density else LocalLinear()

"""Named, shaped and constrained variables as flat rows of unconstrained numbers."""

import math
from collections.abc import Callable, Mapping
from typing import Any, Protocol

import torch
from torch import Tensor
from torch.distributions import Distribution, Transform, biject_to
from torch.distributions import constraints as supports

from flowlayers._base.checks import require_all
from flowlayers._base.densities import Score
from flowlayers._base.devices import result_dtype, working_dtype
from flowlayers._base.placement import placed

Named = dict[str, Tensor]
UNNAMED = "x"  # what a start that is one tensor is called in summaries


class Model(Protocol):
    """A target, as the samplers see it."""

    start: Tensor  # (n, d), unconstrained

    def log_density(self, rows: Tensor) -> Tensor:
        """(n, d) -> (n,), with the log-Jacobian of `constrained` added."""

    def constrained(self, rows: Tensor) -> Named:
        """(n, d) -> the user's variables, each (n, ...)."""

    def unconstrained(self, values: Named) -> Tensor:
        """The inverse of `constrained`."""

    def presented(self, values: Named) -> Any:
        """`values` in the form and dtypes of the user's start."""


class Variables:
    """The `Model` of a log-density, a torch Distribution or an `fl.Score`."""

    def __init__(self, target: Any, start: Any, constraints: Any) -> None:
        self.named = isinstance(start, Mapping)
        values = checked_start(start if self.named else {UNNAMED: start})
        if isinstance(target, Distribution):
            constraints = target.support if constraints is None else constraints
            target = _log_prob_of(target, self.named)
        self.target = target
        self.dtypes = {name: result_dtype(value) for name, value in values.items()}
        dtype = working_dtype(*values.values())
        values = {name: value.to(dtype) for name, value in values.items()}
        self.transforms: dict[str, Transform] = {}
        self.shapes = {name: tuple(value.shape[1:]) for name, value in values.items()}
        for name, constraint in _by_name(constraints, list(values), self.named).items():
            self.transforms[name] = transform = bijection(name, constraint)
            _check_inside(name, values[name], constraint, transform)
            self.shapes[name] = tuple(transform.inverse_shape(values[name].shape)[1:])
        self.start = self.unconstrained(values)

    def log_density(self, rows: Tensor) -> Tensor:
        values, jacobians = split(rows, self.shapes), []
        for name, transform in self.transforms.items():
            free, values[name] = values[name], transform(values[name])
            jacobians.append(_row_sums(transform.log_abs_det_jacobian(free, values[name])))
        if isinstance(self.target, Score):
            return sum(jacobians, self._with_slope_of_score(values))
        log_p = self.target(values if self.named else values[UNNAMED])
        if not isinstance(log_p, Tensor) or log_p.shape != rows.shape[:1]:
            raise ValueError(
                f"log_density must return one number for each particle, of shape ({len(rows)},); "
                f"got {_described(log_p)}. Every variable has the particles as its first axis: sum "
                "over the other axes, or wrap a function of one particle in torch.vmap."
            )
        return sum(jacobians, log_p)

    def _with_slope_of_score(self, values: Named) -> Tensor:
        """A stand-in for the log-density, which has its gradient but not its value."""
        fixed = {name: value.detach() for name, value in values.items()}
        scores = self.target(fixed if self.named else fixed[UNNAMED])
        scores = scores if isinstance(scores, Mapping) else {UNNAMED: scores}
        terms = []
        for name, value in values.items():
            score = scores.get(name)
            if not isinstance(score, Tensor) or score.shape != value.shape:
                raise ValueError(
                    f"The fl.Score must return gradients in the form of start, so of shape "
                    f"{tuple(value.shape)} for {name!r}; got {_described(score)}."
                )
            terms.append(_row_sums(score.detach() * (value - fixed[name])))
        return torch.stack(terms).sum(0)

    def constrained(self, rows: Tensor) -> Named:
        values = split(rows, self.shapes)
        return values | {
            name: bijection(values[name]) for name, bijection in self.transforms.items()
        }

    def unconstrained(self, values: Named) -> Tensor:
        free = {name: bijection.inv(values[name]) for name, bijection in self.transforms.items()}
        return joined(values | free)

    def presented(self, values: Named) -> Any:
        values = {name: value.to(self.dtypes[name]).contiguous() for name, value in values.items()}
        return values if self.named else values[UNNAMED]


def split(rows: Tensor, shapes: Mapping[str, tuple[int, ...]]) -> Named:
    """(..., d) as variables of shape (..., *shape)."""
    sizes = [math.prod(shape) for shape in shapes.values()]
    parts = rows.split(sizes, -1) if len(sizes) > 1 else [rows]
    return {
        name: part.reshape((*rows.shape[:-1], *shape))
        for (name, shape), part in zip(shapes.items(), parts, strict=True)
    }


def joined(values: Named) -> Tensor:
    """Variables of shape (n, ...) side by side, (n, d)."""
    return torch.cat([value.reshape(len(value), -1) for value in values.values()], 1)


def bijection(name: str, constraint: Any) -> Transform:
    """The map from unconstrained numbers onto `constraint`."""
    if not isinstance(constraint, supports.Constraint):
        raise TypeError(
            f"The constraint of {name!r} must be one of torch.distributions.constraints, such as "
            f"constraints.positive or constraints.interval(0, 5); got {constraint!r}."
        )
    if type(constraint).__name__ == "MixtureSameFamilyConstraint":  # Older torch has no such class.
        constraint = constraint.base_constraint  # type: ignore[attr-defined]
    try:
        return biject_to(constraint)
    except NotImplementedError:
        way_out = (
            "Sum a discrete variable out of the log-density."
            if constraint.is_discrete
            else "Build a covariance matrix from positive scales and constraints.corr_cholesky."
        )
        raise ValueError(
            f"torch has no smooth bijection onto {constraint}, the support of {name!r}. {way_out}"
        ) from None


def checked_start(start: Mapping[str, Any]) -> Named:
    """`start` without gradients, if its tensors share a device and at least 4 finite rows."""
    for name, value in start.items():
        if not isinstance(value, Tensor) or value.ndim == 0 or value.numel() == 0:
            raise TypeError(
                "start must be a tensor of shape (particles, ...), or a dict of them; got "
                f"{_described(value)} for {name!r}. Try torch.randn(300, d)."
            )
    layouts = {name: (len(value), str(value.device)) for name, value in start.items()}
    if len(set(layouts.values())) != 1:
        raise ValueError(
            "The variables of start must have the same number of particles, as their first axis, "
            f"and the same device; got {layouts}."
        )
    checked_count(len(next(iter(start.values()))))
    for name, value in start.items():
        message = f"start has NaN or infinity in {name!r}. Start from finite values."
        require_all(value.isfinite(), message)
    return {name: value.detach() for name, value in start.items()}


def checked_count(particles: int) -> int:
    """The number of particles, if chains so few can be compared with each other."""
    if particles < 4:
        raise ValueError(
            f"start must hold at least 4 particles along its first axis; got {particles}. Each is "
            "a chain and gives one draw, and 300 suit most models."
        )
    return particles


def _by_name(constraints: Any, names: list[str], named: bool) -> dict[str, Any]:
    if constraints is None:
        return {}
    if not isinstance(constraints, Mapping):
        return dict.fromkeys(names, constraints)
    if not named or not set(constraints) <= set(names):
        has = f"has {names}" if named else "is one tensor, which takes one constraint"
        raise ValueError(f"constraints names {list(constraints)}, but start {has}.")
    return {name: constraint for name, constraint in constraints.items() if constraint is not None}


def _check_inside(name: str, value: Tensor, constraint: Any, transform: Transform) -> None:
    if value.ndim <= constraint.event_dim:
        raise ValueError(
            f"{constraint} needs {constraint.event_dim} axes after that of the particles, but "
            f"{name!r} has shape {tuple(value.shape)} in start."
        )
    message = (
        f"Some values of {name!r} in start lie outside {constraint} or on its edge. Give start in "
        "the constrained space, for instance as draws from the prior."
    )
    require_all(constraint.check(value), message)
    require_all(transform.inv(value).isfinite(), message)


def _log_prob_of(distribution: Distribution, named: bool) -> Callable[[Tensor], Tensor]:
    if named:
        raise TypeError("A torch Distribution is over one tensor, so start must not be a dict.")
    shape = distribution.batch_shape + distribution.event_shape

    def log_density(value: Tensor) -> Tensor:
        if shape and value.shape[1:] != shape:
            raise ValueError(
                f"The distribution is over values of shape {tuple(shape)}, so start must have the "
                f"shape {(len(value), *shape)}; got {tuple(value.shape)}."
            )
        return _row_sums(placed(distribution, value.device).log_prob(value))

    return log_density


def _row_sums(terms: Tensor) -> Tensor:
    return terms if terms.ndim == 1 else terms.flatten(1).sum(1)


def _described(value: Any) -> str:
    return f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else type(value).__name__

"""A Pyro model as a log-density of flat, unconstrained rows."""

import inspect
from collections.abc import Callable, Mapping
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from flowlayers._base.checks import require_all
from flowlayers._base.devices import working_dtype
from flowlayers._base.extras import require
from flowlayers._posterior.density import unvalidated
from flowlayers._posterior.variables import (
    Named,
    bijection,
    checked_count,
    checked_start,
    joined,
    split,
)

_REACH = 2.0  # Unconstrained starts are uniform up to this far from zero, as in Stan.


def is_pyro_model(target: Any, start: Any) -> bool:
    """A log-density takes the variables; a Pyro model takes nothing, or comes with a count."""
    if isinstance(start, Integral):
        return True
    try:
        parameters = inspect.signature(target).parameters.values()
    except (TypeError, ValueError):
        return False
    return all(parameter.kind is parameter.KEYWORD_ONLY for parameter in parameters)


class PyroModel:
    """The `Model` of a Pyro program. It is written for one particle, and `torch.vmap` runs all.

    Each support is read as the program reaches it, so it may depend on earlier variables.
    """

    def __init__(self, program: Callable[[], Any], start: Any, constraints: Any, seed: int) -> None:
        _check_arguments(program, start, constraints)
        self.program, self.poutine = program, require("pyro", "pyro").poutine
        self.shapes: dict[str, tuple[int, ...]] = {}
        centre = self._run(self._centre)[0]
        if not centre:
            raise ValueError("The Pyro model has no pyro.sample statement without obs=.")
        self.dtypes = {name: value.dtype for name, value in centre.items()}
        dtype = working_dtype(*centre.values())
        if isinstance(start, Mapping):
            self.start = self._given(checked_start(start), centre).to(dtype)
            return
        shape = checked_count(int(start)), sum(torch.Size(s).numel() for s in self.shapes.values())
        uniform = torch.rand(shape, generator=torch.Generator().manual_seed(seed), device="cpu")
        self.start = (_REACH * (2 * uniform - 1)).to(_first(centre).device, dtype)

    def log_density(self, rows: Tensor) -> Tensor:
        return self._all(lambda row: self._from(row, score=True)[1], rows)

    def constrained(self, rows: Tensor) -> Named:
        return self._all(lambda row: self._from(row)[0], rows)

    def unconstrained(self, values: Named) -> Tensor:
        def inverse(given: Named) -> Named:
            free = {}

            def choose(site: dict[str, Any], transform: Any) -> Tensor:
                free[site["name"]] = transform.inv(given[site["name"]])
                return free[site["name"]]

            self._run(choose)
            return free

        return joined(self._all(inverse, values))

    def presented(self, values: Named) -> Named:
        return {name: value.contiguous() for name, value in values.items()}

    def _given(self, start: Named, centre: Named) -> Tensor:
        wanted = {name: (len(_first(start)), *value.shape) for name, value in centre.items()}
        got = {name: tuple(value.shape) for name, value in start.items()}
        if got != wanted:
            raise ValueError(f"The Pyro model needs a start with the shapes {wanted}; got {got}.")
        rows = self.unconstrained(start)
        message = (
            "Some values in start lie outside their support in the Pyro model, or on its edge."
        )
        require_all(rows.isfinite(), message)
        return rows

    def _centre(self, site: dict[str, Any], transform: Any) -> Tensor:
        """Zero, in the site's unconstrained shape. A draw shows its shape, dtype and device."""
        draw = _draw(site["fn"])
        self.shapes[site["name"]] = shape = tuple(transform.inverse_shape(draw.shape))
        return draw.new_zeros(shape)

    def _from(self, row: Tensor, score: bool = False) -> tuple[Named, Any]:
        free = split(row, self.shapes)
        return self._run(lambda site, _: free[site["name"]].to(self.dtypes[site["name"]]), score)

    def _run(self, choose: Callable[..., Tensor], score: bool = False) -> tuple[Named, Any]:
        """Run the program on the unconstrained values that `choose` gives for its latent sites."""
        values: Named = {}
        terms = []
        poutine = self.poutine

        def visit(site: dict[str, Any]) -> None:
            if poutine.util.site_is_subsample(site):
                return
            if site["value"] is None:
                transform = bijection(site["name"], site["fn"].support)
                free = choose(site, transform)
                site["value"] = values[site["name"]] = transform(free)
                if score:
                    terms.append(transform.log_abs_det_jacobian(free, site["value"]).sum())
            if score and site["mask"] is not False:
                log_p = site["fn"].log_prob(site["value"], *site["args"], **site["kwargs"])
                log_p = log_p if site["mask"] is None else torch.where(site["mask"], log_p, 0)
                terms.append((log_p * site["scale"]).sum())

        handler = type(
            "Visitor", (poutine.messenger.Messenger,), {"_pyro_sample": staticmethod(visit)}
        )
        with handler():
            self.program()
        return values, sum(terms)

    def _all(self, function: Callable[[Any], Any], particles: Any) -> Any:
        try:
            with unvalidated():
                return torch.vmap(function, randomness="same")(particles)
        except RuntimeError as error:
            if "vmap" not in str(error):
                raise
            raise ValueError(
                "The Pyro model must run under torch.vmap, so it cannot branch on a latent value, "
                "call .item() on one, or write one into another tensor. Use torch.where and "
                "torch.stack, or write a log-density of all the particles."
            ) from error


def _draw(distribution: Any) -> Tensor:
    """A value of `distribution`, which leaves the global random state as it was."""
    devices = range(torch.cuda.device_count()) if torch.cuda.is_initialized() else []
    with torch.random.fork_rng(devices):
        try:
            return distribution.sample()
        except NotImplementedError:  # an improper prior
            return torch.zeros(distribution.shape())


def _first(values: Named) -> Tensor:
    return next(iter(values.values()))


def _check_arguments(program: Any, start: Any, constraints: Any) -> None:
    try:
        inspect.signature(program).bind()
    except TypeError:
        raise TypeError(
            "A number as start is for a Pyro model that takes no arguments, such as lambda: "
            "model(x, y). For a log-density, pass the particles themselves: torch.randn(300, d)."
        ) from None
    if constraints is not None or not isinstance(start, Integral | Mapping):
        raise TypeError(
            "A function with no arguments is taken for a Pyro model. Its start is a number of "
            "particles or a dict of tensors, and it brings its own constraints."
        )

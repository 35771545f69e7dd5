"""Raising one rank's error on all, from work that exchanges tensors along the way."""

from collections.abc import Callable
from typing import TypeVar

from flowlayers._base.ranks import Ranks, together, world_size

Result = TypeVar("Result")


class _Told(Exception):
    """Its cause is an error that every rank has heard of."""


def meet(ranks: Ranks) -> None:
    """Within `as_one`, call this before each exchange. A rank that has failed arrives here too."""
    if world_size(ranks) > 1:
        try:
            together(lambda: None, ranks=ranks)
        except Exception as error:
            raise _Told from error


def as_one(work: Callable[[], Result], ranks: Ranks) -> Result:
    """`work()`. If it fails on any rank, it fails on all."""
    if world_size(ranks) == 1:
        return work()
    try:
        result = work()
    except _Told as told:
        raise told.__cause__ or told from None
    except Exception as error:
        failure = error

        def fail() -> None:
            raise failure

        together(fail, ranks=ranks)
        raise
    return together(lambda: result, ranks=ranks)[0]

"""Progress bars."""

from collections.abc import Iterable
from typing import TypeVar

from tqdm.auto import tqdm  # Lightning brings it.

Item = TypeVar("Item")


def steps_of(items: Iterable[Item], description: str, show: bool) -> Iterable[Item]:
    """Iterate over `items`, with a progress bar if `show`."""
    return tqdm(items, desc=description) if show else items

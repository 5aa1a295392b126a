"""Progress bars that appear on a terminal, and only once the work has proved long."""

from collections.abc import Iterable
from typing import TypeVar

from tqdm.auto import tqdm

T = TypeVar("T")


def track(items: Iterable[T], label: str, show: bool) -> Iterable[T]:
    if not show:
        return items
    return tqdm(items, desc=label, delay=0.5, leave=False, disable=None)

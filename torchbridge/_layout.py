"""States of any shape. Inside they are flat, and a shape is put on and taken off at the public edge.

The components of a state follow one another on the first axis of its shape, so flattening gives the order of
`linalg.blocks`: every position, then every velocity.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor

from torchbridge import _checks


class Layout(NamedTuple):
    """The `shape` of one component, such as the positions, and the most `components` that a state has."""

    shape: tuple[int, ...] = ()
    components: int = 1

    @property
    def is_flat(self) -> bool:
        return len(self.shape) < 2

    def shape_of(self, size: int) -> tuple[int, ...]:
        """The shape of `size` numbers. They stay flat unless they fill whole components."""
        if self.is_flat or size % math.prod(self.shape):
            return (size,)
        return (size // math.prod(self.shape[1:]), *self.shape[1:])

    def shaped(self, x: Tensor) -> Tensor:
        return x if self.is_flat else x.unflatten(-1, self.shape_of(x.shape[-1]))

    def fits(self, x: Tensor) -> bool:
        """Whether `x` ends in the shape of some components."""
        axes = len(self.shape)
        if self.is_flat or x.ndim < axes or x.shape[1 - axes :] != self.shape[1:]:
            return False
        rows, rest = divmod(x.shape[-axes], self.shape[0])
        return not rest and 1 <= rows <= self.components

    def flat(self, x: Tensor) -> Tensor:
        return x.flatten(-len(self.shape)) if self.fits(x) else x

    def like(self, *given: Tensor) -> "Layout":
        """The layout for results: this one, unless all the arguments came flat."""
        return self if not self.is_flat and any(map(self.fits, given)) else FLAT

    def take(self, value: Any, name: str, *sizes: int) -> tuple[Tensor, "Layout"]:
        """Checked states with one of these sizes, flat, and the layout that they came in."""
        given = _checks.finite(value, name)
        x = self.flat(given)
        if x.ndim == 0 or x.shape[-1] not in sizes:
            shapes = " or ".join(f"(*batch, {', '.join(map(str, self.shape_of(n)))})" for n in dict.fromkeys(sizes))
            raise ValueError(f"{name} must have shape {shapes}, but its shape is {tuple(given.shape)}.")
        return x, FLAT if x is given else self


FLAT = Layout()


def checked_shape(value: Any, name: str) -> tuple[int, ...]:
    """A count, or a sequence of counts, as a shape."""
    if isinstance(value, Sequence) and not isinstance(value, str) and len(value):
        return tuple(_checks.count(size, f"Each size in {name}") for size in value)
    return (_checks.count(value, name),)

"""States of any shape.

Inside the library they are flat, and a shape is put on and taken off at the public edge. The
components of a state follow one another on the first axis of its shape, so flattening gives the
order of `linalg.blocks`: every position, then every velocity.
"""

import math
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor

from torchbridge import _checks

# Rows shorter than this pass for those of an image only if it has the states' own proportions.
_LEAST_WIDTH = 16
# Under a flat system, what has sides this long and so few channels may be an image.
_LEAST_SIDE = 4
_MOST_CHANNELS = 4


class Layout(NamedTuple):
    """The shape of states, and the conversions between shaped and flat ones.

    `shape` is that of one component, such as the positions, and `components` is the most that a
    state has.
    """

    shape: tuple[int, ...] = ()
    components: int = 1

    @property
    def is_flat(self) -> bool:
        return len(self.shape) < 2

    def shape_of(self, size: int) -> tuple[int, ...]:
        """Return the shape of `size` numbers. They stay flat unless they fill whole components."""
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
        return self._are_components(x.shape[-axes], self.shape[0])

    def _are_components(self, size: int, of_one: int) -> bool:
        return not size % of_one and 1 <= size // of_one <= self.components

    def _check_rows(self, x: Tensor) -> None:
        """Catch images that would pass for a batch of flat states, one in each row.

        That happens when an image is as wide as a flat state is long. A batch of such images with
        the states' channels is refused. Shapes that flat states may well have get a warning.
        """
        axes = len(self.shape)
        if self.is_flat or x.ndim < max(axes, 3):
            return
        if not self._are_components(x.shape[-1], math.prod(self.shape)):
            return
        # With two axes, there may be no channels.
        own = self.shape if axes == 2 else self.shape[1:]
        sides = x.shape[-len(own) :]
        batched = x.ndim > axes > 2
        channels = axes > 2 and self._are_components(x.shape[-axes], self.shape[0])
        enlarged = all(side * own[-1] == mine * sides[-1] for side, mine in zip(sides, own))
        larger = sides[-1] >= _LEAST_WIDTH and all(side >= mine for side, mine in zip(sides, own))
        refused = batched and channels and (enlarged or larger)
        doubtful = enlarged and sides[-1] >= _LEAST_WIDTH and (channels or x.ndim > axes)
        if not (refused or doubtful):
            return
        found = (
            f"States have the shape {self.shape}, but {tuple(x.shape)} looks like images of"
            " another size."
        )
        remedy = (
            f"Resize or crop images; give flat states as (N, {x.shape[-1]}), or in their own shape."
        )
        if refused:
            raise ValueError(f"{found} {remedy}")
        warnings.warn(f"{found} Each row is read as one flat state. {remedy}", stacklevel=5)

    def flat(self, x: Tensor) -> Tensor:
        if self.fits(x):
            return x.flatten(-len(self.shape))
        self._check_rows(x)
        return x

    def like(self, *given: Tensor) -> "Layout":
        """Return the layout for results: this one, unless all the arguments came flat."""
        if not self.is_flat and any(map(self.fits, given)):
            return self
        for x in given:
            self._check_rows(x)
        return FLAT

    def take(self, value: Any, name: str, *sizes: int) -> tuple[Tensor, "Layout"]:
        """Check states of one of these sizes; return them flat, with the layout they came in."""
        given = _checks.finite(value, name)
        x = self.flat(given)
        if x.ndim == 0 or x.shape[-1] not in sizes:
            shapes = " or ".join(
                f"(*batch, {', '.join(map(str, self.shape_of(n)))})" for n in dict.fromkeys(sizes)
            )
            raise ValueError(
                f"{name} must have shape {shapes}, but its shape is {tuple(given.shape)}."
            )
        if self.is_flat:
            _warn_of_images(x, name, max(sizes))
        return x, FLAT if x is given else self


def _warn_of_images(x: Tensor, name: str, size: int) -> None:
    """Catch images whose rows pass for the first components of flat states of this size."""
    if x.ndim < 3 or x.shape[-1] == size:
        return
    sides = x.shape[-2:]
    fills_state = size in (math.prod(sides), math.prod(x.shape[-3:]))
    fills_positions = sides[0] == sides[1] and size == 2 * math.prod(sides)
    has_channels = x.ndim > 3 and x.shape[-3] <= _MOST_CHANNELS
    if min(sides) >= _LEAST_SIDE and (fills_state or fills_positions or has_channels):
        warnings.warn(
            f"{name} has the shape {tuple(x.shape)}, which looks like images, but the system's"
            f" states are flat. Each row of {sides[1]} is read as the positions of one state of"
            f" {size}. Flatten each image, or build the system for their shape.",
            stacklevel=4,
        )


FLAT = Layout()


def checked_shape(value: Any, name: str) -> tuple[int, ...]:
    """Convert a count, or a sequence of counts, to a shape."""
    if isinstance(value, Sequence) and not isinstance(value, str) and len(value):
        return tuple(_checks.count(size, f"Each size in {name}") for size in value)
    return (_checks.count(value, name),)

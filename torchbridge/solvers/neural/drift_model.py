"""A network for one direction of time: how it is called, and its loss."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Generator, Tensor, nn

from torchbridge import _devices
from torchbridge._layout import FLAT, Layout
from torchbridge._rows import joined
from torchbridge.networks.ema import Averaged
from torchbridge.solvers.laws.timeline import Timeline
from torchbridge.solvers.neural.pairing import Cloud
from torchbridge.solvers.neural.pairs import Pairs
from torchbridge.solvers.neural.teacher import Taught

# Rows that a network is given at once when it samples: fewer, for wide ones.
_MOST_ROWS, _MOST_VALUES = 2048, 2**20


class Examples(NamedTuple):
    """Flat rows of a regression, in the network's own units."""

    t: Tensor
    x: Tensor
    target: Tensor
    weight: Tensor
    groups: Tensor | None

    def split(self, size: int) -> list["Examples"]:
        rows = (slice(start, start + size) for start in range(0, len(self.t), size))
        return [Examples(*(None if part is None else part[mine] for part in self)) for mine in rows]  # type: ignore[arg-type]


class Field(Averaged):
    """A subclass says what the network sees and predicts. Its buffers, named in `units`, standardise both."""

    units: ClassVar[tuple[str, ...]] = ()
    # How many steps' examples are worth drawing at once.
    ahead: ClassVar[int] = 16
    # Examples made from each pair.
    mirrored: ClassVar[int] = 1
    # Whether the pairs have to be full states, with any noise drawn.
    needs_states: ClassVar[bool] = True

    def __init__(self, network: nn.Module, layout: Layout = FLAT, outputs: int = 0) -> None:
        super().__init__(network)
        self.layout, self.outputs = layout, outputs
        for name in self.units:
            self.register_buffer(name, torch.empty(0))

    @property
    def place(self) -> torch.device:
        """Where the units live: with the network, if its device has float64."""
        device = self.like.device
        return device if _devices.has_float64(device) else torch.device("cpu")

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any, **named: Any) -> None:
        for name in [name for name in self._buffers if prefix + name in state_dict]:
            setattr(self, name, torch.empty_like(state_dict[prefix + name], device=self.place))
        super()._load_from_state_dict(state_dict, prefix, *rest, **named)

    @property
    def dtype(self) -> torch.dtype:
        return self.like.dtype

    def calibrate(
        self, timeline: Timeline, clouds: Sequence[Cloud], pairs: Sequence[Pairs], generator: Generator
    ) -> None:
        """Set the units from each snapshot's points and masses, and from some pairs of each interval."""
        raise NotImplementedError

    def examples(self, timeline: Timeline, parts: Mapping[int, Pairs | Taught], generator: Generator) -> Examples:
        """Rows for each interval, in random order. Only a field that learns a control is taught."""
        raise NotImplementedError

    def control(self, timeline: Timeline, j: int, t: Tensor, x: Tensor, group: int | None) -> Tensor:
        raise NotImplementedError

    def simulate(
        self,
        timeline: Timeline,
        x: Tensor,
        start: Tensor,
        times: Tensor,
        steps: int,
        group: int | None,
        generator: Generator | None,
    ) -> Tensor:
        """Paths at `times` from `x` at `start`, with about `steps` steps for each interval."""
        raise NotImplementedError

    def _call(self, network: nn.Module, t: Tensor, x: Tensor, groups: Tensor | None) -> Tensor:
        guess = network(t, self.layout.shaped(x), *([] if groups is None else [groups]))
        wanted = (len(x), *self.layout.shape_of(self.outputs))
        if not isinstance(guess, Tensor) or guess.shape not in (wanted, (len(x), self.outputs)):
            found = tuple(guess.shape) if isinstance(guess, Tensor) else type(guess).__name__
            raise ValueError(
                f"network(t, x) must return one prediction for each state, shape {wanted}, but it returned {found}."
                " A control's width is system.noise_dim, and an end point's is that of the data."
            )
        # Under autocast a network answers in half precision, which must not spread to what is done with the answer.
        return guess.flatten(1).to(torch.promote_types(guess.dtype, x.dtype))

    def predict(self, t: Tensor, x: Tensor, group: int | None) -> Tensor:
        """What the average says, for standardised inputs."""
        network, device, like = self.average.eval(), x.device, self.like
        t, x = t.expand(len(x)).to(like), x.to(like)
        size = max(1, min(_MOST_ROWS, _MOST_VALUES // x.shape[1]))

        def block(t: Tensor, x: Tensor) -> Tensor:
            return self._call(network, t, x, None if group is None else torch.full_like(t, group, dtype=torch.long))

        return joined(map(block, t.split(size), x.split(size)), len(x)).to(device)

    def loss(self, examples: Examples, averaged: bool, steps: int = 0) -> Tensor:
        """Of the average, or else of the network after so many `steps`."""
        t, x, target, weight, groups = examples
        squares = (self._call(self.average.eval() if averaged else self.network, t, x, groups) - target).square()
        if not averaged:
            self._observe(examples, squares, steps)
        return (weight * squares.mean(1)).mean()

    def _observe(self, examples: Examples, squares: Tensor, steps: int) -> None:
        """Sees the squared errors of each training batch."""

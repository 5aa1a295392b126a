"""A network for one direction of time: how it is called, and its loss."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Generator, Tensor, nn

from torchbridge import _devices
from torchbridge._layout import FLAT, Layout
from torchbridge._rows import joined
from torchbridge.networks.ema import WithEMA
from torchbridge.solvers.laws.timeline import Timeline
from torchbridge.solvers.neural.pairing import Cloud
from torchbridge.solvers.neural.pairs import Pairs
from torchbridge.solvers.neural.teacher import Taught
from torchbridge.systems.frames import PLAIN

# A network is given this many rows at once when it samples, or fewer if they are wide.
_MOST_ROWS = 2048
_MOST_VALUES = 2**20


class Regression(NamedTuple):
    """Holds the flat rows of a regression, in the network's own units."""

    t: Tensor
    x: Tensor
    target: Tensor
    weight: Tensor
    groups: Tensor | None

    def take(self, rows: slice) -> "Regression":
        groups = None if self.groups is None else self.groups[rows]
        return Regression(self.t[rows], self.x[rows], self.target[rows], self.weight[rows], groups)

    def split(self, size: int) -> list["Regression"]:
        return [self.take(slice(start, start + size)) for start in range(0, len(self.t), size)]


class DriftModel(WithEMA):
    """A subclass says what the network sees and predicts. Its `units` standardise both."""

    units: ClassVar[tuple[str, ...]] = ()
    # How many steps' examples are worth drawing at once.
    ahead: ClassVar[int] = 16
    # How many examples are made from each pair.
    mirrored: ClassVar[int] = 1
    # Whether the pairs have to be full states, with any noise drawn.
    needs_states: ClassVar[bool] = True

    def __init__(self, network: nn.Module, layout: Layout = FLAT, outputs: int = 0) -> None:
        super().__init__(network)
        self.layout = layout
        self.outputs = outputs
        # A user's network is shown fields, not their modes.
        self.frame = PLAIN
        for name in self.units:
            self.register_buffer(name, torch.empty(0))

    @property
    def place(self) -> torch.device:
        """Where the units live: with the network, if its device has float64."""
        device = self.like.device
        return device if _devices.has_float64(device) else torch.device("cpu")

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *rest: Any, **named: Any
    ) -> None:
        for name in [name for name in self._buffers if prefix + name in state_dict]:
            setattr(self, name, torch.empty_like(state_dict[prefix + name], device=self.place))
        super()._load_from_state_dict(state_dict, prefix, *rest, **named)

    @property
    def dtype(self) -> torch.dtype:
        return self.like.dtype

    def calibrate(
        self,
        timeline: Timeline,
        clouds: Sequence[Cloud],
        pairs: Sequence[Pairs],
        generator: Generator,
    ) -> None:
        """Set the units from each snapshot's cloud, and from some pairs of each interval."""
        raise NotImplementedError

    def examples(
        self, timeline: Timeline, parts: Mapping[int, Pairs | Taught], generator: Generator
    ) -> Regression:
        """Return rows for each interval, in random order. Only a model of a control is taught."""
        raise NotImplementedError

    def control(
        self, timeline: Timeline, j: int, t: Tensor, x: Tensor, group: int | None
    ) -> Tensor:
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
        """Return paths at `times` from `x` at `start`, with about `steps` steps in an interval."""
        raise NotImplementedError

    def _call(self, network: nn.Module, t: Tensor, x: Tensor, groups: Tensor | None) -> Tensor:
        labels = [] if groups is None else [groups]
        prediction = network(t, self.layout.shaped(self.frame.from_modes(x, 0.0)), *labels)
        wanted = (len(x), *self.layout.shape_of(self.outputs))
        is_tensor = isinstance(prediction, Tensor)
        if not is_tensor or prediction.shape not in (wanted, (len(x), self.outputs)):
            found = tuple(prediction.shape) if is_tensor else type(prediction).__name__
            raise ValueError(
                f"network(t, x) must return one prediction for each state, shape {wanted}, but it"
                f" returned {found}. A control's width is system.noise_dim, and an end point's is"
                " that of the data."
            )
        # Under autocast a network answers in half precision, which must not spread.
        prediction = prediction.flatten(1).to(torch.promote_types(prediction.dtype, x.dtype))
        return self.frame.to_modes(prediction, 0.0)

    def predict(self, t: Tensor, x: Tensor, group: int | None) -> Tensor:
        """Return what the moving average says, for standardised inputs."""
        network = self.average.eval()

        def block(t: Tensor, x: Tensor) -> Tensor:
            groups = None if group is None else torch.full_like(t, group, dtype=torch.long)
            return self._call(network, t, x, groups)

        like = self.like
        size = max(1, min(_MOST_ROWS, _MOST_VALUES // x.shape[1]))
        blocks = map(block, t.expand(len(x)).to(like).split(size), x.to(like).split(size))
        return joined(blocks, len(x)).to(x.device)

    def loss(self, examples: Regression, steps: int | None) -> Tensor:
        """Return the network's loss after so many `steps`, or with None that of its average."""
        t, x, target, weight, groups = examples
        network = self.average.eval() if steps is None else self.network
        squares = (self._call(network, t, x, groups) - target).square()
        if steps is not None:
            self._observe(examples, squares, steps)
        return (weight * squares.mean(1)).mean()

    def _observe(self, examples: Regression, squares: Tensor, steps: int) -> None:
        """See the squared errors of a training batch."""

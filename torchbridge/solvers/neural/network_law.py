"""The networks of a fit, and the law that they give one group."""

from collections.abc import Iterator, Sequence
from typing import cast

import torch
from torch import Generator, Tensor, nn

from torchbridge import _random
from torchbridge._rows import joined
from torchbridge.data.snapshots import Snapshots
from torchbridge.networks.ema import FirstWeights
from torchbridge.solvers.fit import Fit
from torchbridge.solvers.laws import hidden_states
from torchbridge.solvers.laws.law import Law, Report
from torchbridge.solvers.laws.tensors import Tensors
from torchbridge.solvers.laws.timeline import Timeline
from torchbridge.solvers.neural.design import Design
from torchbridge.solvers.neural.drift_model import Field
from torchbridge.solvers.trainable import wide_states
from torchbridge.systems.derived import Reversed

# The most states among which wide positions find their hidden components.
_NEIGHBOURS = 4000


def directions(timeline: Timeline, backward: bool) -> list[Timeline]:
    """The timeline as the forward network sees it, and as the backward one does."""
    if not backward:
        return [timeline]
    mirror = timeline.times[0] + timeline.times[-1]
    times = tuple(mirror - time for time in reversed(timeline.times))
    return [timeline, timeline._replace(system=Reversed(timeline.system, mirror), times=times)]


class Fields(nn.ModuleList):
    """A field for each direction, which serves all `groups`. Without a `design`, it only holds a user's network."""

    def __init__(
        self,
        fields: Sequence[Field] = (),
        design: Design | None = None,
        timelines: Sequence[Timeline] = (),
        groups: int = 0,
        resolution: int = 0,
    ) -> None:
        super().__init__(fields)
        self.design, self.timelines, self.groups, self.resolution = design, timelines, groups, resolution
        self.first_weights: FirstWeights | None = None

    def __getitem__(self, direction: int) -> Field:  # type: ignore[override]
        return cast(Field, super().__getitem__(direction))

    def __iter__(self) -> Iterator[Field]:
        return cast(Iterator[Field], super().__iter__())

    def simulate(
        self, direction: int, x: Tensor, start: Tensor, times: Tensor, code: int | None, generator: Generator | None
    ) -> Tensor:
        """Times are on that direction's own clock."""
        field, timeline = self[direction], self.timelines[direction]
        blocks = x.split(wide_states.block_rows(*x.shape))
        paths = (field.simulate(timeline, block, start, times, self.resolution, code, generator) for block in blocks)
        return joined((block.transpose(0, 1) for block in paths), len(x)).transpose(0, 1).contiguous()


class NetworkLaw(Law):
    """Its times are all those of the networks from the group's first to its last. `code` is what they know it by.

    A group's `points` are at these `places` among all those kept of a snapshot, of which there are `totals`. A draw is
    made among them all, so a seed gives the same starts whether or not the other groups are there.
    """

    def __init__(
        self,
        timeline: Timeline,
        fields: Fields,
        code: int | None,
        points: Sequence[Tensor] = (),
        masses: Sequence[Tensor] = (),
        places: Sequence[Tensor] = (),
        totals: Sequence[int] = (),
    ) -> None:
        super().__init__(timeline, points, masses)
        # In a tuple: the laws share the networks, which the model's state dict lists once.
        self._fields, self.code = (fields,), code
        self.places, self.totals = Tensors(places), list(totals)

    @classmethod
    def of(cls, timeline: Timeline, fields: Fields, code: int | None, starts: Snapshots | None) -> "NetworkLaw":
        """For a group that is seen at the times of `timeline`. `starts` hold every group, at all times."""
        times = fields.timelines[0].times
        span = slice(times.index(timeline.times[0]), times.index(timeline.times[-1]) + 1)
        timeline = timeline._replace(times=times[span])
        if starts is None:
            return cls(timeline, fields, code)
        points, masses = starts.points[span], starts.weights[span]
        if code is None:
            return cls(timeline, fields, code, points, masses)
        places = [
            torch.as_tensor(tags.groups == code).nonzero()[:, 0].to(points[0].device) for tags in starts.tags[span]
        ]
        own = ([x[rows] for x, rows in zip(part, places)] for part in (points, masses))
        return cls(timeline, fields, code, next(own), next(own), places, list(map(len, points)))

    @property
    def fields(self) -> Fields:
        return self._fields[0]

    def facts(self) -> Report:
        return {"code": self.code, "totals": self.totals}

    @property
    def starts_freely(self) -> bool:
        return self.fields.design is not None and self.fields.design.free_ends

    def start(self, j: int, n: int, generator: Generator | None) -> Tensor:
        if not len(self.points[j]):
            raise ValueError("No point of that group was kept to start from; use push.")
        if not self.places:
            return super().start(j, n, generator)
        masses = self.masses[j].new_zeros(self.totals[j]).index_copy_(0, self.places[j], self.masses[j])
        return self.points[j][torch.searchsorted(self.places[j], _random.resample(masses, n, generator))]

    def completed(self, x: Tensor, t: Tensor, generator: Generator | None) -> Tensor:
        width = self.timeline.system.state_dim
        from_prior = self.starts_freely and t == self.timeline.times[0]
        if x.shape[-1] == width or from_prior or width <= wide_states.WIDEST_BY_ROWS:
            return super().completed(x, t, generator)
        # Enough neighbours to include every point that was kept, up to a bound.
        count = wide_states.sample_rows(_NEIGHBOURS, width, max([2, *map(len, self.points)]))
        return hidden_states.complete(x, self.sample(t[None], count, generator)[0], generator)

    def control(self, j: int, t: Tensor, x: Tensor) -> Tensor:
        whole = self.fields.timelines[0]
        return self.fields[0].control(whole, whole.times.index(self.timeline.times[j]), t, x, self.code)

    def onward(self, x: Tensor, start: Tensor, times: Tensor, generator: Generator | None) -> Tensor:
        return self.fields.simulate(0, x, start, times, self.code, generator)

    def backward(self, x: Tensor, times: Tensor, generator: Generator | None) -> Tensor:
        if len(self.fields) < 2:
            raise ValueError("pull needs the backward model; fit with backward=True.")
        whole = self.fields.timelines[0].times
        times = whole[0] + whole[-1] - times
        return self.fields.simulate(1, x, times[0], times, self.code, generator)


def network_laws(fit: Fit) -> dict[int, NetworkLaw]:
    return {code: law for code, law in enumerate(fit.laws) if isinstance(law, NetworkLaw)}

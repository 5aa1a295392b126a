"""The law that the drift models give one group."""

from collections.abc import Sequence

import torch
from torch import Generator, Tensor

from torchbridge import _random
from torchbridge.data.snapshots import Snapshots
from torchbridge.solvers.fit import Fit
from torchbridge.solvers.laws import hidden_states
from torchbridge.solvers.laws.law import Law, Report
from torchbridge.solvers.laws.tensors import Tensors
from torchbridge.solvers.laws.timeline import Timeline
from torchbridge.solvers.neural.drift_models import DriftModels
from torchbridge.solvers.trainable import wide_states

# The most states among which wide positions find their hidden components.
_NEIGHBOURS = 4000


class NetworkLaw(Law):
    """Has all the networks' times from the group's first to its last. They know it by its `code`.

    A group's `points` are at these `places` among all those kept of a snapshot, of which there are
    `totals`. A draw is made among them all, so a seed gives the same starts whether or not the
    other groups are there.
    """

    def __init__(
        self,
        timeline: Timeline,
        drifts: DriftModels,
        code: int | None,
        points: Sequence[Tensor] = (),
        masses: Sequence[Tensor] = (),
        places: Sequence[Tensor] = (),
        totals: Sequence[int] = (),
    ) -> None:
        super().__init__(timeline, points, masses)
        # In a tuple: the laws share the networks, which the model's state dict lists once.
        self._drifts = (drifts,)
        self.code = code
        self.places = Tensors(places)
        self.totals = list(totals)

    @classmethod
    def of(
        cls, timeline: Timeline, drifts: DriftModels, code: int | None, starts: Snapshots | None
    ) -> "NetworkLaw":
        """Serve a group that is seen at the times of `timeline`. `starts` hold every group."""
        times = drifts.timelines[0].times
        span = slice(times.index(timeline.times[0]), times.index(timeline.times[-1]) + 1)
        timeline = timeline._replace(times=times[span])
        if starts is None:
            return cls(timeline, drifts, code)
        points = starts.points[span]
        masses = starts.weights[span]
        if code is None:
            return cls(timeline, drifts, code, points, masses)
        places = [
            torch.as_tensor(tags.groups == code).nonzero()[:, 0].to(points[0].device)
            for tags in starts.tags[span]
        ]
        own_points = [x[rows] for x, rows in zip(points, places)]
        own_masses = [x[rows] for x, rows in zip(masses, places)]
        return cls(timeline, drifts, code, own_points, own_masses, places, list(map(len, points)))

    @property
    def drifts(self) -> DriftModels:
        return self._drifts[0]

    def facts(self) -> Report:
        return {"code": self.code, "totals": self.totals}

    @property
    def starts_freely(self) -> bool:
        return self.drifts.design is not None and self.drifts.design.free_ends

    def start(self, j: int, n: int, generator: Generator | None) -> Tensor:
        if not len(self.points[j]):
            raise ValueError("No point of that group was kept to start from; use push.")
        if not self.places:
            return super().start(j, n, generator)
        masses = self.masses[j].new_zeros(self.totals[j])
        masses.index_copy_(0, self.places[j], self.masses[j])
        drawn = _random.resample(masses, n, generator)
        return self.points[j][torch.searchsorted(self.places[j], drawn)]

    def completed(self, x: Tensor, t: Tensor, generator: Generator | None) -> Tensor:
        width = self.timeline.system.state_dim
        from_prior = self.starts_freely and t == self.timeline.times[0]
        if x.shape[-1] == width or from_prior or width <= wide_states.WIDEST_BY_ROWS:
            return super().completed(x, t, generator)
        # These are enough neighbours to include every point that was kept, up to a bound.
        count = wide_states.sample_rows(_NEIGHBOURS, width, max([2, *map(len, self.points)]))
        return hidden_states.complete(x, self.sample(t[None], count, generator)[0], generator)

    def control(self, j: int, t: Tensor, x: Tensor) -> Tensor:
        whole = self.drifts.timelines[0]
        interval = whole.times.index(self.timeline.times[j])
        return self.drifts[0].control(whole, interval, t, x, self.code)

    def onward(
        self, x: Tensor, start: Tensor, times: Tensor, generator: Generator | None
    ) -> Tensor:
        return self.drifts.simulate(0, x, start, times, self.code, generator)

    def backward(self, x: Tensor, times: Tensor, generator: Generator | None) -> Tensor:
        if len(self.drifts) < 2:
            raise ValueError("pull needs the backward model; fit with backward=True.")
        whole = self.drifts.timelines[0].times
        times = whole[0] + whole[-1] - times
        return self.drifts.simulate(1, x, times[0], times, self.code, generator)


def network_laws(fit: Fit) -> dict[int, NetworkLaw]:
    return {code: law for code, law in enumerate(fit.laws) if isinstance(law, NetworkLaw)}


def drifts_of(fit: Fit) -> DriftModels:
    return next(iter(network_laws(fit).values())).drifts

"""Hidden snapshots, and how far a reference's paths pass from them."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Generator, Tensor

from torchbridge import _random, metrics
from torchbridge.data.contents import Provenance
from torchbridge.data.snapshots import Snapshots
from torchbridge.errors import ConvergenceWarning
from torchbridge.solvers.sinkhorn import SinkhornBridge
from torchbridge.systems.linear import LinearSystem

_POINTS = 400
_MOST_FOLDS = 5
# Snapshots kept on each side of a hidden one. Those further off barely move a path.
_REACH = 3
# A hidden snapshot is evidence for gaps up to this many times its distance from the nearest one given.
_STRETCH = 3.0


class Folds:
    """Every candidate gets the same points and the same seed. Distances are W1 in units of `spreads`."""

    def __init__(self, data: Snapshots, spreads: Tensor, growth: bool | float, generator: Generator | None) -> None:
        self.data, self.spreads = data.subsample(_POINTS, generator=generator), spreads
        self.growth = growth
        self.seed, gaps = int(torch.randint(2**62, (), generator=generator)), data.times.diff()
        self._reaches = torch.minimum(gaps[:-1], gaps[1:])
        hidden = torch.linspace(1, len(data) - 2, min(len(data) - 2, _MOST_FOLDS)).round().long()
        if self._reaches.max() > 1.5 * self._reaches[hidden - 1].max():
            farthest = 1 + self._reaches.argmax()
            hidden[(hidden - farthest).abs().argmin()] = farthest
        self.hidden: list[int] = hidden.tolist()

    def bearing_on(self, j: int) -> list[int]:
        """The places, among the folds, of those that are evidence for gap `j`."""
        gap = float(self.data.times[j + 1] - self.data.times[j])
        return [i for i, k in enumerate(self.hidden) if gap <= _STRETCH * (1 + 1e-6) * self._reaches[k - 1]]

    def scores(self, build: Callable[[int], LinearSystem]) -> Iterator[float]:
        """For each fold. `build(k)` makes the reference for when snapshot `k` is hidden."""
        data, generator = self.data, _random.seeded(self.seed)
        for k in self.hidden:
            given = data.only([j for j in range(max(0, k - _REACH), min(len(data), k + _REACH + 1)) if j != k])
            rough: dict[str, Any] = {"tolerance": 0.01, "max_iterations": 300, "paths": _POINTS, "sweeps": 1}
            solver = SinkhornBridge(build(k), **rough, growth=self.growth)
            if solver.system.state_dim == data.dim and not data.schema.groups:
                # Without hidden state, only the two neighbours matter.
                given = data.only([k - 1, k + 1])
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "The group")
                # A rough plan ranks a candidate well enough, and the final fit reports its own convergence.
                warnings.simplefilter("ignore", ConvergenceWarning)
                solver.fit(given.changed(provenance=Provenance({}, {}, part=True)), generator=generator)
                guess = solver.sample(data.times[k : k + 1], _POINTS, generator=generator)[0]
            yield self._distance(guess, k)

    def _distance(self, guess: Tensor, k: int) -> float:
        return metrics.w1(guess / self.spreads, self.data.points[k] / self.spreads, None, self.data.weights[k])

    def _velocities(self) -> Tensor:
        means = torch.stack([mass @ x.double() for x, mass in zip(self.data.points, self.data.weights)])
        return means.diff(dim=0) / self.data.times.diff()[:, None].to(means)

    def bends(self) -> bool:
        """Whether the velocity of the mean changes by clearly more than its sampling error."""
        rates = 1 / self.data.times.diff().to(self.spreads)
        errors = torch.stack([mass.square().sum() for mass in self.data.weights])
        variances = (
            rates[:-1] ** 2 * errors[:-2] + (rates[:-1] + rates[1:]) ** 2 * errors[1:-1] + rates[1:] ** 2 * errors[2:]
        )
        squares = (self._velocities().diff(dim=0) / self.spreads).square() / variances[:, None]
        return bool(squares.sum() > 2 * squares.numel() + 9)

    def score_of_the_ends(self, share: float) -> float:
        """Of three snapshots: each outer one is predicted from the other two, with this share of their velocity."""
        (first, second), (before, after) = self._velocities(), self.data.times.diff().tolist()
        middle = self.data.points[1][_random.resample(self.data.weights[1], _POINTS, _random.seeded(self.seed))]
        onward, back = middle + share * first * after, middle - share * second * before
        return (self._distance(onward, 2) * self._distance(back, 0)) ** 0.5

"""Hidden snapshots, and how far a reference's paths pass from them."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from statistics import fmean
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchbridge import _random, metrics
from torchbridge.data import groups
from torchbridge.data.clouds import is_even
from torchbridge.data.contents import Provenance
from torchbridge.data.snapshots import Snapshots
from torchbridge.errors import ConvergenceWarning
from torchbridge.solvers.sinkhorn import SinkhornBridge
from torchbridge.systems.linear import LinearSystem

# Groups divide the points by their shares, but with fewer than the least a score is mostly sampling
# error.
_POINTS = 400
_LEAST_POINTS = 40
# Further draws add little to what a small snapshot says: it gets two for each point, or more up to
# these limits.
_ENOUGH_DRAWS = 250
_MOST_REPEATS = 10
_MOST_FOLDS = 5
# Snapshots kept on each side of a hidden one. Those further off barely move a path.
_REACH = 3
# A hidden snapshot is evidence for gaps up to this many times its distance from the nearest one
# given.
_STRETCH = 3.0


class _Population(NamedTuple):
    """One group, or all the data.

    For each of its snapshots, it holds the place among all the snapshots and its own share there.
    """

    data: Snapshots
    places: list[int]
    shares: list[float]


def _populations(data: Snapshots, generator: Generator | None) -> Iterator[_Population]:
    """Yield the populations that have an inner snapshot, subsampled."""
    if not data.schema.groups and len(data) > 2:
        few = data.subsample(_POINTS, generator=generator)
        yield _Population(few, list(range(len(data))), [1.0] * len(data))
    for code, shares in enumerate(zip(*groups.shares(data))):
        places = [k for k, share in enumerate(shares) if share]
        alone = data.of_group(code) if len(places) > 2 else None
        if alone is not None:
            size = max(_LEAST_POINTS, round(_POINTS * max(shares)))
            few = alone.subsample(size, generator=generator)
            yield _Population(few, places, [shares[k] for k in places])


def _velocities(data: Snapshots) -> Tensor:
    means = torch.stack([mass @ x.double() for x, mass in zip(data.points, data.weights)])
    return means.diff(dim=0) / data.times.diff()[:, None].to(means)


def _whole_multiple(weights: Sequence[Tensor]) -> int:
    """Return how many paths to put through these snapshots, or draws to compare with one.

    A multiple of a snapshot's size uses its points equally often, and makes exact transport to it
    an assignment.
    """
    if not all(map(is_even, weights)):
        return _POINTS
    size = max(map(len, weights))
    return size * max(1, min(max(2, _ENOUGH_DRAWS // size), _POINTS // size, _MOST_REPEATS))


class Folds:
    """Cross-validation folds, each of which hides one snapshot from a candidate reference.

    Every candidate gets the same points and the same seed. Distances are W1 in units of `spreads`.

    A fold's score is the mean, by share, over the groups that are in the hidden snapshot and on
    both sides of it.

    Attributes:
        hidden: The places of the snapshots that are hidden in turn.
        longest: The most snapshots that any one group is in.
    """

    def __init__(
        self,
        times: Tensor,
        populations: list[_Population],
        spreads: Tensor,
        growth: bool | float,
        seed: int,
    ) -> None:
        self._populations = populations
        self._gaps = times.diff()
        self.spreads = spreads
        self.growth = growth
        self.seed = seed
        self.longest = max(len(population.data) for population in populations)
        self._reaches = torch.minimum(self._gaps[:-1], self._gaps[1:])
        inner = torch.tensor(
            sorted({k for population in populations for k in population.places[1:-1]})
        )
        spaced = torch.linspace(1, len(inner), min(len(inner), _MOST_FOLDS)).round().long()
        hidden = inner[spaced - 1]
        if self._reaches[inner - 1].max() > 1.5 * self._reaches[hidden - 1].max():
            farthest = inner[self._reaches[inner - 1].argmax()]
            hidden[(hidden - farthest).abs().argmin()] = farthest
        self.hidden: list[int] = hidden.tolist()

    @classmethod
    def of(
        cls, data: Snapshots, spreads: Tensor, growth: bool | float, generator: Generator | None
    ) -> "Folds | None":
        """Build the folds, or return None if there is no snapshot to hide."""
        populations = list(_populations(data, generator))
        if not populations:
            return None
        seed = int(torch.randint(2**62, (), generator=generator))
        return cls(data.times, populations, spreads, growth, seed)

    def bearing_on(self, j: int) -> list[int]:
        """Return the places, among the folds, of those that are evidence for gap `j`."""
        gap = float(self._gaps[j])
        return [
            i
            for i, k in enumerate(self.hidden)
            if gap <= _STRETCH * (1 + 1e-6) * self._reaches[k - 1]
        ]

    def _across(self, k: int) -> tuple[list[tuple[Snapshots, int]], list[float]]:
        """Return the populations that are followed across snapshot `k`, and their shares.

        Each comes with the place of that snapshot among its own.
        """
        found = [
            (each, each.places.index(k)) for each in self._populations if k in each.places[1:-1]
        ]
        followed = [(each.data, place) for each, place in found]
        shares = [each.shares[place] for each, place in found]
        return followed, shares

    def scores(self, build: Callable[[int], LinearSystem]) -> Iterator[float]:
        """Yield each fold's score. `build(k)` makes the reference with snapshot `k` hidden."""
        generator = _random.seeded(self.seed)
        for k in self.hidden:
            system = build(k)
            followed, shares = self._across(k)
            misses = [self._miss(system, data, place, generator) for data, place in followed]
            yield fmean(misses, shares)

    def _miss(
        self, system: LinearSystem, data: Snapshots, k: int, generator: Generator | None
    ) -> float:
        # Without hidden state, only the two neighbours matter.
        reach = 1 if system.state_dim == data.dim else _REACH
        given = data.only(
            [j for j in range(max(0, k - reach), min(len(data), k + reach + 1)) if j != k]
        )
        paths = _whole_multiple(given.weights)
        draws = _whole_multiple(data.weights[k : k + 1])
        solver = SinkhornBridge(
            system, tolerance=0.01, max_iterations=300, paths=paths, sweeps=1, growth=self.growth
        )
        with warnings.catch_warnings():
            # A rough plan ranks a candidate well enough, and the final fit reports its own
            # convergence.
            warnings.simplefilter("ignore", ConvergenceWarning)
            solver.fit(given.changed(provenance=Provenance({}, {}, part=True)), generator=generator)
            guess = solver.sample(data.times[k : k + 1], draws, generator=generator)[0]
        return self._distance(guess, data, k)

    def _distance(self, guess: Tensor, data: Snapshots, k: int) -> float:
        return metrics.w1(
            guess / self.spreads, data.points[k] / self.spreads, None, data.weights[k]
        )

    def bends(self) -> bool:
        """Return whether the groups' mean velocities change clearly beyond sampling error."""
        squares = torch.cat(
            [self._squared_bends(population.data) for population in self._populations]
        )
        return bool(squares.sum() > 2 * squares.numel() + 9)

    def _squared_bends(self, data: Snapshots) -> Tensor:
        rates = 1 / data.times.diff().to(self.spreads)
        errors = torch.stack([mass.square().sum() for mass in data.weights])
        variances = (
            rates[:-1] ** 2 * errors[:-2]
            + (rates[:-1] + rates[1:]) ** 2 * errors[1:-1]
            + rates[1:] ** 2 * errors[2:]
        )
        return (_velocities(data).diff(dim=0) / self.spreads).square() / variances[:, None]

    def scores_of_the_ends(self, share: float) -> list[float]:
        """Score three snapshots by predicting each outer one from the other two.

        The prediction moves with this `share` of their velocity.
        """
        return [
            fmean([self._miss_of_the_ends(data, share) for data, _ in followed], shares)
            for followed, shares in map(self._across, self.hidden)
        ]

    def _miss_of_the_ends(self, data: Snapshots, share: float) -> float:
        first, second = _velocities(data)
        before, after = data.times.diff().tolist()
        rows = _random.resample(data.weights[1], _POINTS, _random.seeded(self.seed))
        middle = data.points[1][rows]
        onward = middle + share * first * after
        back = middle - share * second * before
        return (self._distance(onward, data, 2) * self._distance(back, data, 0)) ** 0.5

"""A run's batches of crops: on the first pairs, and then on those that each round simulates."""

import torch
from torch import Generator, Tensor

from torchbridge.data.crops import cut
from torchbridge.data.image_sets import ImageSets
from torchbridge.engine.objective import BatchIndex
from torchbridge.engine.seeds import Seeds
from torchbridge.solvers.fit import Fit
from torchbridge.solvers.neural import crop_pairs
from torchbridge.solvers.neural.design import NeuralSettings
from torchbridge.solvers.neural.drift_models import DriftModels
from torchbridge.solvers.neural.image_drift import ImageDrift, noise_of
from torchbridge.solvers.neural.network_law import drifts_of
from torchbridge.solvers.neural.pair_sampler import Drawn
from torchbridge.solvers.trainable.objective import SnapshotSampler

# A simulated pair trains about this often. A checkpoint holds the pairs, so their size is bounded.
_USES = 12
_MOST_VALUES = 2**22


def image_drifts(drifts: DriftModels) -> list[ImageDrift]:
    return [drift for drift in drifts if isinstance(drift, ImageDrift)]


class CropSampler(SnapshotSampler):
    """After the first fit, `pools` holds the starts and the ends that each direction trains on."""

    def __init__(self, sets: ImageSets, side: int, settings: NeuralSettings) -> None:
        self.sets = sets
        self.side = side
        self.settings = settings
        self.report = {}
        self.round = 0
        self.pools: list[list[Tensor]] = []

    def draw(self, fit: Fit, size: int, generator: Generator) -> Drawn:
        drifts = drifts_of(fit)
        timeline = drifts.timelines[0]
        examples = []
        for direction, drift in enumerate(image_drifts(drifts)):
            if self.pools:
                pool = self.pools[direction]
                rows = torch.randint(len(pool[0]), (size,), generator=generator)
                starts, ends = (x[rows] for x in pool)
            else:
                spectra = drift.spectra.turned() if direction else drift.spectra
                way = drift.pairs, self.sets, spectra, noise_of(timeline)
                pairs = crop_pairs.draw(*way, size, self.side, generator)
                starts, ends = pairs[::-1] if direction else pairs
            examples.append(drift.regression(timeline, starts, ends, generator))
        return Drawn(examples)

    @torch.no_grad()
    def for_step(self, fit: Fit, size: int, index: BatchIndex, seeds: Seeds) -> Drawn:
        while self.round < min(index.step // self.settings.steps, self.settings.rounds):
            self.round += 1
            with seeds.fork_all_rngs("round", self.round):
                generator = seeds.generator("pools", self.round)
                pools = [self._simulated(drifts_of(fit), way, size, generator) for way in (1, 0)]
            self.pools = pools
        context = index.step, index.part, index.rank
        # A Dataset may augment with the global generators.
        with seeds.fork_all_rngs("read", *context):
            return self.draw(fit, size, seeds.generator(*context))

    def _simulated(
        self, drifts: DriftModels, direction: int, size: int, generator: Generator
    ) -> list[Tensor]:
        """Return where one direction takes real crops, and those crops, for the other to learn."""
        drift = image_drifts(drifts)[direction]
        most = _MOST_VALUES // drift.means[0].numel()
        count = max(size, min(most, size * self.settings.steps // _USES))
        crops = self.sets[direction].draw(count, self.side, drift.means.shape[1:], generator)
        real = crop_pairs.widened(cut(crops, self.side, generator))
        timeline = drifts.timelines[0]
        start, end = timeline.knots
        paths = drift.simulate(timeline, real, start, end[None], drifts.resolution, None, generator)
        return [paths[0], real]

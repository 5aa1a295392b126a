"""Snapshots as Lightning's data: batches that the model draws from them, one at a time."""

from collections.abc import Iterator
from statistics import fmean
from typing import Any

import torch
from lightning.pytorch import LightningDataModule
from lightning_utilities import apply_to_collection

from torchbridge import _devices, _random, metrics
from torchbridge.data.circles import side_by_side
from torchbridge.data.hiding import targets
from torchbridge.data.snapshots import Snapshots
from torchbridge.solvers.model import Model

_EPOCH = 250
_NO_GROUP = "No group is in a held-out snapshot and on both sides of it; hold out another time."


class Feed(LightningDataModule):
    """`snapshots` train, `validation` holds rows kept from that, and `everything` has the times in `hold_out` too."""

    def __init__(self, snapshots: Snapshots) -> None:
        super().__init__()
        self.snapshots = self.everything = snapshots
        self.validation: Snapshots | None = None
        self.hold_out: tuple[Any, ...] = ()

    def train_dataloader(self) -> "Draws":
        return Draws(self, training=True)

    def val_dataloader(self) -> "Draws":
        return Draws(self, training=False)

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        """What is float64 stays on the CPU, with the parameters that it meets, beside a device that has none."""
        if _devices.has_float64(device):
            return super().transfer_batch_to_device(batch, device, dataloader_idx)
        return apply_to_collection(batch, torch.Tensor, lambda x: x if x.dtype == torch.float64 else x.to(device))

    def check_held_out(self) -> None:
        """Refuse, before any training, held-out snapshots that could not be scored."""
        data, (first, last) = self.everything, self.snapshots.times[[0, -1]].tolist()
        hidden = list(map(data.place_of, self.hold_out))
        for time in [time for time in data.times[hidden].tolist() if not first < time < last]:
            raise ValueError(
                f"hold_out has {data.schema.clock.show(time)}, which is not between the snapshots that train, so it"
                " cannot be scored. Hold out an inner time; `torchbridge evaluate` scores forecasts."
            )
        if hidden and not any(targets(data, k, self.snapshots) for k in hidden):
            raise ValueError(_NO_GROUP)

    def held_out_distance(self, model: Model, samples: int) -> float:
        """The mean exact W1 to the held-out snapshots, with the same random numbers every time.

        Each group that is followed across a held-out time is compared with its own rows, and counts by its share.
        """
        generator, distances = _random.seeded(0), []
        data = self.everything.subsample(samples, generator=generator)
        for k in map(data.place_of, self.hold_out):
            parts = []
            for group, share, points, weights in targets(data, k, self.snapshots):
                count = max(len(points), round(share * samples))
                guess = model.sample(data.times[k : k + 1], count, group=group, generator=generator)[0]
                parts.append(share * metrics.w1(*side_by_side(guess, points, data.schema.periods), None, weights))
            if parts:
                distances.append(sum(parts))
        if not distances:
            raise ValueError(_NO_GROUP)
        return fmean(distances)


class Draws:
    """An epoch of batches. Each follows from the run's seed, the step and the rank, so there is no state to save."""

    def __init__(self, feed: LightningDataModule, training: bool) -> None:
        self.feed, self.training = feed, training

    def __len__(self) -> int:
        return _EPOCH if self.training else 1

    def __iter__(self) -> Iterator[Any]:
        trainer: Any = self.feed.trainer
        if not self.training:
            yield trainer.lightning_module.validation_batch(self.feed)
            return
        step, part = None, 0
        for _ in range(_EPOCH):
            # With gradient accumulation, several batches belong to one step.
            step, part = trainer.global_step, part + 1 if step == trainer.global_step else 0
            yield trainer.lightning_module.training_batch(part)

    def state_dict(self) -> dict[str, Any]:
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        return

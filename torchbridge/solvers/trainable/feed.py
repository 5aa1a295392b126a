"""Snapshots as Lightning's data: the model draws its batches from them."""

from statistics import fmean
from typing import Any

from lightning.pytorch import LightningDataModule

from torchbridge import _random, metrics
from torchbridge.data.circles import side_by_side
from torchbridge.data.hiding import targets
from torchbridge.data.image_sets import ImageSets
from torchbridge.data.snapshots import Snapshots
from torchbridge.engine.draws import Draws
from torchbridge.engine.identity import Rereadable
from torchbridge.solvers.model import Model

_NO_GROUP = "No group is in a held-out snapshot and on both sides of it; hold out another time."


class Feed(LightningDataModule):
    """Hands snapshots to a solver.

    Attributes:
        snapshots: What trains.
        validation: The rows that are kept from that, if any.
        splits_paths: Whether other rows were kept from each snapshot.
        hold_out: The times that are kept from it.
        everything: The snapshots at those times too.
        sets: Two sets of images that train. A feed that has these has no snapshots.
        held_sets: The images that are kept from that, if any.
    """

    def __init__(self, data: Snapshots | ImageSets) -> None:
        super().__init__()
        self.sets = data if isinstance(data, ImageSets) else None
        self.held_sets: ImageSets | None = None
        if isinstance(data, Snapshots):
            self.snapshots = self.everything = data
        self.validation: Snapshots | None = None
        self.splits_paths = False
        self.hold_out: tuple[Any, ...] = ()
        self._rereadable: Rereadable | None = None

    def __getstate__(self) -> dict[str, Any]:
        """A spawned rank gets the points alone, so their Datasets need not be picklable."""
        return vars(self) | {"_rereadable": None}

    def __str__(self) -> str:
        if self.sets is not None:
            sources, targets = map(len, self.sets)
            return f"{type(self).__name__}({sources} source images, {targets} target images)"
        held = f", validation={self.validation}" if self.validation else ""
        held += f", hold_out={list(self.hold_out)}" if self.hold_out else ""
        return f"{type(self).__name__}({self.snapshots}{held})"

    def train_dataloader(self) -> Draws:
        if self.trainer is not None and self.trainer.enable_validation and self.sets is None:
            self.check_held_out()
        return Draws(self, training=True)

    def val_dataloader(self) -> Draws:
        return Draws(self, training=False)

    def check_held_out(self) -> None:
        """Refuse, before any training, held-out snapshots that could not be scored."""
        data = self.everything
        first, last = self.snapshots.times[[0, -1]].tolist()
        hidden = list(map(data.place_of, self.hold_out))
        for time in data.times[hidden].tolist():
            if not first < time < last:
                raise ValueError(
                    f"hold_out has {data.schema.clock.show(time)}, which is not between the"
                    " snapshots that train, so it cannot be scored. Hold out an inner time;"
                    " `torchbridge evaluate` scores forecasts."
                )
        if hidden and not any(targets(data, k, self.snapshots) for k in hidden):
            raise ValueError(_NO_GROUP)

    def held_out_distance(self, model: Model, samples: int) -> float:
        """Return the mean exact W1 to the held-out snapshots, with the same draws every time.

        Each group that is followed across a held-out time is compared with its own rows, and counts
        by its share.
        """
        generator = _random.seeded(0)
        data = self.everything.subsample(samples, generator=generator)
        distances = []
        for k in map(data.place_of, self.hold_out):
            parts = []
            for group, share, points, weights in targets(data, k, self.snapshots):
                count = max(len(points), round(share * samples))
                time = data.times[k : k + 1]
                drawn = model.sample(time, count, group=group, generator=generator)[0]
                clouds = side_by_side(drawn, points, data.schema.periods)
                parts.append(share * metrics.w1(*clouds, None, weights))
            if parts:
                distances.append(sum(parts))
        if not distances:
            raise ValueError(_NO_GROUP)
        return fmean(distances)

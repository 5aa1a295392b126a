"""The scales of the files that a model trained on, which its report keeps for `sample`."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from torch.utils.data import DataLoader, Subset

from torchbridge.data.image_pairs import ImagePairs
from torchbridge.data.scales import Scale


class Scales(NamedTuple):
    """Holds the maps between a model and the files of its sources and of its targets."""

    source: Scale
    target: Scale

    @classmethod
    def stored(cls, report: Mapping[str, Any]) -> "Scales | None":
        """Return those in a model's report. It has none if it takes photographs from Python."""
        record = report.get("images", {})
        if "target_scale" not in record:
            return None
        return cls(*(Scale.from_record(record[f"{side}_scale"]) for side in cls._fields))

    def record(self) -> dict[str, Any]:
        return {f"{side}_scale": scale.record() for side, scale in self._asdict().items()}

    def source_gain(self) -> float | None:
        """Return what takes sources to the targets' units, or None if they are another quantity."""
        source, target = self
        if source.channels != target.channels and (source.channels, target.channels) != (1, 3):
            return None
        if source.by_type and target.by_type:
            return target.unit / source.unit
        overlap = source.low <= target.high and target.low <= source.high
        return 1.0 if overlap else None


def files_record(data: object, report: Mapping[str, Any]) -> dict[str, Any]:
    """Return what a model's `report` has to gain as it trains on this dataset or loader.

    That is nothing for photographs, unless it has scales already, which would then be outdated.
    """
    while isinstance(data, Subset | DataLoader):
        data = data.dataset
    if not isinstance(data, ImagePairs) or type(data).__getitem__ is not ImagePairs.__getitem__:
        return {}
    scales = Scales(data.source_scale, data.target_scale)
    are_photographs = len(data.sizes[0]) == 2 and all(
        own.by_type and own.channels - own.alpha in (1, 3) for own in scales
    )
    if are_photographs and Scales.stored(report) is None:
        return {}
    return {"images": {"target_depths": data.target_depths, **scales.record()}}

"""The scales of the files that a model trained on, which its report keeps for `sample`."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

from torch.utils.data import DataLoader, Subset

from torchbridge.data.image_pairs import ImagePairs
from torchbridge.data.scales import SEEN, Scale
from torchbridge.data.unpaired_folders import UnpairedFolders


def _kept(old: Scale, own: Scale) -> Scale:
    """Return the old map, for files of the new data's type."""
    if old.by_type and own.by_type and (old.dtype, old.unit) != (own.dtype, own.unit):
        return own
    old = old._replace(low=min(old.low, own.low), high=max(old.high, own.high))
    by_type = old.by_type and own.by_type
    return old._replace(dtype=own.dtype, nodata=own.nodata, by_type=by_type)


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

    def impose(self, pairs: ImagePairs) -> None:
        """Let the pairs be read by these maps, which a model's weights depend on."""
        pairs.source_scale = _kept(self.source, pairs.source_scale)
        pairs.target_scale = _kept(self.target, pairs.target_scale)
        pairs.notes = [note for note in pairs.notes if SEEN not in note]

    def source_gain(self) -> float | None:
        """Return what takes sources to the targets' units, or None if they are another quantity."""
        source, target = self
        if source.channels != target.channels and (source.channels, target.channels) != (1, 3):
            return None
        if source.by_type and target.by_type:
            return target.unit / source.unit
        overlap = source.low <= target.high and target.low <= source.high
        return 1.0 if overlap else None


def _pairs_in(data: object) -> ImagePairs | None:
    while isinstance(data, Subset | DataLoader):
        data = data.dataset
    if isinstance(data, ImagePairs) and type(data).__getitem__ is ImagePairs.__getitem__:
        return data
    return None


def impose_scales(report: Mapping[str, Any], data: object) -> None:
    """Let any `ImagePairs` in the data be read from now on as the model's own were."""
    stored = Scales.stored(report)
    pairs = _pairs_in(data)
    if stored is not None and pairs is not None:
        channels = (pairs.source_channels, pairs.target_channels)
        if channels == tuple(own.channels for own in stored):
            stored.impose(pairs)


def warn_of_other_maps(report: Mapping[str, Any], data: object) -> None:
    """Say if trained weights go on with files that are mapped otherwise than their own were."""
    stored = Scales.stored(report)
    pairs = _pairs_in(data)
    if stored is None or pairs is None:
        return
    for old, own in zip(stored, (pairs.source_scale, pairs.target_scale)):
        same_map = (old.origin, old.unit, old.bands) == (own.origin, own.unit, own.bands)
        if not (same_map or (old.by_type and own.by_type)):
            warnings.warn(
                "These files are mapped by another range than those that the model trained on, so"
                " its weights meet other units. Give the ImagePairs to finetune or distil, which"
                " read them on the model's scales.",
                stacklevel=2,
            )
            return


def record_of(data: ImagePairs | UnpairedFolders) -> dict[str, Any]:
    """Return what `sample` has to know of the files that a model trained on."""
    scales = Scales(data.source_scale, data.target_scale)
    return {"images": {"target_depths": data.target_depths, **scales.record()}}


def files_record(data: object, report: Mapping[str, Any]) -> dict[str, Any]:
    """Return what a model's `report` has to gain as it trains on this dataset or loader.

    That is nothing for photographs, unless it has scales already, which would then be outdated.
    """
    pairs = _pairs_in(data)
    if pairs is None:
        return {}
    scales = (pairs.source_scale, pairs.target_scale)
    are_photographs = len(pairs.sizes[0]) == 2 and all(
        own.by_type and own.channels - own.alpha in (1, 3) for own in scales
    )
    if are_photographs and Scales.stored(report) is None:
        return {}
    return record_of(pairs)

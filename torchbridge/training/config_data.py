"""The `data` section of a config."""

from collections.abc import Sequence
from typing import Any

from lightning.pytorch import LightningDataModule

import torchbridge
from torchbridge.diffusion.feed import PairsDataModule
from torchbridge.training.datamodule import SnapshotsDataModule


def data_module(
    data: Any = None,
    times: Sequence[float] | None = None,
    *,
    file: str | None = None,
    read: dict[str, Any] | None = None,
    example: str | None = None,
    hold_out: Sequence[float | str] = (),
    validation: float = 0.0,
    source: str | None = None,
    target: str | None = None,
) -> LightningDataModule:
    """Snapshots, as `SnapshotsDataModule` takes them, or two folders of images.

    Args:
        data: One Dataset for each of `times`.
        times: The times of the datasets.
        file: A data file.
        read: Arguments for `Snapshots.read`.
        example: A built-in example: `swirl`, `shapes`, `gaussians`, `digits` or `mnist`.
        hold_out: Times to keep from training.
        validation: The fraction of the rows or pairs to keep from training.
        source: A folder of images or a pattern, as `ImagePairs` takes, for `DiffusionBridge`.
        target: The folder of their partners.
    """
    if source is None and target is None:
        return SnapshotsDataModule(
            data,
            times,
            file=file,
            read=read,
            example=example,
            hold_out=hold_out,
            validation=validation,
        )
    if (
        source is None
        or target is None
        or hold_out
        or any(x is not None for x in (data, file, example))
    ):
        raise ValueError(
            "Give both the source and the target folder, and no snapshots beside them."
        )
    return PairsDataModule(torchbridge.ImagePairs(source, target), validation)

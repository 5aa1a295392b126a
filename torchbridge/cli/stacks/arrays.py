"""Read and write frames as NPY and NPZ."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchbridge.cli.packing import Packing
from torchbridge.cli.stacks.stack import StoredFrames, choose, decoding, guess_channels
from torchbridge.data.timeline import Timeline
from torchbridge.readers.numpy_files import read_arrays


class NpyWriter:
    """An NPY file holds the frames alone, so their times are only in the report."""

    def names(self, stem: str, count: int) -> list[str]:
        return [f"{stem}.npy"]

    def write(self, paths: Sequence[Path], levels: np.ndarray, timeline: Timeline) -> None:
        np.save(paths[0], levels)


class NpzWriter(NamedTuple):
    """The frames and their times are written under their own names, beside the arrays `kept`."""

    name: str
    time_name: str
    kept: dict[str, Any]

    def names(self, stem: str, count: int) -> list[str]:
        return [f"{stem}.npz"]

    def write(self, paths: Sequence[Path], levels: np.ndarray, timeline: Timeline) -> None:
        arrays: dict[str, Any] = self.kept | {self.name: levels, self.time_name: timeline.times}
        np.savez(paths[0], **arrays)


def _arrays(path: Path) -> dict[str, np.ndarray]:
    try:
        return read_arrays(path)
    except Exception as error:
        if isinstance(error, ValueError) and str(path) in str(error):
            raise ValueError(str(error).replace("rows or features", "or smaller frames")) from None
        with decoding(path, "NumPy"):
            raise


def read_npy(path: Path) -> StoredFrames:
    [levels] = _arrays(path).values()
    channels = guess_channels(levels.shape, path)
    return StoredFrames(levels, None, channels, Packing(levels.dtype), NpyWriter(), [path], [])


def read_npz(path: Path, variable: str | None) -> StoredFrames:
    arrays = _arrays(path)
    stacks = [name for name, array in arrays.items() if array.ndim > 2]
    rows = [name for name, array in arrays.items() if array.ndim == 2]
    name = choose(path, variable, list(arrays), stacks or rows)
    levels = arrays.pop(name)
    timed = [key for key in arrays if key.lower() in ("times", "time", "t", "ts", "timestamps")]
    if len(timed) > 1 and "times" not in timed:
        raise ValueError(f"{path} holds {' and '.join(timed)}. Name the right one 'times'.")
    time_name = timed[0] if len(timed) == 1 else "times"
    times = arrays.pop(time_name, None)
    left = [key for key, array in arrays.items() if array.shape[:1] == levels.shape[:1]]
    left += [key for key in stacks if key in arrays and key not in left]
    notes = [f"Left out of the result, as they were not filled: {', '.join(left)}."] if left else []
    writer = NpzWriter(name, time_name, {key: arrays[key] for key in arrays if key not in left})
    channels = guess_channels(levels.shape, f"{name} in {path}")
    return StoredFrames(levels, times, channels, Packing(levels.dtype), writer, [path], notes)

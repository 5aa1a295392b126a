"""Say what every kind of stack gives, and how it is written again."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np

from torchbridge import _limits
from torchbridge.cli.packing import Packing
from torchbridge.data.timeline import Timeline
from torchbridge.frames.stack import SMALLER, WORKING_COPIES


class Writer(Protocol):
    """A writer stores frames as the ones that were read were stored."""

    def names(self, stem: str, count: int) -> list[str]:
        """Name the files that hold so many frames."""

    def write(self, paths: Sequence[Path], levels: np.ndarray, timeline: Timeline) -> None:
        """Write `levels` `(T, *frame)` to the files of those names."""


class StoredFrames(NamedTuple):
    """A stack holds the stored `levels` `(T, *frame)` of its frames, and any `times` of theirs.

    Its `channel_axes` are those axes of `levels` that are neither time nor space.
    """

    levels: np.ndarray
    times: np.ndarray | None
    channel_axes: tuple[int, ...]
    packing: Packing
    writer: Writer
    files: list[Path]
    notes: list[str]


def spelled(shape: Sequence[int]) -> str:
    return " x ".join(map(str, shape))


def check_size(shape: Sequence[int], path: Path) -> None:
    _limits.check_values(WORKING_COPIES * math.prod(shape), f"The work on {path}", SMALLER)


def guess_channels(shape: Sequence[int], source: object) -> tuple[int, ...]:
    """Find the channels among axes that have no names: a last or second axis of at most four."""
    if len(shape) == 3 and shape[2] in (3, 4):
        raise ValueError(
            f"{source} has the shape {spelled(shape)}, which looks like one colour image."
            " Frames have time as their first axis, then space, then any colours."
        )
    short = [axis for axis in (len(shape) - 1, 1) if len(shape) > 3 and shape[axis] <= 4]
    return tuple(short[:1])


@contextmanager
def decoding(path: Path, kind: str) -> Iterator[None]:
    """Turn a library's failure to read a file into an error that names the file."""
    try:
        yield
    except (MemoryError, ImportError, PermissionError):
        raise
    except Exception as error:  # decoders report damage through many unrelated types
        if isinstance(error, ValueError) and str(error).startswith(str(path)):
            raise
        reason = str(error).partition("\n")[0] or type(error).__name__
        raise ValueError(f"{path} is damaged, or is no {kind} file ({reason}).") from None


def choose(path: Path, wanted: str | None, names: Sequence[str], likely: Sequence[str]) -> str:
    """Return the name that is `wanted`, or else the only `likely` one."""
    if wanted in names:
        return str(wanted)
    if wanted is None and len(likely) == 1:
        return likely[0]
    if wanted is None and likely:
        raise ValueError(f"{path} holds {', '.join(likely)}. Choose one with --variable.")
    lacking = "stack of frames" if wanted is None else repr(wanted)
    raise ValueError(f"{path} has no {lacking}; it holds {', '.join(names) or 'nothing'}.")

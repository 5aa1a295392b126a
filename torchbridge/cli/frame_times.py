"""Work out the times of the frames that `fill` reads, and of those that it writes."""

import argparse
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from torchbridge import _limits
from torchbridge.cli.stacks.folders import uneven_numbers
from torchbridge.cli.stacks.stack import StoredFrames
from torchbridge.data import clock
from torchbridge.data.timeline import Timeline

_MOST_FRAMES = 100_000
_SPELLING = "Write times like 1500.5 or 2024-03-01T12:00."
_STAMP = re.compile(r"((?:19|20)\d\d)(0\d|1[0-2])([0-3]\d)([0-2]\d)([0-5]\d)([0-5]\d)?")


def _typed(words: Sequence[str]) -> list[str]:
    """Return the words of `--times`, or the lines of the file that it names."""
    if len(words) > 1:
        return list(words)
    try:
        lines = Path(words[0]).read_text("utf-8-sig").splitlines()
    except (OSError, UnicodeError):
        raise ValueError(
            f"--times takes a time for each frame, or a UTF-8 file of them; {words[0]} is neither."
        ) from None
    return [line.strip() for line in lines if line.strip()]


def _spelled_out(texts: Sequence[str]) -> Sequence[str]:
    """Write stamps such as 202403012340 as dates, if all the texts are such stamps."""
    stamps = [stamp for stamp in map(_STAMP.fullmatch, texts) if stamp]
    if len(stamps) < len(texts):
        return texts
    return ["{}-{}-{}T{}:{}:{}".format(*stamp.groups("00")) for stamp in stamps]


def _parsed(texts: Sequence[str]) -> tuple[np.ndarray, clock.Clock]:
    try:
        parsed = clock.read(list(dict.fromkeys(texts)), None, None, None)
    except ValueError as error:
        reason = str(error).partition(" Set ")[0]
        raise ValueError(f"{reason} {_SPELLING}") from None
    clock.check_readable(parsed.times, _SPELLING)
    numbers = [parsed.clock.parse(text) for text in texts]
    if parsed.clock.kind == "date":
        return np.array([parsed.clock.show(x) for x in numbers], "datetime64[us]"), parsed.clock
    return np.array(numbers), parsed.clock


def _check_size(count: int, stack: StoredFrames, samples: int) -> None:
    total = count * (1 + samples)
    remedy = "Lower --factor or --samples, or use fewer frames."
    if total > _MOST_FRAMES:
        raise ValueError(f"That is {total:,} frames, and the limit is {_MOST_FRAMES:,}. {remedy}")
    # The frames are held several times over while they are rounded and written.
    _limits.check_values(4 * count * stack.levels[0].size, "Making the frames", remedy)
    _limits.check_values(total * stack.levels[0].size, "The results", remedy)


def timelines(
    stack: StoredFrames, options: argparse.Namespace
) -> tuple[Timeline, Timeline, list[str]]:
    """Return the times of the given frames, those of all that are written, and notes."""
    count = len(stack.levels)
    times = stack.times
    spelling = None
    notes = []
    if options.times:
        if times is not None:
            notes.append(f"--times takes the place of the times in {options.frames}.")
        times = np.array(_typed(options.times))
    elif times is None:
        times = np.arange(count)
        notes.append("The frames have no times, so they are taken to be at 0, 1, 2, ...")
        if uneven_numbers(stack.files):
            notes.append("The numbers in their names are uneven. If the times are, give --times.")
    if times.shape != (count,):
        raise ValueError(f"There are {count} frames, but {times.size} times. Give one for each.")
    if times.dtype.kind in "US":
        times, spelling = _parsed(_spelled_out(times.astype(str).tolist()))
    given = Timeline(times)
    if options.factor:
        _check_size((count - 1) * options.factor + 1, stack, options.samples)
        return given, Timeline(given.divided(options.factor)), notes
    asked = options.at
    if given.in_days:
        asked = [_spelled_out([text])[0] for text in asked]
    if spelling and spelling.kind == "label":
        asked = map(spelling.parse, asked)
    new = np.array([given.within(time) for time in asked], given.times.dtype)
    wanted = np.union1d(given.times, new)
    if repeated := len(given.times) + len(new) - len(wanted):
        notes.append(f"{repeated} of the times of --at had a frame already, which is written once.")
    _check_size(len(wanted), stack, options.samples)
    return given, Timeline(wanted), notes

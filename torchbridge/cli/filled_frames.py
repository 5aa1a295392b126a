"""Do the work of `fill`: read the frames, fit each channel, and write the results."""

import argparse
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchbridge.cli import frame_times, reports
from torchbridge.cli.folder import staged
from torchbridge.cli.stacks import sources
from torchbridge.cli.stacks.stack import StoredFrames, spelled
from torchbridge.data.timeline import Timeline
from torchbridge.frames.filling import fill_frames
from torchbridge.plot.frames import beside_cross_fade

PICTURE = "comparison.png"


class _Channels:
    """A stack's frames are held as `values` `(T, channels, *grid)`, in the data's units."""

    def __init__(self, stack: StoredFrames) -> None:
        self._own_axes = stack.channel_axes
        self._axes = tuple(range(1, 1 + len(stack.channel_axes)))
        moved = np.moveaxis(stack.packing.unpack(stack.levels), self._own_axes, self._axes)
        self._shape = moved.shape[1:]
        self.grid = moved.shape[1 + len(self._axes) :]
        self.values = moved.reshape(len(moved), -1, *self.grid)

    def as_stored(self, values: np.ndarray) -> np.ndarray:
        """Put the channels of other frames back where the file has them."""
        return np.moveaxis(values.reshape(-1, *self._shape), self._axes, self._own_axes)


class _Filler:
    """A filler holds a bridge for each channel, and makes the frames at the `wanted` times.

    Pixels that were given are passed on as they are.
    """

    def __init__(self, values: np.ndarray, given: Timeline, wanted: Timeline) -> None:
        self._values = values
        self.times = given.numbers(wanted.times)
        self.places = np.searchsorted(self.times, given.numbers(given.times))
        complete = ~np.isnan(values).reshape(len(values), -1).any(1)
        self._open = np.setdiff1d(np.arange(len(self.times)), self.places[complete])
        known = torch.from_numpy(self.times[self.places])
        self.bridges = [
            fill_frames(torch.from_numpy(np.ascontiguousarray(channel)), known)
            for channel in values.swapaxes(0, 1)
        ]

    def mean(self) -> np.ndarray:
        return self._frames(lambda bridge, ts: bridge.mean(ts))

    def sample(self, generator: torch.Generator) -> np.ndarray:
        return self._frames(lambda bridge, ts: bridge.sample(ts, generator=generator))

    def _frames(self, make: Callable[[Any, torch.Tensor], torch.Tensor]) -> np.ndarray:
        frames = np.empty((len(self.times), *self._values.shape[1:]))
        if len(self._open):
            ts = torch.from_numpy(self.times[self._open])
            for channel, bridge in enumerate(self.bridges):
                with torch.no_grad():
                    frames[self._open, channel] = make(bridge, ts).numpy()
        frames[self.places] = np.where(np.isnan(self._values), frames[self.places], self._values)
        if not np.isfinite(frames).all():
            raise FloatingPointError("The new frames hold NaN or infinity, so none were written.")
        return frames


def _notes_on(values: np.ndarray) -> list[str]:
    notes = []
    if values.shape[1] > 1:
        notes.append(
            f"The frames have {values.shape[1]} channels, such as colours. Each is filled alone."
        )
    missing = np.isnan(values)
    if missing.any():
        notes.append(f"{missing.sum():,} missing values in the given frames are filled too.")
    if always := missing.all(0).sum():
        notes.append(
            f"{always:,} pixels are missing in every frame. If they are a mask, apply it again."
        )
    return notes


def _notes_of(fits: Sequence[dict[str, Any]]) -> list[str]:
    """Gather the notes of each channel's fit, and name the channels of those that not all share."""
    holders: dict[str, list[str]] = {}
    for channel, fit in enumerate(fits):
        for note in fit["notes"]:
            holders.setdefault(note, []).append(str(channel))
    return [
        note if len(own) == len(fits) else f"Channel {', '.join(own)}: {note}"
        for note, own in holders.items()
    ]


def _say(notes: Sequence[str]) -> list[str]:
    for note in notes:
        print(note, flush=True)
    return list(notes)


def write_results(options: argparse.Namespace) -> None:
    stack = sources.read(Path(options.frames).expanduser(), options.variable)
    given, wanted, time_notes = frame_times.timelines(stack, options)
    channels = _Channels(stack)
    count = len(wanted.times)
    stems = ["filled", *(f"sample_{index + 1}" for index in range(options.samples))]
    files = {stem: stack.writer.names(stem, count) for stem in stems}
    names = [name for stem in stems for name in files[stem]] + [PICTURE, "report.json"]
    with staged(options.out, names, options.overwrite, list(map(str, stack.files))) as folder:
        generator = torch.Generator().manual_seed(options.seed % 2**64)
        first, last = map(given.show, given.times[[0, -1]])
        print(
            f"Read {len(given.times)} frames of {spelled(channels.grid)}, from {first} to {last}."
        )
        notes = _say([*stack.notes, *time_notes, *_notes_on(channels.values)])
        filler = _Filler(channels.values, given, wanted)
        fits = [bridge.report for bridge in filler.bridges]
        notes += _say(_notes_of(fits))
        labels = [wanted.show(time) for time in wanted.times]
        clipped = 0
        for stem in stems:
            frames = filler.mean() if stem == "filled" else filler.sample(generator)
            levels, beyond = stack.packing.pack(channels.as_stored(frames))
            clipped += beyond
            stack.writer.write([folder / name for name in files[stem]], levels, wanted)
            if stem == "filled":
                figure = beside_cross_fade(frames, filler.times, filler.places, labels)
                figure.savefig(folder / PICTURE)
        if stack.packing.dtype.kind != "f" or clipped:
            stored = f"New values are rounded to the given {stack.packing.dtype.name}"
            notes += _say([f"{stored}, and {clipped:,} were clipped to its range."])
        report = {
            "settings": vars(options),
            "times": labels if wanted.in_days else wanted.times.tolist(),
            "given": filler.places.tolist(),
            "time_unit": "days" if wanted.in_days else "that of the times",
            "fits": fits,
            "clipped": clipped,
            "notes": notes,
        }
        reports.write(folder, report, to_come=())
    results = list(dict.fromkeys(name.partition("/")[0] for name in names))
    if options.samples > 2:
        results[2 : options.samples] = ["..."]
    added = count - len(given.times)
    print(f"Wrote {', '.join(results)} to {options.out}: {count} frames, {added} of them new")

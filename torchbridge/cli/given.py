"""The sources and conditions that `sample` is given, checked against what a model takes."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbridge.data import tags
from torchbridge.data.scales import Scale
from torchbridge.data.timed_rows import interpret
from torchbridge.diffusion.task import Shape, Task
from torchbridge.readers import image_folders, images
from torchbridge.readers.image_folders import FolderSummary, Listing, some, spelled
from torchbridge.readers.sources import open_table
from torchbridge.readers.table import Options

_KINDS = {1: "signals", 2: "images", 3: "volumes"}


class Folder(NamedTuple):
    """Holds a folder's images, which the `scale` takes to a model at no loss.

    The files that are `holed` have missing values.
    """

    listing: Listing
    survey: FolderSummary
    scale: Scale
    holed: set[Path]


# These have a row for each target, or one for all. An array holds the names of groups.
Rows = Tensor | np.ndarray
Given = Folder | Rows | None


def is_picture(shape: Shape) -> bool:
    """Return whether a model without scales takes or gives this shape as image files."""
    return len(shape) == 3 and shape[0] in images.CHANNELS


def _folder(place: str, shape: Shape, any_size: bool, stored: Scale | None) -> Folder:
    scale = stored or Scale.released(shape[0])
    listing = image_folders.listing(place)
    paths = list(listing.files.values())
    holed = set()
    calibrated = []

    def read(path: Path) -> images.Picture:
        picture = images.read(path, verify=True)
        if picture.missing is not None:
            holed.add(path)
        if picture.metadata.calibrated:
            calibrated.append(path.name)
        return picture

    survey = image_folders.survey(listing.folder, paths, scale.channels, scale.alpha, read)
    for path, size in zip(paths, survey.sizes):
        if len(size) != len(shape) - 1:
            raise ValueError(
                f"{path} is {spelled(size)}, but this model takes {_KINDS[len(shape) - 1]}."
            )
        if not any_size and size != shape[1:]:
            raise ValueError(
                f"{path} is {spelled(size)}, but this model takes only {spelled(shape[1:])}."
            )
    if stored is None and not all(own.white for own in survey.values):
        raise ValueError(
            f"This model takes values from black to white, which the files of {place} lack: they"
            " hold signed or 32-bit integers. Save them as unsigned 16-bit or float."
        )
    far = stored.note_on(survey.values, place) if stored else None
    if stored and not far:
        # One file in other units hides in the range of the rest. Blank files have no values.
        names = paths if len(paths) == len(survey.values) else [f"a file of {place}"] * len(paths)
        odd = (stored.note_on([own], name) for own, name in zip(survey.values, names))
        far = next(filter(None, odd), None)
    for note in filter(None, (*listing.notes, *survey.notes, far)):
        print(note)
    if calibrated:
        print(
            f"GDAL's scale and offset in {some(calibrated)} are neither applied nor written:"
            " results are in the stored levels of the targets."
        )
    return Folder(listing, survey, scale, holed)


def _rows(rows: Tensor, shape: Shape, what: str) -> Tensor:
    size = math.prod(shape)
    if rows.shape[1] != size:
        raise ValueError(
            f"This model takes {size} numbers at a time, but {what} has {rows.shape[1]}."
        )
    return rows.reshape(-1, *shape)


def _stored(place: str, shape: Shape, task: Task, scale: Scale | None = None) -> Folder | Tensor:
    """Read a folder of images or a table, whichever the shape calls for."""
    if scale or is_picture(shape):
        return _folder(place, shape, task.scalable, scale)
    if Path(place).is_dir():
        raise ValueError(
            f"{place} is a folder, but this model takes a table with {math.prod(shape)} numbers in"
            " a row."
        )
    options = Options("time")
    rows = interpret(open_table(place, options, False), options, False)
    for note in rows.notes:
        print(note)
    return _rows(torch.tensor(rows.points), shape, place)


def _class(words: Sequence[str], task: Task) -> Rows:
    """Read one group's name, or one class's number."""
    text = " ".join(words)
    if task.groups and not (task.takes_numbers and text.isdecimal()):
        place = tags.place_of_name(text, task.groups, "group")
        return tags.decode(torch.tensor([place]), task.groups)
    if not text.isdecimal() or int(text) >= task.classes:
        raise ValueError(f"--condition must be one class from 0 to {task.classes - 1}, not {text}.")
    return torch.tensor([int(text)])


def source(place: str | None, task: Task, scale: Scale | None) -> Given:
    """Read what `--source` names, on the `scale` that the model has stored, if any."""
    if task.source is None:
        if place is not None:
            raise ValueError("This model was trained without sources, so leave out --source.")
        return None
    if not place:
        kind = "FOLDER" if scale or len(task.source) == 3 else "TABLE"
        raise ValueError(f"This model needs --source {kind}.")
    return _stored(place, task.source, task, scale)


def condition(words: Sequence[str] | None, task: Task) -> Given:
    """Read the words of `--condition`: a class, a vector's numbers, a table or a folder."""
    if words is None:
        return None
    if task.condition is None:
        raise ValueError("This model was trained without a condition, so leave out --condition.")
    if task.classes:
        return _class(words, task)
    if len(words) == 1 and len(task.condition) == 3:
        return _stored(words[0], task.condition, task)
    try:
        numbers = torch.tensor([[float(word) for word in words]], dtype=torch.float64)
    except ValueError:
        if len(words) > 1:
            raise ValueError(
                f"--condition takes numbers, or one table, but got {' '.join(words)}."
            ) from None
        return _stored(words[0], task.condition, task)
    return _rows(numbers, task.condition, "--condition")

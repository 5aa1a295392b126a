"""`sample --truth`: score the files that were written against the true ones."""

import json
from pathlib import Path

import numpy as np

from torchbridge._progress import track
from torchbridge.cli import fidelity, units
from torchbridge.cli.fidelity import Fidelity
from torchbridge.cli.given import Folder
from torchbridge.data.scales import Scale
from torchbridge.readers import image_folders, images, pairing
from torchbridge.readers.image_folders import counted, some, spelled

SCORES = "scores.json"
_DETAILS = ("exact", "files")


def holds_scores(folder: str) -> bool:
    """Return whether an earlier run left its scores there, which new results outdate."""
    try:
        return set(json.loads(Path(folder, SCORES).read_text())) == {*Fidelity._fields, *_DETAILS}
    except (OSError, ValueError, TypeError):
        return False


def carried_holes(missing: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Carry a source's missing values to a result of this shape."""
    holes = np.moveaxis(missing, -1, 0)
    if len(holes) != shape[0]:
        holes = np.asarray(holes.any(0, keepdims=True))
    for axis, side in enumerate(shape[1:], 1):
        holes = holes.take(np.arange(side) * holes.shape[axis] // side, axis)
    return holes


def _partners(lead: Folder, place: str) -> list[Path]:
    """Pair as training does, but the truth may hold more files."""
    truths = image_folders.listing(place)
    if len(lead.listing.files) == 1 and Path(place).expanduser().is_file():
        return list(truths.files.values())
    try:
        partners, notes = pairing.matched(lead.listing, truths, spare=True)
    except image_folders.MissingPartnerError:
        truths = image_folders.listing(place, everything=True)
        partners, notes = pairing.matched(lead.listing, truths, spare=True)
    for note in notes:
        print(note)
    return list(partners.values())


class Truth:
    """Holds the true `files` by the names of the results, whose `shapes` are checked at once."""

    def __init__(
        self, place: str, lead: Folder | None, shapes: dict[str, tuple[int, ...]], scale: Scale
    ) -> None:
        if lead is None:
            raise ValueError("--truth pairs with the files of --source, and there are none.")
        paths = _partners(lead, place)
        survey = image_folders.survey(Path(place), paths, scale.channels, scale.alpha)
        for path, size, small, shape in zip(
            paths, survey.sizes, lead.survey.sizes, shapes.values()
        ):
            zoom = shape[1] / small[0]
            if len(size) != len(small) or any(abs(a - b) >= zoom for a, b in zip(size, shape[1:])):
                raise ValueError(
                    f"{path} is {spelled(size)}, but its result will be {spelled(shape[1:])}."
                )
        if not survey.values:
            raise ValueError(f"{place} holds only missing values, so nothing can be scored.")
        self.files = dict(zip(shapes, paths))
        self.scale = scale
        # Floats far beyond white are taken to be in the results' own levels.
        self.in_levels = any(own.dtype.kind == "f" and own.high > 2 for own in survey.values)
        sources = zip(shapes, lead.listing.files.values())
        self.holed = {name: source for name, source in sources if source in lead.holed}
        # Each type has a range of its own, since 8 and 16 bits do not share their units.
        self.spans = {}
        for dtype in {own.dtype.name for own in survey.values}:
            alike = [own for own in survey.values if own.dtype.name == dtype]
            ends = (min(own.low for own in alike), max(own.high for own in alike))
            self.spans[dtype] = units.data_range(dtype, *ends)

    def _result(self, folder: Path, name: str) -> images.Picture:
        """Read a result back, with what its file cannot say: its alpha, white and holes."""
        made = images.read(folder / name)
        made = made._replace(has_alpha=made.has_alpha or (self.scale.alpha and made.white == 1))
        if self.scale.by_type and made.samples.dtype == self.scale.dtype:
            made = made._replace(white=round(2 * self.scale.unit))
        if made.missing is None and name in self.holed:
            missing = images.read(self.holed[name]).missing
            assert missing is not None
            holes = np.moveaxis(carried_holes(missing, (made.bands, *made.sides)), 0, -1)
            made = made._replace(missing=np.broadcast_to(holes, made.samples.shape))
        return made

    def _measure(self, folder: Path, name: str) -> tuple[Fidelity, float]:
        """Return a file's scores, over what it and the truth both hold, and their peak."""
        pictures = (self._result(folder, name), images.read(self.files[name]))
        made, true = pictures
        sides = tuple(map(slice, np.minimum(made.samples.shape[:-1], true.samples.shape[:-1])))
        lone_alpha = made.has_alpha != true.has_alpha
        values = []
        holes = []
        for picture in pictures:
            place = (*sides, slice(-1 if lone_alpha and picture.has_alpha else None))
            values.append(np.moveaxis(picture.samples[place], -1, 0))
            if picture.missing is not None:
                holes.append(np.moveaxis(picture.missing[place], -1, 0))
        by_type = self.scale.by_type and not (self.in_levels and true.white == 1)
        if by_type and made.white and true.white and made.white != true.white:
            values[0] = values[0] * np.float32(true.white / made.white)
        result, truth, *holes = np.broadcast_arrays(*values, *holes)
        span = self.spans.get(true.samples.dtype.name, 1.0)
        missing = np.logical_or.reduce(holes) if holes else None
        return fidelity.measure(result, truth, span, missing), span

    def score(self, folder: Path) -> None:
        """Score the results in a folder, write the scores there, and print their means."""
        scores = {}
        files = {}
        for name in track(self.files, "Scoring", True):
            scores[name], span = self._measure(folder, name)
            files[name] = {"truth": str(self.files[name]), "data_range": span}
            files[name] |= scores[name].record()
        mean = fidelity.mean(list(scores.values()))
        exact = [name for name, score in scores.items() if score.exact]
        report = mean.record() | dict(zip(_DETAILS, (exact, files)))
        (folder / SCORES).write_text(json.dumps(report, indent=2) + "\n")
        spans = " or ".join(f"{span:.6g}" for span in sorted(self.spans.values()))
        print(f"On {counted(len(scores), 'file')}, with a data range of {spans}: {mean}")
        if exact and not mean.exact:
            print(f"Left out, for having no error at all: {some(exact)}.")
        print(f"Each file's scores are in {SCORES}.")

"""Write the results of `sample` as files of the targets' type and units."""

import math
from collections import Counter
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import numpy as np

from torchbridge import _limits
from torchbridge.cli import image_output
from torchbridge.cli.job import Job, Result
from torchbridge.cli.transport import Transport
from torchbridge.cli.truth import SCORES, Truth, carried_holes, holds_scores
from torchbridge.data.model_scales import Scales
from torchbridge.data.scales import Scale
from torchbridge.readers import images
from torchbridge.readers.image_folders import counted, some

# The memory that a U-Net takes for each pixel of a whole image, in units of 8 bytes.
_VALUES_PER_PIXEL = 40
_TYPES = {"8": "uint8", "16": "uint16", "float": "float32"}


class Output(NamedTuple):
    """Describes the file of one result.

    `dtype` is None if it is the scale's own, and `alpha` if it follows the source.
    """

    name: str
    shape: tuple[int, ...]
    dtype: str | None
    alpha: bool | None = None
    holed: bool = False

    def in_a_fit_format(self, scale: Scale) -> "Output":
        """Change the extension, if its format cannot hold the result whole."""
        path = PurePosixPath(self.name)
        dtype = self.dtype or scale.dtype
        name = image_output.name_for(path.name, self.shape, dtype, self.alpha, self.holed)
        return self._replace(name=str(path.with_name(name)))


def _outputs(job: Job, scale: Scale, is_stored: bool) -> list[Output]:
    """A model without stored scales writes at each source's depth."""
    task = job.model.task
    asked = _TYPES.get(job.options.depth)
    if job.lead is None:
        digits = len(str(job.total - 1))
        names = (f"{index:0{digits}}.png" for index in range(job.total))
        return [Output(name, task.target, asked).in_a_fit_format(scale) for name in names]
    listing, survey, _, holed = job.lead
    alpha = scale.alpha if is_stored else None
    outputs = []
    renamed = []
    for path, size, depth in zip(listing.files.values(), survey.sizes, survey.depths):
        shape = (scale.channels, *(round(side * zoom) for side, zoom in zip(size, task.zoom)))
        if isinstance(job.model, Transport):
            work = _VALUES_PER_PIXEL * math.prod(size)
            _limits.check_values(work, f"The network's work on {path}", "Cut the image into tiles.")
        dtype = asked
        if not (asked or is_stored):
            dtype = _TYPES["16" if depth == "float" and scale.channels > 1 else depth]
        own = path.relative_to(listing.folder).as_posix()
        output = Output(own, shape, dtype, alpha, path in holed).in_a_fit_format(scale)
        outputs.append(output)
        if output.name != own:
            renamed.append(f"{own} as {output.name}")
    unmarked = [
        x.name
        for x in outputs
        if x.holed and x.name.lower().endswith(".npy") and "int" in (x.dtype or scale.dtype)
    ]
    if unmarked:
        print(
            f"NPY cannot mark missing integers, so {some(unmarked)} hold the no-data value there,"
            " or else an end of the type's range."
        )
    if renamed:
        print(f"Writing {some(renamed)}, since the format given would lose detail.")
    return outputs


def _note_shallow(job: Job, outputs: list[Output]) -> None:
    depths = job.model.report.get("images", {}).get("target_depths", ["8"])
    shallow = [output.name for output in outputs if output.dtype == "uint8"]
    if shallow and not job.options.depth and depths != ["8"]:
        deeper = "float" if "float" in depths else "16"
        print(
            f"The model learned from deeper targets than the 8 bits of {some(shallow)};"
            f" --depth {deeper} keeps more."
        )


def _check_depth(depth: str | None, scale: Scale) -> None:
    """Values without a white keep their units, which whole numbers may be unable to hold."""
    if depth in (None, "float") or scale.by_type:
        return
    white = np.iinfo(_TYPES[depth]).max
    if min(scale.high, white) - max(scale.low, 0) < 1:
        raise ValueError(
            f"The targets run from {scale.low:.6g} to {scale.high:.6g}, which whole numbers from 0"
            f" to {white} cannot show. Leave out --depth."
        )


def _spread_of(output: Output, scale: Scale) -> Output:
    """A spread is held in floats, so that less than one level is not lost."""
    dtype = "float64" if (output.dtype or scale.dtype) == "float64" else "float32"
    spread = output._replace(name=f"spread/{output.name}", dtype=dtype, alpha=False)
    return spread.in_a_fit_format(scale)


def _write_result(folder: Path, output: Output, result: Result, scale: Scale) -> int:
    """Write a result and its spread, and return how many values were clipped."""
    like = result.picture
    sides = like.sides if like else output.shape[1:]
    zoom = [large / small for large, small in zip(output.shape[1:], sides)]
    missing = None
    if like and like.missing is not None:
        missing = carried_holes(like.missing, output.shape)

    def save(file: Output, values: np.ndarray, nodata: float | None) -> int:
        path = folder / file.name
        path.parent.mkdir(parents=True, exist_ok=True)
        dtype = file.dtype or scale.dtype
        return image_output.write(path, values, dtype, like, zoom, missing, nodata, file.alpha)

    is_marked = like is not None and like.nodata is not None
    if result.spread is not None:
        file = _spread_of(output, scale)
        steps = np.diff(scale.to_file(np.tile([0.0, 1.0], (scale.channels, 1)), output.dtype))
        spread = result.spread.astype(file.dtype, copy=False)
        for band, step in zip(spread, steps):
            band *= step
        save(file, spread, math.nan if is_marked else None)
    mark = scale.nodata
    if like is not None and like.nodata is not None:
        # The source's mark would take the place of a value that targets have.
        if scale.low <= like.nodata <= scale.high:
            like = like._replace(nodata=None)
        elif like.samples.dtype == scale.dtype:
            mark = like.nodata
    return save(output, scale.to_file(result.values, output.dtype), mark)


def _name_other_images(out: str, written: set[str]) -> None:
    """Nothing tells an earlier sample from a user's own picture, so none is removed."""
    folders = {Path(out, inner, name).parent for name in written for inner in ("", "spread")}
    paths = (path for folder in folders for path in folder.glob("*"))
    found = {x.relative_to(out).as_posix() for x in paths if x.suffix.lower() in images.FORMATS}
    others = found - written - {"sheet.png"}
    if others:
        print(f"{out} also holds {some(sorted(others))}, which this run did not write.")


def write(job: Job) -> None:
    """Write a file for each result, and the spreads and scores that were asked for."""
    options = job.options
    scales = Scales.stored(job.model.report)
    scale = scales.target if scales else Scale.released(job.model.task.target[0])
    _check_depth(options.depth, scale)
    outputs = _outputs(job, scale, scales is not None)
    _note_shallow(job, outputs)
    names = [output.name for output in outputs]
    if job.draws > 1:
        names += [_spread_of(output, scale).name for output in outputs]
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"Two results would be named {twice[0]}. Rename one of their sources.")
    truth = None
    if options.truth is not None:
        shapes = {output.name: output.shape for output in outputs}
        truth = Truth(options.truth, job.lead, shapes, scale)
    if truth or (options.overwrite and holds_scores(options.out)):
        names.append(SCORES)
    clipped = 0
    with job.staged(names, list(truth.files.values()) if truth else ()) as folder:
        results = job.results()
        for output in outputs:
            clipped += _write_result(folder, output, next(results), scale)
        if truth:
            truth.score(folder)
    if options.overwrite:
        _name_other_images(options.out, set(names))
    if clipped:
        share = 100 * clipped / sum(math.prod(output.shape) for output in outputs)
        ends = "black or white" if scale.by_type else "the range of the files' type"
        print(f"Clipped to {ends}: {share:.3g}% of the values.")
    print(f"Wrote {counted(len(outputs), 'image')} to {options.out}")
    if job.draws > 1:
        spreads = Path(options.out, "spread")
        print(f"Each is the mean of {job.draws} samples. Their spread is in {spreads}")

"""Fit a bridge through the snapshots in a file, and sample it at new times."""

import argparse
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from torchbridge.cli import options as shared
from torchbridge.cli.earlier import is_annotated
from torchbridge.cli.folder import is_full, staged

if TYPE_CHECKING:
    from torchbridge.cli.drawing import SampleRequest
    from torchbridge.data.snapshots import Snapshots
    from torchbridge.solvers.model import Model

T = TypeVar("T")

RESULTS = ("samples.csv", "interpolation.png", "model.pt", "report.json")
FATES = ("fates.csv", "fates.png")


def configure(parser: argparse.ArgumentParser) -> None:
    shared.add_data(parser)
    shared.add_request(parser)
    parser.add_argument(
        "--method",
        choices=shared.METHODS,
        default="sinkhorn",
        help="the solver (default: sinkhorn)",
    )
    shared.add_reference(parser)


def run(
    options: argparse.Namespace,
    read: Callable[[argparse.Namespace], "Snapshots"] = shared.read_data,
) -> None:
    shared.check_times(options)
    names = list(RESULTS)
    if getattr(options, "labels", None):
        names += FATES
    if any(map(is_annotated, options.file)):
        names.append("samples.h5ad")
    inputs = [*options.file, *(getattr(options, "times", None) or ())]
    model = None
    try:
        with staged(options.out, names, options.overwrite, inputs) as folder:
            data = read(options)

            from torchbridge.cli import drawing
            from torchbridge.readers.table import abridged
            from torchbridge.references.interpolation import interpolate

            request = drawing.SampleRequest.of(options, data.schema, data.times)
            request.check(data, options.method)
            print(f"{data}: {abridged(data.columns, 12)}", flush=True)
            model = interpolate(data, options.method, **shared.fit_settings(options), progress=True)
            for line in model.report.get("notes", []):
                print(line)
            failures = _write(folder, model, data, request, options)
            written = [name for name in names if (folder / name).exists()]
    except BaseException:
        if model is not None:
            _rescue(model)
        raise
    print(f"Wrote {', '.join(written)} to {options.out}")
    if failures:
        raise ValueError(
            f"{' '.join(failures)} The model is kept in {Path(options.out, 'model.pt')}."
        )


def _write(
    folder: Path,
    model: "Model",
    data: "Snapshots",
    request: "SampleRequest",
    options: argparse.Namespace,
) -> list[str]:
    """Write every result that can be, and say why the others could not."""
    from torchbridge.cli import results

    failures: list[str] = []

    def attempt(name: str, write: Callable[[], T]) -> T | None:
        try:
            return write()
        except Exception as error:  # whatever it was, the fit is worth more than this file
            if is_full(error):
                raise
            (folder / name).unlink(missing_ok=True)
            failures.append(
                f"{name} could not be written: {str(error).rstrip('.') or type(error).__name__}."
            )
            return None

    drawn = attempt("samples.csv", lambda: results.write_samples(folder, model, request, data))
    if drawn is not None and any(map(is_annotated, options.file)):
        attempt(
            "samples.h5ad", lambda: results.write_annotated(folder, drawn, data.schema, options.key)
        )
    if data.schema.labels:
        attempt("fates.csv", lambda: results.write_fates(folder, model, options.growth))
    # After the samples, since a forecast adds to the model's report.
    model.save(folder / "model.pt")
    settings = {
        name: value for name, value in vars(options).items() if name not in ("out", "overwrite")
    }
    attempt("report.json", lambda: results.write_report(folder, model, data, settings))
    return failures


def _rescue(model: "Model") -> None:
    """Save the model among the temporary files.

    The output folder has to stay as it was, and may be on a full disk.
    """
    with suppress(OSError, RuntimeError):
        path = Path(tempfile.mkdtemp(prefix="torchbridge-"), "model.pt")
        model.save(path)
        print(
            f"torchbridge: the fit had finished, and its model is kept in {path}", file=sys.stderr
        )

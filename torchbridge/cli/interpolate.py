"""Fit a bridge through the snapshots in a file, and sample it at new times."""

import argparse
from collections.abc import Callable
from typing import TYPE_CHECKING

from torchbridge.cli import options as shared
from torchbridge.cli.folder import staged

if TYPE_CHECKING:
    from torchbridge.data.snapshots import Snapshots

RESULTS = ("samples.csv", "interpolation.png", "model.pt", "report.json")
FATES = ("fates.csv", "fates.png")


def configure(parser: argparse.ArgumentParser) -> None:
    shared.add_data(parser)
    shared.add_request(parser)
    parser.add_argument("--method", choices=shared.METHODS, default="sinkhorn", help="the solver (default: sinkhorn)")
    shared.add_reference(parser)


def run(options: argparse.Namespace, read: Callable[[argparse.Namespace], "Snapshots"] = shared.read_data) -> None:
    shared.check_times(options)
    names = [*RESULTS, *(FATES if getattr(options, "labels", None) else ())]
    annotated = any(path.rstrip("/").lower().endswith((".h5ad", ".zarr")) for path in options.file)
    names += ["samples.h5ad"] * annotated
    with staged(options.out, names, options.overwrite) as folder:
        data = read(options)

        from torchbridge.cli import drawing, results
        from torchbridge.references.interpolation import interpolate

        request = drawing.Request.of(options, data.schema, data.times)
        print(f"{data}: {', '.join(data.columns[:12])}{', ...' * (data.dim > 12)}", flush=True)
        model = interpolate(data, options.method, **shared.fit_settings(options), progress=True)
        for line in model.report.get("notes", []):
            print(line)
        drawn = results.write_samples(folder, model, request, data)
        if annotated:
            results.write_annotated(folder, drawn, data.schema, options.key)
        if data.schema.labels:
            results.write_fates(folder, model, options.growth)
        model.save(folder / "model.pt")
        settings = {name: value for name, value in vars(options).items() if name not in ("out", "overwrite")}
        results.write_report(folder, model, data, settings)
        written = [name for name in names if (folder / name).exists()]
    print(f"Wrote {', '.join(written)} to {options.out}")

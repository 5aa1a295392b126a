"""Fit a bridge through the snapshots in a file, and sample it at new times."""

import argparse
from collections.abc import Callable
from typing import TYPE_CHECKING

from torchbridge.cli import options as shared
from torchbridge.cli.folder import staged

if TYPE_CHECKING:
    from torchbridge.data.snapshots import Snapshots

RESULTS = ("samples.csv", "interpolation.png", "model.pt", "report.json")


def configure(parser: argparse.ArgumentParser) -> None:
    shared.add_data(parser)
    shared.add_request(parser)
    parser.add_argument("--method", choices=shared.METHODS, default="sinkhorn", help="the solver (default: sinkhorn)")
    shared.add_reference(parser)


def run(options: argparse.Namespace, read: Callable[[argparse.Namespace], "Snapshots"] = shared.read_data) -> None:
    shared.check_times(options)
    with staged(options.out, RESULTS, options.overwrite) as folder:
        data = read(options)

        from torchbridge.cli import results
        from torchbridge.references.interpolation import interpolate

        request = results.Request.of(options, data.schema, data.times)
        print(f"{data}: {', '.join(data.columns[:12])}{', ...' * (data.dim > 12)}", flush=True)
        model = interpolate(data, options.method, **shared.fit_settings(options), progress=True)
        for line in model.report.get("notes", []):
            print(line)
        results.write_samples(folder, model, request, data)
        model.save(folder / "model.pt")
        settings = {name: value for name, value in vars(options).items() if name not in ("out", "overwrite")}
        results.write_report(folder, model, data, settings)
    print(f"Wrote {', '.join(RESULTS)} to {options.out}")

"""Sample a saved model at new times."""

import argparse

from torchbridge.cli import options as shared
from torchbridge.cli.folder import staged

RESULTS = ("samples.csv", "interpolation.png")


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a model.pt, or a checkpoint of a training run")
    shared.add_request(parser)


def run(options: argparse.Namespace) -> None:
    shared.check_times(options)
    with staged(options.out, RESULTS, options.overwrite) as folder:
        from torchbridge.catalogue import load
        from torchbridge.cli import drawing, results
        from torchbridge.solvers.model import Model

        model = load(options.model)
        if not isinstance(model, Model):
            raise ValueError(f"{options.model} holds no model of snapshots.")
        results.write_samples(folder, model, drawing.Request.of(options, model.data_schema, model.times), None)
    print(f"Wrote {', '.join(RESULTS)} to {options.out}")

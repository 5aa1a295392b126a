"""Interpolate a generated example: a cloud that swings round and parts in two."""

import argparse
from typing import TYPE_CHECKING

from torchbridge.cli import interpolate
from torchbridge.cli import options as shared

if TYPE_CHECKING:
    from torchbridge.data.snapshots import Snapshots


def configure(parser: argparse.ArgumentParser) -> None:
    shared.add_output(parser, default="demo")
    parser.set_defaults(
        at=["0.5", "1.5", "2.5", "3.5"], forecast=None, samples=2000, method="sinkhorn"
    )
    parser.set_defaults(system="auto", sigma=None, shared_scale=True, max_points=None)
    parser.set_defaults(growth=False, rates=None, sizes=None, source=False, file=[], key=None)


def _example(options: argparse.Namespace) -> "Snapshots":
    from torchbridge.data.examples import swirl

    return swirl(seed=options.seed)


def run(options: argparse.Namespace) -> None:
    interpolate.run(options, _example)

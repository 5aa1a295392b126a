"""`sample` without times: an image or a row for each source, or new ones."""

import argparse

import numpy as np
import pandas as pd

from torchbridge import _random
from torchbridge._signals import unwinding_on_sigterm
from torchbridge.cli import given, image_results
from torchbridge.cli import options as shared
from torchbridge.cli.job import Job, inputs
from torchbridge.cli.results import as_text
from torchbridge.cli.transport import Transport
from torchbridge.data.model_scales import Scales
from torchbridge.diffusion.diffusion_bridge import DiffusionBridge
from torchbridge.solvers.neural.neural_bridge import NeuralBridge

# A model without sources gives so many results by default.
_IMAGES = 16
_ROWS = 2000


def _write_table(job: Job) -> None:
    for name in ("depth", "truth"):
        if vars(job.options)[name] is not None:
            raise ValueError(
                f"This model gives rows of numbers, not images, so leave out --{name}."
            )
    names = ["samples.csv", "spread.csv"] if job.draws > 1 else ["samples.csv"]
    with job.staged(names) as folder:
        parts = zip(*((result.values, result.spread) for result in job.results()))
        for name, rows in zip(names, parts):
            table = pd.DataFrame(np.stack(rows).reshape(job.total, -1)).add_prefix("x")
            if job.lead is not None:
                table.insert(0, "name", [as_text(stem) for stem in job.lead.listing.files])
            table.to_csv(folder / name, index=False, lineterminator="\n")
    print(f"Wrote {', '.join(names)} to {job.options.out}")


def write(model: DiffusionBridge | NeuralBridge, options: argparse.Namespace) -> None:
    """Write the model's targets to `--out`, as images if they can be, and else as a table."""
    _random.seeded(options.seed)
    shared.check_apart(options.out, *inputs(options))
    model.to(shared.device(options))
    sampler = Transport(model) if isinstance(model, NeuralBridge) else model
    with unwinding_on_sigterm():
        if Scales.stored(model.report) or given.is_picture(sampler.task.target):
            image_results.write(Job.of(sampler, options, _IMAGES))
        else:
            _write_table(Job.of(sampler, options, _ROWS))

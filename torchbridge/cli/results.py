"""The files that the commands write."""

import argparse
import json
import platform
import warnings
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Generator, Tensor

from torchbridge import _checks, _limits, _random, plot
from torchbridge._version import __version__
from torchbridge.data.schema import Schema
from torchbridge.data.snapshots import Snapshots
from torchbridge.solvers.model import Model

# A larger coefficient is left to model.pt.
_MOST_LISTED = 100_000


class Request(NamedTuple):
    """The distinct times to interpolate and to forecast, and how to draw."""

    at: list[float]
    forecast: list[float]
    samples: int
    seed: int

    @classmethod
    def of(cls, options: argparse.Namespace, schema: Schema, times: Any) -> "Request":
        """Refuse before the fit what would be refused after it."""
        knots, clock = torch.as_tensor(times, dtype=torch.float64), schema.clock
        first, last = map(clock.show, knots[[0, -1]].tolist())
        at, forecast = ({clock.parse(text): text for text in texts or ()} for texts in (options.at, options.forecast))
        for time, text in at.items():
            try:
                _checks.within(time, knots, "the snapshots")
            except ValueError:
                later = " Use --forecast for later times." * bool(time > knots[-1])
                raise ValueError(
                    f"--at {text} is outside the range of the snapshots, {first} to {last}.{later}"
                ) from None
        for time, text in forecast.items():
            if time <= knots[-1]:
                raise ValueError(f"--forecast {text} is not past the last snapshot, {last}; use --at.")
        size = 4 * (len(at) + len(forecast) + 2) * options.samples * len(schema.columns)
        _limits.check_values(size, "The samples", "Lower --samples.")
        return cls(list(at), list(forecast), options.samples, options.seed)


@torch.no_grad()
def _paths(model: Model, request: Request, generator: Generator | None) -> Tensor:
    """A forecast carries the same paths on."""
    if not request.forecast:
        return model.sample(request.at, request.samples, generator=generator)
    paths = model.sample([*request.at, model.times[-1]], request.samples, generator=generator)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Forecast")
        onward = model.forecast(request.forecast, x=paths[-1], generator=generator)
    for name, entry in model.report.items():
        if name.startswith("forecast"):
            print(*entry["notes"], sep="\n")
    return torch.cat([paths[:-1], onward])


def as_text(cell: str) -> str:
    """A cell that a spreadsheet will not take for a formula."""
    return f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@")) or cell.startswith(("\t", "\r")) else cell


def write_samples(folder: Path, model: Model, request: Request, data: Snapshots | None) -> None:
    """`samples.csv` and `interpolation.png`."""
    schema, generator, samples = model.data_schema, _random.seeded(request.seed), request.samples
    times, paths = request.at + request.forecast, _paths(model, request, generator)
    table = pd.DataFrame(paths.flatten(2).flatten(0, 1).cpu().numpy())
    spelled = [schema.clock.show(time) for time in times]
    table.insert(0, "time", np.repeat(list(map(as_text, spelled)) if schema.clock.prefix else spelled, samples))
    table.insert(0, "path", np.tile(np.arange(samples), len(times)))
    names = [as_text(name) for name in (schema.time, *schema.columns)]
    identifier = "path"
    while identifier in map(str.casefold, names):
        identifier += "_id"
    table.to_csv(folder / "samples.csv", index=False, header=[identifier, *names], lineterminator="\n")
    figure = plot.interpolation(model, request.at, data, forecast=request.forecast, generator=generator)
    figure.savefig(folder / "interpolation.png")


def write_report(folder: Path, model: Model, data: Snapshots, settings: dict[str, Any]) -> None:
    report = {
        "settings": settings,
        "data": {
            "times": [data.schema.clock.show(time) for time in data.times.tolist()],
            "sizes": [len(cloud) for cloud in data.points],
            "columns": data.columns,
            "notes": data.notes,
        },
        "system": {"kind": type(model.system).__name__}
        | {name: x.tolist() for name, x in model.system.state_dict().items() if x.numel() <= _MOST_LISTED},
        **model.report,
        "versions": {"torchbridge": __version__, "python": platform.python_version()}
        | {name: version(name) for name in ("torch", "torchsde", "lightning", "numpy")},
    }
    (folder / "report.json").write_text(json.dumps(report, indent=2, ensure_ascii=False) + "\n", encoding="utf-8")

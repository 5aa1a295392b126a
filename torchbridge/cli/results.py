"""The files that the commands write."""

import json
import platform
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchbridge import _checks, _limits, _random, plot
from torchbridge._version import __version__
from torchbridge.data.snapshots import Snapshots
from torchbridge.solvers.model import Model


def check_request(data: Snapshots, at: Sequence[str], samples: int) -> None:
    """Refuse before the fit what would be refused after it."""
    times = torch.tensor([data.schema.clock.parse(time) for time in at], dtype=torch.float64)
    for text, time in zip(at, times):
        try:
            _checks.within(time, data.times, "the snapshots")
        except ValueError:
            first, last = map(data.schema.clock.show, data.times[[0, -1]].tolist())
            raise ValueError(f"--at {text} is outside the range of the snapshots, {first} to {last}.") from None
    _limits.check_values(4 * (len(at) + 2) * samples * data.dim, "The samples", "Lower --samples.")


def as_text(cell: str) -> str:
    """A cell that a spreadsheet will not take for a formula."""
    return f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@")) or cell.startswith(("\t", "\r")) else cell


def write_samples(
    folder: Path, model: Model, at: Sequence[str], samples: int, seed: int, data: Snapshots | None
) -> None:
    """`samples.csv` and `interpolation.png`."""
    schema, generator = model.data_schema, _random.seeded(seed)
    times = list(dict.fromkeys(schema.clock.parse(time) for time in at))
    with torch.no_grad():
        paths = model.sample(times, samples, generator=generator)
    table = pd.DataFrame(paths.flatten(2).flatten(0, 1).cpu().numpy())
    spelled = [schema.clock.show(time) for time in times]
    table.insert(0, "time", np.repeat(list(map(as_text, spelled)) if schema.clock.prefix else spelled, samples))
    table.insert(0, "path", np.tile(np.arange(samples), len(times)))
    names = [as_text(name) for name in (schema.time, *schema.columns)]
    identifier = "path"
    while identifier in map(str.casefold, names):
        identifier += "_id"
    table.to_csv(folder / "samples.csv", index=False, header=[identifier, *names], lineterminator="\n")
    plot.interpolation(model, times, data, generator=generator).savefig(folder / "interpolation.png")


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
        | {name: tensor.tolist() for name, tensor in model.system.state_dict().items()},
        **model.report,
        "versions": {"torchbridge": __version__, "python": platform.python_version()}
        | {name: version(name) for name in ("torch", "torchsde", "lightning", "numpy")},
    }
    (folder / "report.json").write_text(json.dumps(report, indent=2, ensure_ascii=False) + "\n", encoding="utf-8")

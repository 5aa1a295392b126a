"""Write the files that the commands produce."""

import warnings
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchbridge import _extras, _random, plot
from torchbridge.cli import drawing, reports
from torchbridge.data.schema import Schema
from torchbridge.data.snapshots import Snapshots
from torchbridge.solvers.model import Model

# A larger coefficient is left to model.pt.
_MOST_LISTED = 100_000


def as_text(cell: str) -> str:
    """Escape a cell so that a spreadsheet will not take it for a formula."""
    if cell.lstrip().startswith(("=", "+", "-", "@")) or cell.startswith(("\t", "\r")):
        return f"'{cell}"
    return cell


def _cells(values: Any) -> Any:
    """Escape the text in a column, and leave numbers as they are."""
    column = pd.Series(values)
    if column.dtype.kind not in "OU":
        return column
    return column.map(
        {cell: as_text(cell) if isinstance(cell, str) else str(cell) for cell in column.unique()}
    )


def _times(schema: Schema, times: Any) -> Any:
    spelled = {time: schema.clock.show(time) for time in set(times)}
    return pd.Series(times).map(
        {t: as_text(text) if schema.clock.prefix else text for t, text in spelled.items()}
    )


def _write_table(
    path: Path, about: dict[str, Any], time: str, values: np.ndarray, columns: Sequence[Any]
) -> None:
    """Write a CSV file. Our own columns come first, renamed if the user's have their names."""
    theirs = [as_text(str(name)) for name in columns]
    taken = {name.casefold() for name in (time, *theirs)}
    ours = []
    for name in about:
        while name != "time" and name in taken:
            name += "_id"
        ours.append(as_text(time) if name == "time" else name)
    table = pd.concat([pd.DataFrame(about), pd.DataFrame(values)], axis=1)
    table.to_csv(path, index=False, header=ours + theirs, lineterminator="\n")


def _write_picture(path: Path, draw: Callable[[], Any]) -> None:
    try:
        draw().savefig(path)
    except Exception as error:  # whatever it was, the fit is worth more than its picture
        if isinstance(error, OSError):
            raise
        path.unlink(missing_ok=True)
        warnings.warn(
            f"{path.name} could not be drawn: {' '.join(str(error).split())}", stacklevel=2
        )


def write_samples(
    folder: Path, model: Model, request: drawing.SampleRequest, data: Snapshots | None
) -> drawing.SampleRows:
    """Write `samples.csv` and `interpolation.png`."""
    schema = model.data_schema
    generator = _random.seeded(request.seed)
    drawn = drawing.draw(model, request, generator)
    about = {name: _cells(column) for name, column in drawn.about.items()}
    about["time"] = _times(schema, drawn.about["time"])
    _write_table(folder / "samples.csv", about, schema.time, drawn.values, schema.columns)
    _write_picture(
        folder / "interpolation.png",
        lambda: plot.interpolation(
            model, request.at, data, forecast=request.forecast, generator=generator
        ),
    )
    return drawn


def write_annotated(
    folder: Path, drawn: drawing.SampleRows, schema: Schema, key: str | None
) -> None:
    """Write `samples.h5ad`, with the features in `X`, and in `obsm` if they came from there."""
    anndata = _extras.require("anndata", "anndata")
    obs = drawn.about.rename(
        columns={"time": schema.time} if schema.time not in drawn.about else {}
    )
    if schema.clock.kind != "number":
        obs[f"{schema.time}_label"] = [schema.clock.show(time) for time in drawn.about["time"]]
    obsm = {key: drawn.values} if key is not None and schema.columns[0] == f"{key}_1" else None
    # anndata writes text only from plain objects, not from pandas' string dtype, and no integer
    # past 64 bits.
    plain = nullcontext()
    if hasattr(pd.options, "future"):
        plain = pd.option_context("future.infer_string", False)
    with warnings.catch_warnings(), plain:
        columns = {
            name: x.to_numpy() if x.dtype.kind in "biuf" else list(map(str, x))
            for name, x in obs.items()
        }
        obs = pd.DataFrame(columns, index=list(map(str, obs.index)))
        warnings.filterwarnings("ignore", "Variable names are not unique")
        cells = anndata.AnnData(
            drawn.values, obs, pd.DataFrame(index=list(schema.columns)), obsm=obsm
        )
        cells.write_h5ad(folder / "samples.h5ad")


def write_fates(folder: Path, model: Model, growth: bool) -> None:
    """Write `fates.csv`, with every row's fates at the last snapshot, and `fates.png`."""
    whole = model.kept_rows()
    schema = model.data_schema
    fates = pd.concat([model.fates(time, model.times[-1]) for time in model.times])
    about = {
        "row": _cells(fates.index.to_numpy()),
        "time": _times(schema, np.repeat(model.times, list(map(len, whole.points)))),
    }
    for name, values in (("group", whole.groups), ("label", whole.labels)):
        if values is not None:
            about[name] = _cells(np.concatenate(values))
    if growth:
        about["growth"] = torch.cat([model.growth(time) for time in model.times]).numpy()
    _write_table(folder / "fates.csv", about, schema.time, fates.to_numpy().round(6), fates.columns)
    _write_picture(folder / "fates.png", lambda: plot.fates(model))


def write_report(folder: Path, model: Model, data: Snapshots, settings: dict[str, Any]) -> None:
    coefficients = {
        name: x.tolist()
        for name, x in model.system.state_dict().items()
        if x.numel() <= _MOST_LISTED
    }
    report = {
        "settings": settings,
        "data": {
            "times": [data.schema.clock.show(time) for time in data.times.tolist()],
            "sizes": [len(cloud) for cloud in data.points],
            "columns": data.columns,
            "notes": data.notes,
        },
        "system": {"kind": type(model.system).__name__, **coefficients},
        **model.report,
    }
    reports.write(folder, report)

"""Snapshots from a table with one row for each point."""

from collections.abc import Sequence

import pandas as pd

from torchbridge._files import PathLike
from torchbridge.data.snapshots import Snapshots


def read(path: PathLike, time: str, columns: Sequence[str] | None, weight: str | None) -> Snapshots:
    table = pd.read_csv(path)
    for name in [time, *(columns or []), *([weight] if weight else [])]:
        if name not in table:
            raise ValueError(f"{path} has no column {name!r}; its columns are {', '.join(table.columns)}.")
    names = list(columns or [name for name in table.select_dtypes("number") if name not in (time, weight)])
    times, groups = zip(*table.groupby(time, dropna=False))
    weights = [group[weight] for group in groups] if weight else None
    data = Snapshots(times, [group[names] for group in groups], weights, columns=names)
    data._schema = data._schema._replace(time=time)
    return data

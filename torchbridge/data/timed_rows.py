"""The complete rows of one table, each with its time on a clock."""

from typing import NamedTuple

import numpy as np

from torchbridge.data import clock
from torchbridge.data.clock import Clock
from torchbridge.data.tags import per_row
from torchbridge.readers.columns import ColumnReader
from torchbridge.readers.number_text import MISSING
from torchbridge.readers.table import Options, Table

TAGS = ("names", "labels", "groups", "rates")


class Rows(NamedTuple):
    """One entry for each complete row. `times` is None for a source that is a single snapshot.

    `names` are the features', and `tags` holds the rows' names and any labels, groups and rates.
    """

    names: list[str]
    points: np.ndarray
    weights: np.ndarray | None
    times: np.ndarray | None
    time_name: str
    clock: Clock
    notes: list[str]
    tags: dict[str, np.ndarray]
    shared_unit: bool


def _times(reader: ColumnReader, column: int) -> tuple[np.ndarray, Clock]:
    cells = reader.table.columns[column]
    if not isinstance(cells, list):
        distinct = np.unique(cells[np.isfinite(cells)])
        if len(distinct) > 10_000 or clock.infer([f"{time:.15g}" for time in distinct]).kind != "date":
            return reader.flag(column, cells, "a time", ""), Clock()
        cells = [f"{time:.15g}" for time in cells]
    spellings = [text for text in dict.fromkeys(cells) if text.casefold() not in MISSING]
    try:
        found = clock.infer(
            spellings,
            reader.decimal(column) if column in reader.marks else reader.options.decimal,
            reader.options.date_order,
        )
    except ValueError as error:
        raise ValueError(f"{reader.table.source}, column {reader.table.names[column]!r}: {error}") from None
    known = {text: found.value(text) for text in spellings}
    if spellings and (value := known[first := spellings[0]]) is not None:
        name = reader.table.names[column]
        if found.kind == "date" and (first.isdigit() or found.show(value)[:4] not in first):
            reader.notes.append(f"Read {name!r} as dates: {first} is {found.show(value)}.")
        if found.prefix.endswith("-"):
            reader.notes.append(f"Read the '-' in {name!r} as a hyphen, not a sign: {first} is {value:g}.")
    values = np.array([known.get(cell) for cell in cells], dtype=np.float64)
    return reader.flag(
        column,
        values,
        "a time" + f" like {spellings[0]!r}" * bool(spellings and known[spellings[0]] is not None),
        "",
    ), found


def interpret(table: Table, options: Options, timed: bool) -> Rows:
    time, weight = (
        table.find(options.time) if timed else None,
        None if options.weight is None else table.find(options.weight),
    )
    if not len(table.lines):
        raise ValueError(f"{table.source} has no rows.")
    reader = ColumnReader(table, options)
    named = {name: getattr(options, name) for name in TAGS if getattr(options, name) is not None}
    places = {name: table.find(column) for name, column in named.items() if isinstance(column, str)}
    features = reader.features({time, weight, *places.values()})
    if not features:
        raise ValueError(f"{table.source} has no column of numbers to interpolate. {' '.join(reader.notes)}".strip())
    times, found = (None, Clock()) if time is None else _times(reader, time)
    points = np.stack([reader.numbers(i) for i in features], 1)
    weights = None if weight is None else reader.numbers(weight)
    if weight is not None and weights is not None and (weights < 0).any():
        raise ValueError(f"{table.where(int((weights < 0).argmax()), weight)}: a weight must not be negative.")
    tags = {"names": reader.row_names()}
    for name, given in named.items():
        if name not in places:
            tags[name] = per_row([given], [len(points)], name)[0]
        else:
            tags[name] = reader.numbers(places[name]) if name == "rates" else reader.values(places[name])
    if "groups" in places:
        known = [
            0.0 if str(group).casefold() not in ("", "nan", "<na>") else np.nan for group in tags["groups"].tolist()
        ]
        reader.flag(places["groups"], np.array(known), "a group", "")
    if reader.bad.all():
        raise ValueError(f"{table.source} has no complete row.")
    if reader.bad.any():
        first = table.lines[int(reader.bad.argmax())]
        reader.notes.append(
            f"Dropped {reader.bad.sum()} incomplete row(s) of {table.source}, the first being row {first}."
        )
        points, tags = points[~reader.bad], {name: values[~reader.bad] for name, values in tags.items()}
        weights, times = (None if part is None else part[~reader.bad] for part in (weights, times))
    names = [table.names[i] for i in features]
    return Rows(
        names,
        points,
        weights,
        times,
        options.time if time is None else table.names[time],
        found,
        reader.notes,
        tags,
        table.shared_unit,
    )

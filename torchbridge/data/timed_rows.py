"""Extract the complete rows of one table, each with its time on a clock."""

from typing import NamedTuple

import numpy as np

from torchbridge.data import clock
from torchbridge.data.clock import Clock
from torchbridge.data.tags import per_row
from torchbridge.readers.columns import ColumnReader
from torchbridge.readers.number_text import MISSING, as_cell, option
from torchbridge.readers.table import Options, Table, typed_numbers

TAGS = ("names", "labels", "groups", "rates")


class Rows(NamedTuple):
    """These arrays have one entry for each complete row of a table.

    `times` is None for a source that is a single snapshot, and `spelled` has the times as the table
    gave them. `names` names the features, and `tags` holds the rows' names and any labels, groups
    and rates.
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
    spelled: np.ndarray | None


def _spelled(cells: np.ndarray) -> list[str]:
    """Spell numbers as cells. A fraction kept in float32 gets the digits it was written with."""
    distinct, index = np.unique(cells, return_inverse=True)
    with np.errstate(over="ignore"):
        was_float32 = (distinct.astype(np.float32) == distinct).all()
    texts = []
    for x in distinct.tolist():
        if x.is_integer():
            texts.append(as_cell(int(x)))
        else:
            texts.append(as_cell(np.float32(x) if was_float32 else x))
    return [texts[i] for i in index]


def _times(reader: ColumnReader, column: int) -> tuple[np.ndarray, Clock]:
    cells = reader.table.columns[column]
    name = reader.table.names[column]
    options = reader.options
    if isinstance(cells, list) and (numbers := typed_numbers(cells)) is not None:
        cells = numbers
    if not isinstance(cells, list):
        if len(np.unique(cells)) > 10_000:
            return reader.flag(column, cells, "a time", ""), Clock()
        cells = _spelled(cells)
    reader.snapshots = np.array(cells, dtype=object)
    spellings = [
        text
        for text in dict.fromkeys(cells)
        if text.casefold() not in MISSING or clock.is_mapped(text, options.time_map)
    ]
    mark = reader.decimal(column) if column in reader.marks else options.decimal
    try:
        found, known, notes = clock.read(spellings, mark, options.date_order, options.time_map)
    except ValueError as error:
        raise ValueError(f"{reader.table.source}, column {name!r}: {error}") from None
    reader.notes += notes
    first = next((text for text in spellings if known[text] is not None), None)
    if first is not None and (value := known[first]) is not None:
        if found.kind == "date" and (first.isdigit() or found.show(value)[:4] not in first):
            reader.notes.append(f"Read {name!r} as dates: {first} is {found.show(value)}.")
        if found.prefix.endswith("-"):
            reader.notes.append(
                f"Read the '-' in {name!r} as a hyphen, not a sign: {first} is {value:g}."
            )
    values = np.array([known.get(cell) for cell in cells], dtype=np.float64)
    kind = "a time" if first is None else f"a time like {first!r}"
    remedy = f"give labels their times with {option('time_map')}, "
    return reader.flag(column, values, kind, remedy), found


def interpret(table: Table, options: Options, timed: bool) -> Rows:
    """Read a table's features, weights and tags, and its column of times if it is `timed`."""
    time = table.find(options.time) if timed else None
    weight = None if options.weight is None else table.find(options.weight)
    if not len(table.lines):
        raise ValueError(f"{table.source} has no rows.")
    reader = ColumnReader(table, options)
    named = {name: getattr(options, name) for name in TAGS if getattr(options, name) is not None}
    places = {name: table.find(column) for name, column in named.items() if isinstance(column, str)}
    times, found = (None, Clock()) if time is None else _times(reader, time)
    names, points = reader.points({time, weight, *places.values()})
    weights = None if weight is None else reader.numbers(weight)
    if weight is not None and weights is not None and (weights < 0).any():
        raise ValueError(
            f"{table.where(int((weights < 0).argmax()), weight)}: a weight must not be negative."
        )
    tags = {"names": reader.row_names()}
    for name, given in named.items():
        if name not in places:
            tags[name] = per_row([given], [len(points)], name)[0]
        elif name == "rates":
            tags[name] = reader.numbers(places[name])
        else:
            tags[name] = reader.values(places[name])
    if "groups" in places:
        known = [
            0.0 if str(group).casefold() not in ("", "nan", "<na>") else np.nan
            for group in tags["groups"].tolist()
        ]
        reader.flag(places["groups"], np.array(known), "a group", "")
    spelled = reader.snapshots
    if spelled is None and times is not None:
        spelled = times.astype(str).astype(object)
    if reader.bad.all():
        raise ValueError(f"{table.source} has no complete row.")
    if reader.bad.any():
        first = table.lines[int(reader.bad.argmax())]
        reader.notes.append(
            f"Dropped {reader.bad.sum()} incomplete row(s) of {table.source},"
            f" the first being row {first}."
        )
        if lost := reader.emptied(reader.bad):
            reader.notes.append(f"That dropped every row at {lost}.")
        points = points[~reader.bad]
        tags = {name: values[~reader.bad] for name, values in tags.items()}
        weights, times, spelled = (
            None if part is None else part[~reader.bad] for part in (weights, times, spelled)
        )
    return Rows(
        names=names,
        points=points,
        weights=weights,
        times=times,
        time_name=options.time if time is None else table.names[time],
        clock=found,
        notes=reader.notes,
        tags=tags,
        shared_unit=table.matrix is not None,
        spelled=spelled,
    )

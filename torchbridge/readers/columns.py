"""What a table's cells mean: which columns are features, and their numbers and times."""

from typing import NamedTuple

import numpy as np

from torchbridge.data import clock
from torchbridge.data.clock import Clock
from torchbridge.readers import number_text
from torchbridge.readers.number_text import MISSING, option
from torchbridge.readers.table import Options, Table, is_index


class Rows(NamedTuple):
    """One entry for each complete row. `times` is None for a source that is a single snapshot."""

    names: list[str]
    points: np.ndarray
    weights: np.ndarray | None
    times: np.ndarray | None
    time_name: str
    clock: Clock
    notes: list[str]


class _Reader:
    def __init__(self, table: Table, options: Options) -> None:
        self.table, self.options, self.notes = table, options, list(table.notes)
        self.bad = np.zeros(len(table.lines), bool)
        self.marks = {
            i: number_text.decimal_mark(cells)
            for i, cells in enumerate(table.columns)
            if isinstance(cells, list) and self._numeric(cells)
        }

    @staticmethod
    def _numeric(cells: list[str]) -> bool:
        """Whether at least half of the cells that hold anything are numbers, judging by a spread of them."""
        given = [cell for cell in cells if cell.casefold() not in MISSING]
        given = given[:: 1 + len(given) // 2000]
        hits = sum(
            number_text.to_number(cell, ".") is not None or number_text.to_number(cell, ",") is not None
            for cell in given
        )
        return bool(given) and 2 * hits >= len(given)

    def is_numeric(self, column: int) -> bool:
        cells = self.table.columns[column]
        return column in self.marks if isinstance(cells, list) else not np.isnan(cells).all()

    def decimal(self, column: int) -> str:
        """The column's own mark, or else the one that the other columns agree on."""
        cells, seen = self.table.columns[column], set(self.marks.values()) - {None}
        if own := self.options.decimal or self.marks.get(column):
            return own
        assert isinstance(cells, list)
        agreed = seen.pop() if len(seen) == 1 else None
        for mark in ",." if agreed or seen or self.table.delimiter == ";" else ",":
            if (row := number_text.first_ambiguous(cells, mark)) is None:
                continue
            if agreed is None or (mark == "." and agreed == "," and self.table.delimiter == ","):
                raise ValueError(
                    f"{self.table.where(row, column)}: in {cells[row]!r} the {mark!r} could be a decimal mark or a"
                    f" thousands separator. Set {option('decimal')} to the decimal mark."
                )
            if agreed != mark:
                name = self.table.names[column]
                self.notes.append(f"Read the {mark!r} in {name!r} as a thousands separator, as other columns imply.")
        return agreed or "."

    def flag(self, column: int, values: np.ndarray, kind: str, remedy: str) -> np.ndarray:
        unreadable = ~np.isfinite(values)
        if unreadable.any() and not self.options.drop_incomplete:
            row = int(unreadable.argmax())
            cell = str(self.table.columns[column][row])
            cause = "the value is missing" if cell.casefold() in MISSING else f"{cell[:40]!r} is not {kind}"
            drop = f"drop such rows with {option('drop_incomplete')}"
            raise ValueError(f"{self.table.where(row, column)}: {cause}. Fix it, {remedy}or {drop}.")
        self.bad |= unreadable
        return values

    def numbers(self, column: int) -> np.ndarray:
        cells = self.table.columns[column]
        values = number_text.to_numbers(cells, self.decimal(column)) if isinstance(cells, list) else cells
        return self.flag(column, values, "a finite number", "leave the column out with --columns, ")

    def times(self, column: int) -> tuple[np.ndarray, Clock]:
        cells = self.table.columns[column]
        if not isinstance(cells, list):
            distinct = np.unique(cells[np.isfinite(cells)])
            if len(distinct) > 10_000 or clock.infer([f"{time:.15g}" for time in distinct]).kind != "date":
                return self.flag(column, cells, "a time", ""), Clock()
            cells = [f"{time:.15g}" for time in cells]
        spellings = [text for text in dict.fromkeys(cells) if text.casefold() not in MISSING]
        try:
            found = clock.infer(
                spellings,
                self.decimal(column) if column in self.marks else self.options.decimal,
                self.options.date_order,
            )
        except ValueError as error:
            raise ValueError(f"{self.table.source}, column {self.table.names[column]!r}: {error}") from None
        known = {text: found.value(text) for text in spellings}
        if spellings and (value := known[first := spellings[0]]) is not None:
            name = self.table.names[column]
            if found.kind == "date" and (first.isdigit() or found.show(value)[:4] not in first):
                self.notes.append(f"Read {name!r} as dates: {first} is {found.show(value)}.")
            if found.prefix.endswith("-"):
                self.notes.append(f"Read the '-' in {name!r} as a hyphen, not a sign: {first} is {value:g}.")
        values = np.array([known.get(cell) for cell in cells], dtype=np.float64)
        return self.flag(
            column,
            values,
            "a time" + f" like {spellings[0]!r}" * bool(spellings and known[spellings[0]] is not None),
            "",
        ), found

    def features(self, taken: set[int | None]) -> list[int]:
        table = self.table
        if self.options.columns is not None:
            chosen = [i for name in self.options.columns for i in table.groups.get(name) or [table.find(name)]]
            if taken & set(chosen) or len(set(chosen)) < len(chosen):
                raise ValueError("columns must name each feature once, and neither the time nor the weight.")
            return chosen
        offered = [i for i in table.groups.get("", range(len(table.names))) if i not in taken]
        for i in [i for i in offered if is_index(table.names[i])]:
            offered.remove(i)
            if self.is_numeric(i) or any(table.columns[i]):
                self.notes.append(f"Left out the unnamed column {i + 1} of {table.source}.")
        if text := [table.names[i] for i in offered if not self.is_numeric(i)]:
            self.notes.append(f"Left out text or empty columns: {', '.join(text)}.")
        chosen = [i for i in offered if self.is_numeric(i)]
        if len({table.names[i] for i in chosen}) < len(chosen):
            for i in chosen:
                table.find(table.names[i])
        return chosen


def interpret(table: Table, options: Options, timed: bool) -> Rows:
    time, weight = (
        table.find(options.time) if timed else None,
        None if options.weight is None else table.find(options.weight),
    )
    if not len(table.lines):
        raise ValueError(f"{table.source} has no rows.")
    reader = _Reader(table, options)
    features = reader.features({time, weight})
    if not features:
        raise ValueError(f"{table.source} has no column of numbers to interpolate. {' '.join(reader.notes)}".strip())
    times, found = (None, Clock()) if time is None else reader.times(time)
    points = np.stack([reader.numbers(i) for i in features], 1)
    weights = None if weight is None else reader.numbers(weight)
    if weight is not None and weights is not None and (weights < 0).any():
        raise ValueError(f"{table.where(int((weights < 0).argmax()), weight)}: a weight must not be negative.")
    if reader.bad.all():
        raise ValueError(f"{table.source} has no complete row.")
    if reader.bad.any():
        first = table.lines[int(reader.bad.argmax())]
        reader.notes.append(
            f"Dropped {reader.bad.sum()} incomplete row(s) of {table.source}, the first being row {first}."
        )
        points = points[~reader.bad]
        weights, times = (None if part is None else part[~reader.bad] for part in (weights, times))
    names = [table.names[i] for i in features]
    return Rows(names, points, weights, times, options.time if time is None else table.names[time], found, reader.notes)

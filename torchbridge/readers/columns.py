"""Which columns of a table are features, and their numbers."""

import re

import numpy as np

from torchbridge.readers.number_text import MISSING, decimal_mark, first_ambiguous, option, to_number, to_numbers
from torchbridge.readers.table import Options, Table, is_index


class ColumnReader:
    """Reads columns one at a time, and collects notes and the rows that are `bad`."""

    def __init__(self, table: Table, options: Options) -> None:
        self.table, self.options, self.notes = table, options, list(table.notes)
        self.bad = np.zeros(len(table.lines), bool)
        self.marks = {
            i: decimal_mark(cells)
            for i, cells in enumerate(table.columns)
            if isinstance(cells, list) and self._numeric(cells)
        }

    @staticmethod
    def _numeric(cells: list[str]) -> bool:
        """Whether at least half of the cells that hold anything are numbers, judging by a spread of them."""
        given = [cell for cell in cells if cell.casefold() not in MISSING]
        given = given[:: 1 + len(given) // 2000]
        hits = sum(to_number(cell, ".") is not None or to_number(cell, ",") is not None for cell in given)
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
            if (row := first_ambiguous(cells, mark)) is None:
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
        values = to_numbers(cells, self.decimal(column)) if isinstance(cells, list) else cells
        return self.flag(column, values, "a finite number", "leave the column out with --columns, ")

    def values(self, column: int) -> np.ndarray:
        """A column that describes its rows: whole numbers if that is all it holds, and else as it is spelled."""
        cells = self.table.columns[column]
        if isinstance(cells, list):
            plain = all(re.fullmatch(r"-?(0|[1-9]\d{0,17})", cell) for cell in set(cells))
            return np.array(cells, np.int64 if plain else object)
        return cells.astype(np.int64) if np.isfinite(cells).all() and (cells == cells.round()).all() else cells

    def row_names(self) -> np.ndarray:
        """The table's own index, or an unnamed first column such as pandas and R write, or else 0, 1, ..."""
        table = self.table
        if table.index is not None:
            return table.index
        if is_index(table.names[0]) and len(set(table.columns[0])) == len(table.lines):
            return self.values(0)
        return np.arange(len(table.lines))

    def features(self, taken: set[int | None]) -> list[int]:
        table = self.table
        if self.options.columns is not None:
            chosen = [i for name in self.options.columns for i in table.groups.get(name) or [table.find(name)]]
            if taken & set(chosen) or len(set(chosen)) < len(chosen):
                raise ValueError(
                    "columns must name each feature once, and no column that has another use, such as the time."
                )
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

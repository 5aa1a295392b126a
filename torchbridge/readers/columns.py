"""Choose which columns of a table are features, and parse their numbers."""

from functools import cached_property

import numpy as np

from torchbridge.readers import identifiers
from torchbridge.readers.number_text import (
    MISSING,
    TRUTHS,
    decimal_mark,
    first_ambiguous,
    option,
    to_number,
    to_numbers,
)
from torchbridge.readers.table import Options, Table, abridged, find_all, is_index


class ColumnReader:
    """This reader parses columns one at a time, and collects notes and the rows that are `bad`."""

    def __init__(self, table: Table, options: Options) -> None:
        self.table = table
        self.options = options
        self.notes = list(table.notes)
        self.bad = np.zeros(len(table.lines), bool)
        # Each row's time as it is spelled, once that is known.
        self.snapshots: np.ndarray | None = None
        self.marks = {
            i: decimal_mark(cells)
            for i, cells in enumerate(table.columns)
            if isinstance(cells, list) and self._numeric(cells)
        }

    @cached_property
    def _seen_marks(self) -> frozenset[str | None]:
        return frozenset(self.marks.values()) - {None}

    @staticmethod
    def _numeric(cells: list[str]) -> bool:
        """Return whether at least half of the filled cells are numbers, judging by a sample."""
        given = [cell for cell in cells if cell.casefold() not in MISSING]
        given = given[:: 1 + len(given) // 2000]
        hits = sum(
            to_number(cell, ".") is not None or to_number(cell, ",") is not None for cell in given
        )
        return bool(given) and 2 * hits >= len(given)

    def is_numeric(self, column: int) -> bool:
        cells = self.table.columns[column]
        return column in self.marks if isinstance(cells, list) else not np.isnan(cells).all()

    def decimal(self, column: int) -> str:
        """Return the column's own decimal mark, or else the one that the other columns agree on."""
        cells = self.table.columns[column]
        seen = self._seen_marks
        if own := self.options.decimal or self.marks.get(column):
            return own
        assert isinstance(cells, list)
        agreed = next(iter(seen)) if len(seen) == 1 else None
        # A point is in doubt only where something suggests that commas may be decimal marks.
        doubtful = ",." if agreed or seen or self.table.delimiter == ";" else ","
        for mark in doubtful:
            row = first_ambiguous(cells, mark)
            if row is None:
                continue
            if agreed is None or (mark == "." and agreed == "," and self.table.delimiter == ","):
                raise ValueError(
                    f"{self.table.where(row, column)}:"
                    f" in {cells[row]!r} the {mark!r} could be a decimal mark or a"
                    f" thousands separator. Set {option('decimal')} to the decimal mark."
                )
            if agreed != mark:
                name = self.table.names[column]
                self.notes.append(
                    f"Read the {mark!r} in {name!r} as a thousands separator,"
                    " as other columns imply."
                )
        return agreed or "."

    def emptied(self, bad: np.ndarray) -> str:
        """List the times that would have no row left without the `bad` ones."""
        if self.snapshots is None:
            return ""
        lost = [
            time
            for time in sorted(set(self.snapshots[bad]) - set(self.snapshots[~bad]))
            if time.casefold() not in MISSING
        ]
        return abridged([repr(str(time)) for time in lost], 8)

    def refuse(self, unreadable: np.ndarray, place: str, cause: str, remedy: str) -> None:
        """Stop at the first unreadable row, unless such rows are to be dropped."""
        self.bad |= unreadable
        if not self.options.drop_incomplete:
            lost = self.emptied(self.bad)
            drop = f"drop such rows with {option('drop_incomplete')}"
            if lost:
                drop += f", which loses every row at {lost}"
            raise ValueError(f"{place}: {cause}. Fix it, {remedy}or {drop}.")

    def flag(self, column: int, values: np.ndarray, kind: str, remedy: str) -> np.ndarray:
        """Return a column's values, after passing those that are not finite to `refuse`."""
        unreadable = ~np.isfinite(values)
        if unreadable.any():
            row = int(unreadable.argmax())
            cell = str(self.table.columns[column][row])
            if cell.casefold() in MISSING:
                cause = "the value is missing"
            else:
                cause = f"{cell[:40]!r} is not {kind}"
            self.refuse(unreadable, self.table.where(row, column), cause, remedy)
        return values

    def _truths(self, column: int) -> bool:
        """Return whether a column holds true or false, and nothing else but gaps."""
        cells = self.table.columns[column]
        if not isinstance(cells, list):
            return False
        words = {cell.casefold() for cell in set(cells)} - MISSING
        return bool(words) and words <= set(TRUTHS)

    def numbers(self, column: int) -> np.ndarray:
        values = cells = self.table.columns[column]
        if column not in self.marks and self._truths(column):
            values = np.array([TRUTHS.get(cell.casefold(), np.nan) for cell in cells])
        elif isinstance(cells, list):
            values = to_numbers(cells, self.decimal(column))
        return self.flag(
            column, np.asarray(values), "a finite number", "leave the column out with --columns, "
        )

    def points(self, taken: set[int | None]) -> tuple[list[str], np.ndarray]:
        """Return the features' names and values. The columns `taken` have other uses."""
        table = self.table
        if table.matrix is None:
            features = self._features(taken)
            if not features:
                notes = " ".join(self.notes)
                raise ValueError(
                    f"{table.source} has no column of numbers to interpolate. {notes}".strip()
                )
            names = [table.names[i] for i in features]
            return names, np.stack(list(map(self.numbers, features)), 1)
        unreadable = ~np.isfinite(table.matrix).all(1)
        if unreadable.any():
            row = int(unreadable.argmax())
            name = table.features[int(np.isfinite(table.matrix[row]).argmin())]
            self.refuse(
                unreadable,
                f"{table.source}, row {row + 1}, column {name!r}",
                "the value is missing",
                "",
            )
        return list(table.features), table.matrix

    def values(self, column: int) -> np.ndarray:
        """Read a column that describes its rows, such as their labels.

        It gives whole numbers if those are all that it holds, and otherwise its cells as they are
        spelled.
        """
        cells = self.table.columns[column]
        if isinstance(cells, list):
            return identifiers.from_cells(cells)
        if identifiers.is_long(cells):
            self.notes.append(
                identifiers.rounding_note(f"The numbers in {self.table.names[column]!r}")
            )
        return identifiers.normalised(cells)

    def row_names(self) -> np.ndarray:
        """Return the table's own index, or else an unnamed first column, or else 0, 1, ...

        Both pandas and R write row names in such a column.
        """
        table = self.table
        if table.index is not None:
            return table.index
        if (
            table.names
            and is_index(table.names[0])
            and len(set(table.columns[0])) == len(table.lines)
        ):
            return self.values(0)
        return np.arange(len(table.lines))

    def _features(self, taken: set[int | None]) -> list[int]:
        table = self.table
        if self.options.columns is not None:
            single = [name for name in self.options.columns if not table.groups.get(name)]
            places = dict(zip(single, find_all(table.names, single, table.source, "column")))
            chosen = [
                i for name in self.options.columns for i in table.groups.get(name) or [places[name]]
            ]
            if taken & set(chosen) or len(set(chosen)) < len(chosen):
                raise ValueError(
                    "columns must name each feature once, and no column that has another use,"
                    " such as the time."
                )
            return chosen
        offered = [i for i in table.groups.get("", range(len(table.names))) if i not in taken]
        for i in [i for i in offered if is_index(table.names[i])]:
            offered.remove(i)
            if self.is_numeric(i) or any(table.columns[i]):
                self.notes.append(f"Left out the unnamed column {i + 1} of {table.source}.")
        # True and false are features if they are asked for, or if there is nothing else.
        chosen = list(filter(self.is_numeric, offered)) or list(filter(self._truths, offered))
        if text := [table.names[i] for i in sorted(set(offered) - set(chosen))]:
            self.notes.append(f"Left out text or empty columns: {abridged(text, 40)}.")
        if len({table.names[i] for i in chosen}) < len(chosen):
            find_all(table.names, [table.names[i] for i in chosen], table.source, "column")
        return chosen

"""Define the form that every source is brought to: named columns of numbers or of text."""

import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from torchbridge.readers import identifiers
from torchbridge.readers.number_text import MISSING, Typed, as_cell, to_number

Column = np.ndarray | list[str]


@dataclass(frozen=True)
class Options:
    """These are the arguments of `Snapshots.read`."""

    time: str
    columns: Sequence[str] | None = None
    weight: str | None = None
    key: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    drop_incomplete: bool = False
    bins: int | None = None
    labels: Any = None
    groups: Any = None
    names: Any = None
    rates: Any = None
    sizes: Any = None
    time_map: Mapping[Any, Any] | None = None


@dataclass
class Table:
    """A table holds the named columns of one source.

    `lines` numbers the rows as the user sees them. `groups` maps an array's name to its columns;
    the group "", if there is one, holds the default features. `index` holds the rows' names, if the
    source has any. If there is a `matrix`, it alone holds the features, which share a unit, and
    `features` names them.
    """

    source: str
    names: list[str]
    columns: list[Column]
    lines: Sequence[int]
    delimiter: str | None = None
    groups: dict[str, range] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    index: np.ndarray | None = None
    matrix: np.ndarray | None = None
    features: Sequence[str] = ()

    def find(self, name: str) -> int:
        return find(self.names, name, self.source)

    def where(self, row: int, column: int) -> str:
        return f"{self.source}, row {self.lines[row]}, column {self.names[column]!r}"


def folded(name: Any) -> str:
    return " ".join(str(name).split()).casefold()


def abridged(words: Sequence[str], most: int) -> str:
    """List the first `most` words for a message, with an ellipsis if there are more."""
    listed = ", ".join(words[:most])
    return listed + ", ..." if len(words) > most else listed


def find(names: Sequence[str], name: str, source: str, what: str = "column") -> int:
    """Return the index of a name. Failing an exact match, ignore spaces and letter case."""
    matches = [i for i, own in enumerate(names) if own == name]
    if not matches:
        matches = [i for i, own in enumerate(names) if folded(own) == folded(name)]
    if len(matches) > 1:
        raise ValueError(f"{source} has more than one {what} named {name!r}; rename all but one.")
    if not matches:
        listed = abridged(list(map(repr, names)), 12)
        raise ValueError(f"{source} has no {what} {name!r}; it has {listed or 'none'}.")
    return matches[0]


def find_all(
    names: Sequence[str], wanted: Sequence[str], source: str, what: str, repeats: bool = False
) -> list[int]:
    """Do what `find` does for many names, in linear time.

    With `repeats`, a name that several have stands for them all.
    """
    exact = defaultdict(list)
    loose = defaultdict(list)
    for place, name in enumerate(names):
        exact[name].append(place)
        loose[folded(name)].append(place)
    found = []
    for name in wanted:
        places = exact.get(name) or loose.get(folded(name), [])
        if len(places) == 1 or (places and repeats):
            found += places
        else:
            found.append(find(names, name, source, what))
    return found


def is_index(name: str) -> bool:
    """Return whether pandas or R would have given this name to row labels."""
    return re.fullmatch(r"|Unnamed: \d+(\.\d+)?|__index_level_\d+__|\.\.\.1", name) is not None


def as_column(values: Any) -> Column:
    array = identifiers.as_array(values)
    if array.dtype.kind == "f" or (array.dtype.kind in "iu" and not identifiers.is_long(array)):
        return array.astype(np.float64)
    return settled(list(map(as_cell, array)))


def typed_numbers(cells: list[str]) -> np.ndarray | None:
    """Return the cells as floats if the source typed them all as numbers, and otherwise None."""
    if any(isinstance(cell, Typed) for cell in cells[:1000]) and all(
        isinstance(cell, Typed) or cell.casefold() in MISSING for cell in cells
    ):
        return np.array([float(cell) if isinstance(cell, Typed) else np.nan for cell in cells])
    return None


def settled(cells: list[str]) -> Column:
    """Return floats if the source typed only numbers and no integer would lose a digit.

    Otherwise return the cells.
    """
    numbers = typed_numbers(cells)
    if numbers is None:
        return cells
    long = np.flatnonzero(np.abs(numbers) >= identifiers.EXACT_BELOW)
    return cells if any(cells[row].lstrip("-").isdigit() for row in long) else numbers


def from_rows(
    source: str, rows: list[list[str]], lines: Sequence[int], time: str, delimiter: str | None
) -> Table:
    """Find the header under any title, and turn the rows below it into columns.

    `rows` holds no empty ones.
    """
    if not rows:
        raise ValueError(f"{source} is empty.")
    filled = [sum(map(bool, map(str.strip, row))) for row in rows[:200]]
    usual = Counter(filled[::-1]).most_common(1)[0][0]
    # The header of a single column beside an index has one cell filled, as a title has.
    indexed = [len(row) == 2 and not row[0].strip() for row in rows[:200]]
    wide = [
        i for i, count in enumerate(filled) if count + indexed[i] >= max(usual - 1, min(usual, 2))
    ]
    named = [i for i in wide if folded(time) in map(folded, rows[i])]
    top = max(named, key=filled.__getitem__) if named else wide[0]
    names = [" ".join(name.split()) for name in rows[top]]
    notes = [f"Skipped {top} line(s) above the header of {source}."] if top else []
    # A header may number its columns from 0 or from 1.
    numberings = [[str(i + first) for i in range(filled[top])] for first in (0, 1)]
    counting = [name for name in names if name] in numberings
    if not counting and all(
        to_number(name, ".") is not None or to_number(name, ",") is not None for name in names
    ):
        names = [f"x{i + 1}" for i in range(len(names))]
        top = top - 1
        notes.append(f"{source} has no header, so its columns are named x1 to {names[-1]}.")
    rows = rows[top + 1 :]
    lines = lines[top + 1 :]
    if not rows:
        raise ValueError(f"{source} has a header but no rows.")
    # R writes row names without a header cell for them.
    one_longer = all(len(row) == len(names) + 1 for row in rows)
    has_row_names = (
        one_longer
        and any(row[-1].strip() for row in rows)
        and len({row[0] for row in rows}) == len(rows)
    )
    if has_row_names:
        names.insert(0, "")
    for row, line in zip(rows, lines):
        if len(row) > len(names) and any(map(str.strip, row[len(names) :])):
            raise ValueError(
                f"{source}, row {line} has {len(row)} cells, but the header has {len(names)}."
                " Quote any cell that"
                " holds the delimiter, or set --delimiter."
            )
        if len(row) < len(names):
            row += [""] * (len(names) - len(row))
    columns: list[Column] = [
        settled([row[i] if isinstance(row[i], Typed) else row[i].strip() for row in rows])
        for i in range(len(names))
    ]
    return Table(source, names, columns, lines, delimiter, notes=notes)


def from_frame(frame: Any, source: str = "the DataFrame") -> Table:
    """Convert a DataFrame. A named index is a column that can be asked for, but never a feature."""
    names = [str(name).strip() for name in frame.columns]
    columns = [as_column(values) for _, values in frame.items()]
    table = Table(source, names, columns, range(1, len(frame) + 1))
    table.groups[""] = range(len(names))
    table.index = identifiers.as_array(frame.index.to_flat_index())
    for name in frame.index.names:
        if name is not None and name not in frame.columns:
            names.append(str(name))
            columns.append(as_column(frame.index.get_level_values(name)))
    return table


def add_matrix(
    table: Table, key: str, matrix: np.ndarray, names: Sequence[str] | None = None
) -> None:
    table.groups[key] = range(len(table.names), len(table.names) + matrix.shape[1])
    if names is None:
        names = [f"{key}_{i + 1}" for i in range(matrix.shape[1])]
        if matrix.dtype == bool:
            matrix = matrix.astype(float)
    table.names += names
    table.columns += [as_column(column) for column in matrix.T]


def attach(table: Table, other: Table) -> None:
    """Add another table's columns, for times and labels but never as features.

    Rows are matched by name if both tables name them, and else by order.
    """
    ours = own_names(table)
    theirs = own_names(other)
    rows: Sequence[int] = range(len(other.lines))
    if (
        ours is not None
        and theirs is None
        and isinstance(other.columns[0], list)
        and set(ours) <= set(other.columns[0])
    ):
        theirs = other.columns[0]
    if ours is None and theirs is not None and table.columns and isinstance(table.columns[0], list):
        ours = table.columns[0] if set(table.columns[0]) <= set(theirs) else None
    if ours is not None and theirs is not None:
        places = {name: row for row, name in enumerate(theirs)}
        if len(places) < len(theirs) and ours != theirs:
            raise ValueError(
                f"{other.source} names a row twice, so it cannot be matched with {table.source}."
            )
        for name in ours:
            if name not in places:
                raise ValueError(f"{other.source} has no row {name!r}, which {table.source} has.")
        if ours != theirs:
            rows = [places[name] for name in ours]
    elif len(rows) != len(table.lines):
        raise ValueError(
            f"{table.source} has {len(table.lines)} rows, but {other.source} has {len(rows)}."
        )
    else:
        table.notes.append(
            f"Matched the rows of {other.source} with those of {table.source} by their order."
        )
    table.groups.setdefault("", range(len(table.names)))
    for name, column in zip(other.names, other.columns):
        if is_index(name):
            continue
        matched = [column[row] for row in rows] if isinstance(column, list) else column[rows]
        if name in table.names:
            table.notes.append(f"Took {name!r} from {other.source}.")
            table.columns[table.names.index(name)] = matched
        else:
            table.names.append(name)
            table.columns.append(matched)


def own_names(table: Table) -> list[str] | None:
    """Return the rows' names as text, or None if they have none or are merely numbered."""
    first = table.columns[0] if len(table.names) > 1 and is_index(table.names[0]) else None
    values = first if table.index is None else table.index.tolist()
    # No table has so many rows that these could be their numbers.
    if isinstance(values, list) and all(re.fullmatch(r"\d{10,}", str(value)) for value in values):
        return list(map(str, values))
    if not isinstance(values, list) or not all(isinstance(value, str) for value in values):
        return None
    return None if to_number(values[0], ".") is not None else values

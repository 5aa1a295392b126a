"""Gather the rows of one table, or of several, into snapshots."""

import os
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchbridge import _checks, _limits
from torchbridge.data import clock
from torchbridge.data.contents import Contents, SnapshotArguments, checked
from torchbridge.data.timed_rows import Rows, interpret
from torchbridge.readers.identifiers import joined
from torchbridge.readers.number_text import as_cell, option
from torchbridge.readers.sources import open_table
from torchbridge.readers.table import Options, Table, as_column, attach, find_all, folded

# A date, or a number with any letters that touch it. A hyphen is a sign only at the start of a
# word.
_TIME_IN_NAME = re.compile(
    r"\d{4}-\d\d-\d\d|(?:(?<![^_ =])-|[^\W\d_]*)\d+(?:\.\d+)?(?:e[+-]\d+)?[^\W\d_]*"
)


def _contents(rows: Rows, options: Options) -> Contents:
    assert rows.times is not None
    times, index = np.unique(rows.times, return_inverse=True)
    if options.bins is not None and options.bins < len(times):
        edges = np.quantile(rows.times, np.arange(1, options.bins) / options.bins)
        index = np.unique(np.searchsorted(edges, rows.times), return_inverse=True)[1]
        times = np.bincount(index, rows.times) / np.bincount(index)
        rows.notes.append(
            f"Gathered the rows into {len(times)} snapshots, each at the mean of its rows' times."
        )
    places = np.split(np.argsort(index, kind="stable"), np.cumsum(np.bincount(index))[:-1])
    columns = {"points": rows.points, "weights": rows.weights, **rows.tags}
    split: dict[str, Any] = {
        name: [x[mine] for mine in places] for name, x in columns.items() if x is not None
    }
    split["points"] = list(map(torch.from_numpy, split["points"]))
    given = SnapshotArguments(
        **split, sizes=options.sizes, columns=rows.names, time=rows.time_name, clock=rows.clock
    )
    contents = checked(torch.from_numpy(times), given)
    schema = contents.schema._replace(shared_unit=rows.shared_unit)
    return contents._replace(
        schema=schema, notes=list(dict.fromkeys([*rows.notes, *contents.notes]))
    )


def _one_table(source: Any, times: Any, options: Options) -> Rows:
    """Read the rows of one table. `times` is None, another table, or one time for each row."""
    table = open_table(source, options, times is None)
    if times is not None:
        attach(table, _table_of_times(times, options))
    rows = interpret(table, options, True)
    count = len(np.unique(np.asarray(rows.times)))
    most = max(3, min(0.75 * len(rows.points), _limits.MOST_SNAPSHOTS))
    if options.bins is None and count > most:
        raise ValueError(
            f"Column {rows.time_name!r} has {count} different times in {len(rows.points)} rows,"
            " so it looks continuous."
            f" Gather the rows into snapshots with {option('bins')}."
        )
    return rows


def _table_of_times(times: Any, options: Options) -> Table:
    if isinstance(times, list | tuple) and len(times) == 1:
        times = times[0]
    if isinstance(times, str | os.PathLike) or hasattr(times, "columns"):
        table = open_table(times, replace(options, key=None, columns=None), False)
    elif np.ndim(times) == 1:
        table = Table("times", [options.time], [as_column(times)], range(1, len(times) + 1))
    else:
        raise ValueError(
            "For one file, times must be another file or table, or hold one time for each row."
        )
    if len(table.names) == 1:
        table.names[0] = options.time
    return table


def _stem(source: Any) -> str:
    """Return a file's name without its extension, or "" for a table in memory."""
    if not isinstance(source, str | os.PathLike):
        return ""
    return re.sub(r"\.[a-z]\w*(\.gz)?$", "", Path(source).name, flags=re.I)


def _times_in_names(sources: Sequence[Any], options: Options) -> list[str]:
    """Find the time in each file's name.

    It is the label of `time_map` that the name holds, or else the word that differs among the
    names.
    """
    stems = [_stem(source) for source in sources]
    labels = [str(label) for label in options.time_map or ()]
    held = [
        [x for x in labels if re.search(rf"(?<![^\W_]){re.escape(x)}(?![^\W_])", stem)]
        for stem in stems
    ]
    every = [_TIME_IN_NAME.findall(stem) for stem in stems]
    if not all(held) and len(set(map(len, every))) == 1 and every[0]:
        # Names of one pattern are told apart by all of them; the map then applies to the words that
        # differ.
        differing = [place for place in zip(*every) if len(set(place)) > 1]
        if len(differing) == 1:
            return list(differing[0])
    words = [_TIME_IN_NAME.findall(stem) for stem, found in zip(stems, held) if not found]
    # A single name has no other to differ from, so it has to hold just one time.
    varying = [place for place in zip(*words) if len(set(place)) > 1 or len(words) == 1]
    if words and (len(varying) != 1 or len(set(map(len, words))) > 1):
        raise ValueError(
            "The times are not clear from the file names."
            f" Give one for each file with {option('times')}."
        )
    others = iter(varying[0] if words else ())
    return [max(found, key=len) if found else next(others) for found in held]


def _many_tables(sources: Sequence[Any], times: Sequence[Any] | None, options: Options) -> Rows:
    """Pool the rows of several tables. Their times are parsed together, to share one clock."""
    if times is not None and len(times) != len(sources):
        raise ValueError(
            f"There are {len(sources)} files but {len(times)} times; give one time for each file."
        )
    parts = []
    spelled = []
    names = []
    for source in sources:
        table = open_table(source, options, False)
        timed = folded(options.time) in map(folded, table.names)
        parts.append(interpret(table, options, timed))
        spelled.append(parts[-1].spelled)
        names.append(table.source)
    notes = [note for part in parts for note in part.notes]
    first = parts[0]
    if times is not None or any(own is None for own in spelled):
        for name, part in zip(names, parts):
            if part.times is not None and np.ptp(part.times):
                raise ValueError(f"{name} holds several times, so no one time can be given to it.")
        if times is None:
            given = _times_in_names(sources, options)
            notes.append(f"Took the times from the file names: {', '.join(given)}.")
        else:
            given = list(map(as_cell, times))
        spelled = [
            np.array([text] * len(part.points), dtype=object) for text, part in zip(given, parts)
        ]
    spellings = [own for own in spelled if own is not None]
    texts = np.concatenate(spellings).tolist()
    mark = options.decimal
    if not mark and any(part.clock.decimal == "," for part in parts):
        mark = ","
    found, known, remarks = clock.read(
        list(dict.fromkeys(texts)), mark, options.date_order, options.time_map
    )
    clock.check_readable(known, f"Give it one with {option('time_map')}.")
    shared = Counter(time for own in spellings for time in {known[text] for text in set(own)})
    notes += [
        f"Pooled {count} files at {found.show(time or 0)}."
        for time, count in shared.items()
        if count > 1
    ]
    tags = {name: [part.tags[name] for part in parts] for name in first.tags}
    points = np.concatenate(
        [_aligned(part, name, first, names[0]) for part, name in zip(parts, names)]
    )
    weights = None
    if first.weights is not None:
        weights = np.concatenate([part.weights for part in parts])  # type: ignore[misc]
    return first._replace(
        points=points,
        weights=weights,
        times=np.array([known[text] for text in texts]),
        tags={
            name: np.concatenate(x) if name == "rates" else joined(x) for name, x in tags.items()
        },
        clock=found,
        notes=notes + remarks,
    )


def _aligned(part: Rows, source: str, first: Rows, first_source: str) -> np.ndarray:
    if part.names == first.names:
        return part.points
    find_all(first.names, part.names, first_source, "column")
    return part.points[:, find_all(part.names, first.names, source, "column")]


def gather(source: Any, times: Any, options: Options) -> Contents:
    """Read one source, or a list of them, into the contents of `Snapshots`."""
    if isinstance(options.columns, str):
        options = replace(options, columns=[options.columns])
    for name, allowed in (("decimal", (".", ",")), ("date_order", ("dmy", "mdy"))):
        if getattr(options, name) is not None:
            _checks.choice(getattr(options, name), name, allowed)
    if options.bins is not None:
        _checks.count(options.bins, "bins", 2)
    sources = list(source) if isinstance(source, list | tuple) else [source]
    if not sources:
        raise ValueError("There is no file to read.")
    if len(sources) == 1:
        rows = _one_table(sources[0], times, options)
    else:
        rows = _many_tables(sources, times, options)
    return _contents(rows, options)

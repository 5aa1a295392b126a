"""Gathering the rows of one table, or of several, into snapshots."""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchbridge import _checks, _limits
from torchbridge.data import clock
from torchbridge.data.contents import Contents, Given, checked
from torchbridge.data.timed_rows import Rows, interpret
from torchbridge.readers.number_text import option
from torchbridge.readers.sources import open_table
from torchbridge.readers.table import Options, find, folded

# A date, or a number with any letters that touch it. A hyphen is a sign only at the start of a word.
_TIME_IN_NAME = re.compile(r"\d{4}-\d\d-\d\d|(?:(?<![^_ =])-|[^\W\d_]*)\d+(?:\.\d+)?(?:e[+-]\d+)?[^\W\d_]*")


def _one_table(source: Any, options: Options) -> Contents:
    rows = interpret(open_table(source, options, True), options, True)
    assert rows.times is not None
    times, index = np.unique(rows.times, return_inverse=True)
    if options.bins is not None and options.bins < len(times):
        edges = np.quantile(rows.times, np.arange(1, options.bins) / options.bins)
        index = np.unique(np.searchsorted(edges, rows.times), return_inverse=True)[1]
        times = np.bincount(index, rows.times) / np.bincount(index)
        rows.notes.append(f"Gathered the rows into {len(times)} snapshots, each at the mean of its rows' times.")
    elif options.bins is None and len(times) > max(3, min(0.75 * len(index), _limits.MOST_SNAPSHOTS)):
        raise ValueError(
            f"Column {rows.time_name!r} has {len(times)} different times in {len(index)} rows, so it looks continuous."
            f" Gather the rows into snapshots with {option('bins')}."
        )
    groups = np.split(np.argsort(index, kind="stable"), np.cumsum(np.bincount(index))[:-1])
    parts = [
        rows._replace(
            points=rows.points[group],
            weights=None if rows.weights is None else rows.weights[group],
            tags={name: values[group] for name, values in rows.tags.items()},
        )
        for group in groups
    ]
    return _contents(times, parts, rows.notes, options)


def _contents(times: Any, parts: Sequence[Rows], notes: list[str], options: Options) -> Contents:
    like, times = parts[0], torch.tensor(times, dtype=torch.float64)
    tags: dict[str, Any] = {name: [part.tags[name] for part in parts] for name in like.tags}
    weights = None if like.weights is None else [part.weights for part in parts]
    # Sizes come from the earliest time on, whatever the order of the files.
    sizes = options.sizes
    if sizes is not None and np.shape(sizes) == times.shape:
        sizes = np.asarray(sizes)[times.argsort().argsort().numpy()]
    given = Given([part.points for part in parts], weights, **tags, sizes=sizes, columns=like.names)
    contents = checked(times, given._replace(time=like.time_name, clock=like.clock))
    schema = contents.schema._replace(shared_unit=like.shared_unit)
    return contents._replace(schema=schema, notes=list(dict.fromkeys(notes)))


def _times_in_names(sources: Sequence[Any]) -> list[str]:
    """The word that differs among the file names."""
    stems = [
        re.sub(r"\.[a-z]\w*(\.gz)?$", "", Path(s).name, flags=re.I) if isinstance(s, str | os.PathLike) else ""
        for s in sources
    ]
    words = [_TIME_IN_NAME.findall(stem) for stem in stems]
    varying = [place for place in zip(*words) if len(set(place)) > 1]
    if len(varying) != 1 or len(set(map(len, words))) > 1:
        raise ValueError(f"The times are not clear from the file names. Give one for each file with {option('times')}.")
    return list(varying[0])


def _many_tables(sources: Sequence[Any], times: Sequence[Any] | None, options: Options) -> Contents:
    if times is not None and len(times) != len(sources):
        raise ValueError(f"There are {len(sources)} files but {len(times)} times; give one time for each file.")
    parts, names, notes = [], [], []
    for source in sources:
        table = open_table(source, options, False)
        parts.append(interpret(table, options, folded(options.time) in map(folded, table.names)))
        names.append(table.source)
        notes += parts[-1].notes
        if parts[-1].times is not None and np.ptp(parts[-1].times):
            raise ValueError(f"{table.source} holds several times, but a list of files needs one snapshot in each.")
    first = parts[0]
    if times is None and all(part.times is not None for part in parts):
        values = [part.times[0] for part in parts if part.times is not None]
    else:
        spelled = _times_in_names(sources) if times is None else [str(time).strip() for time in times]
        first = first._replace(clock=clock.infer(spelled, options.decimal, options.date_order))
        values = [first.clock.parse(text) for text in spelled]
        notes += [f"Took the times from the file names: {', '.join(spelled)}."] * (times is None)
    aligned = []
    for part, name in zip(parts, names):
        if part.names != first.names:
            for extra in set(part.names) - set(first.names):
                find(first.names, extra, names[0])
            places = {column: i for i, column in enumerate(part.names)}
            order = [places[column] if column in places else find(part.names, column, name) for column in first.names]
            part = part._replace(points=part.points[:, order], names=first.names)
        aligned.append(part._replace(clock=first.clock))
    return _contents(values, aligned, notes, options)


def gather(source: Any, times: Sequence[Any] | None, options: Options) -> Contents:
    if isinstance(options.columns, str):
        options = replace(options, columns=[options.columns])
    for name, allowed in (("decimal", (".", ",")), ("date_order", ("dmy", "mdy"))):
        if getattr(options, name) is not None:
            _checks.choice(getattr(options, name), name, allowed)
    if options.bins is not None:
        _checks.count(options.bins, "bins", 2)
    sources = list(source) if isinstance(source, list | tuple) else [source]
    if len(sources) == 1 and times is None:
        return _one_table(sources[0], options)
    return _many_tables(sources, times, options)

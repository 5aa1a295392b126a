"""Draw the samples that a command is asked for, as rows of a table."""

import argparse
import warnings
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Generator, Tensor

from torchbridge import _checks, _limits, _random
from torchbridge.data.groups import members, shares
from torchbridge.data.schema import Schema
from torchbridge.data.snapshots import Snapshots
from torchbridge.data.tags import decode
from torchbridge.solvers.model import Model
from torchbridge.solvers.rows import Places

_NO_GROUP = (
    "No group is followed at the times asked for. If one starts the others, name it with --common."
)


class SampleRequest(NamedTuple):
    """A request holds the distinct times to interpolate and to forecast, and how to draw."""

    at: list[float]
    forecast: list[float]
    samples: int
    seed: int
    source: bool

    @classmethod
    def of(cls, options: argparse.Namespace, schema: Schema, times: Any) -> "SampleRequest":
        """Refuse before the fit what would be refused after it."""
        knots = torch.as_tensor(times, dtype=torch.float64)
        clock = schema.clock
        first, last = map(clock.show, knots[[0, -1]].tolist())
        at = {clock.parse(text): text for text in options.at or ()}
        forecast = {clock.parse(text): text for text in options.forecast or ()}
        for time, text in at.items():
            try:
                _checks.within(time, knots, "the snapshots")
            except ValueError:
                later = " Use --forecast for later times." if time > knots[-1] else ""
                raise ValueError(
                    f"--at {text} is outside the range of the snapshots, {first} to {last}.{later}"
                ) from None
        for time, text in forecast.items():
            if time <= knots[-1]:
                raise ValueError(
                    f"--forecast {text} is not past the last snapshot, {last}; use --at."
                )
        if forecast and schema.noise:
            raise ValueError("A generative model has no past to forecast from.")
        asked = [*at, *forecast]
        crossed = int(((knots > min(asked)) & (knots <= max(asked))).sum())
        size = 4 * (len(asked) + crossed + 2) * options.samples * len(schema.columns)
        _limits.check_values(size, "The samples", "Lower --samples.")
        return cls(list(at), list(forecast), options.samples, options.seed, options.source)

    def check(self, data: Snapshots, method: str) -> None:
        """Refuse what a model of this data, fitted by this method, could not give."""
        schema = data.schema
        times = data.times.tolist()
        if self.source and method != "sinkhorn" and not schema.labels:
            raise ValueError(
                f"--source needs the rows, which --method {method} keeps only with --label."
            )
        _limits.check_values(
            len(schema.labels) * max(map(len, data.points)), "The fates", "Use fewer labels."
        )
        seen = [[time for time, share in zip(times, own) if share] for own in zip(*shares(data))]
        slack = 1e-6 * (times[-1] - times[0])
        asked = [min(time, times[-1]) for time in self.at + self.forecast]
        if seen and not any(
            own[0] - slack <= time <= own[-1] + slack for own in seen if own for time in asked
        ):
            raise ValueError(_NO_GROUP)


class SampleRows(NamedTuple):
    """These are sampled points, with one row for each path at each time.

    `about` has each row's `path` and `time`, and perhaps its `group` and `source`.
    """

    about: pd.DataFrame
    values: np.ndarray


def _batches(model: Model, request: SampleRequest) -> Iterator[tuple[Hashable, dict[float, int]]]:
    """Yield each group, with its number of paths at each time at which it is followed."""
    times = request.at + request.forecast
    last = model.times[-1]
    schema = model.data_schema
    present = {
        time: model.group_shares(min(time, last), min(time, last)) if schema.groups else {None: 1.0}
        for time in times
    }
    for group in schema.groups or [None]:
        counts = {
            time: max(1, round(then[group] / sum(then.values()) * request.samples))
            for time, then in present.items()
            if group in then
        }
        if not counts and group != schema.common:
            print(f"The group {group!r} is not there at any of the times asked for.")
        # With growth, each time has ancestors of its own.
        if request.source and model.has_growth:
            yield from ((group, {time: count}) for time, count in counts.items())
        elif counts:
            yield group, counts


def _sources(
    model: Model, group: Hashable, time: float, count: int, generator: Generator | None
) -> tuple[int, Tensor]:
    """Find the group's last snapshot at or before `time`, and draw rows of it.

    The rows are drawn by their share of the population at `time`.
    """
    whole = model.kept_rows()
    j = max(0, int(torch.searchsorted(whole.times, time, right=True)) - 1)
    mass = whole.weights[j]
    if group is not None:
        rows = members(whole, whole.schema.groups.index(group))
        j = max((k for k in range(j + 1) if len(rows[k])), default=j)
        mass = torch.zeros_like(whole.weights[j]).index_copy_(0, rows[j], whole.weights[j][rows[j]])
    if not mass.any():
        raise ValueError(
            "--source needs rows to start from,"
            f" and the group {group!r} has none just before {time:g}."
        )
    if model.has_growth:
        mass = mass * (model.growth(whole.times[j]) * (time - whole.times[j])).exp().nan_to_num()
    return j, _random.resample(mass, count, generator).sort().values


def _paths(
    model: Model,
    request: SampleRequest,
    group: Hashable,
    counts: dict[float, int],
    generator: Generator | None,
) -> SampleRows:
    last = model.times[-1]
    times = list(counts)
    count = max(counts.values())
    inner = [time for time in times if time not in request.forecast]
    later = [t for t in times if t in request.forecast]
    asked = [*inner, last] if later else inner
    about: dict[str, object] = {} if group is None else {"group": group}
    if request.source:
        j, rows = _sources(model, group, min(asked), count, generator)
        about["source"] = np.tile(model.kept_rows().names[j][rows.numpy()], len(times))
        # Across a snapshot that the group misses, the paths have to be asked for from where they
        # start.
        crosses_snapshot = any(time <= min(asked) for time in model.times[j + 1 :])
        start = [model.times[j]] if crosses_snapshot else []
        paths = model.sample(
            start + asked, count, group=group, rows=Places(rows), generator=generator
        )
        paths = paths[len(start) :]
    else:
        paths = model.sample(asked, count, group=group, generator=generator)
    if later:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Forecast")
            ahead = model.forecast(later, x=paths[-1], group=group, generator=generator)
            paths = torch.cat([paths[:-1], ahead])
    if group is not None:
        code = model.data_schema.groups.index(group)
        about["group"] = decode(torch.full((count * len(times),), code), model.data_schema.groups)
    about = {
        "path": np.tile(np.arange(count), len(times)),
        "time": np.repeat(inner + later, count),
        **about,
    }
    drawn = SampleRows(pd.DataFrame(about), paths.flatten(2).flatten(0, 1).cpu().numpy())
    if min(counts.values()) == count:
        return drawn
    # Where the group's share is smaller, only some of its paths are written.
    ranks = _random.permutation(count, torch.device("cpu"), generator)
    kept = torch.cat([ranks < counts[time] for time in inner + later]).numpy()
    return SampleRows(drawn.about[kept].copy(), drawn.values[kept])


@torch.no_grad()
def draw(model: Model, request: SampleRequest, generator: Generator | None) -> SampleRows:
    """Sample every group at the times requested. A forecast carries the same paths on."""
    parts = []
    first = 0
    for group, counts in _batches(model, request):
        parts.append(_paths(model, request, group, counts, generator))
        parts[-1].about["path"] += first
        first += max(counts.values())
    if not parts:
        raise ValueError(_NO_GROUP)
    for name, entry in model.report.items():
        if name.startswith("forecast") and request.forecast:
            print(
                *(note.replace("Forecast", name.capitalize()) for note in entry["notes"]), sep="\n"
            )
    about, values = zip(*parts)
    return SampleRows(pd.concat(about, ignore_index=True), np.concatenate(values))

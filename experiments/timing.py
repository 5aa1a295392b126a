"""Timing two contenders alternately."""

import statistics
import time
from collections.abc import Callable, Iterable

import torch
from common import table

# The work, the peer, our seconds, its seconds and a note.
Row = tuple[str, str, float, float, str]


def clock() -> float:
    if torch.get_default_device().type != "cpu":
        torch.accelerator.synchronize()
    return time.perf_counter()


def race(*contenders: Callable[[], object], seconds: float = 2.0) -> list[float]:
    """The median time of each, after one call to warm up."""
    times: list[list[float]] = [[] for _ in contenders]
    for run in contenders:
        run()
    end = clock() + seconds
    while clock() < end or len(times[0]) < 3:
        for run, record in zip(contenders, times):
            start = clock()
            run()
            record.append(clock() - start)
    return [statistics.median(record) for record in times]


def report(results: Iterable[Row]) -> None:
    rows = (
        [
            work,
            peer,
            f"{float(f'{1e3 * a:.3g}'):g}",
            f"{float(f'{1e3 * b:.3g}'):g}",
            f"{a / b:.2f}",
            note,
        ]
        for work, peer, a, b, note in results
    )
    table(["work", "against", "ours (ms)", "theirs (ms)", "ratio", "note"], rows)

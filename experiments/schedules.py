"""The time of `matching_targets` on 64 images, under each schedule against Brownian motion."""

from functools import partial

import torch
from timing import Row, clock, race, report

import torchbridge as tb

SHAPE = (3, 32, 32)


def against_brownian(name: str, system: tb.LinearSystem) -> Row:
    x0, x1 = torch.randn(2, 64, *SHAPE)
    ours, plain = (
        partial(tb.matching_targets, each, x0, x1) for each in (system, tb.Brownian(SHAPE))
    )
    start = clock()
    ours()
    note = f"first call {1e3 * (clock() - start):.0f} ms"
    seconds, brownian = race(ours, plain, seconds=1.0)
    return name, "Brownian", seconds, brownian, note


def main() -> None:
    functions = tb.LinearSystem(lambda t: t - 1.05, lambda t: (2.1 - 2 * t).sqrt(), copies=SHAPE)
    systems = {name: getattr(tb.schedules, name)(SHAPE) for name in tb.schedules.__all__}
    systems |= {
        "ddbm_vp as functions": functions,
        "those functions, tabulated": functions.tabulated(),
    }
    report([against_brownian(name, system) for name, system in systems.items()])


if __name__ == "__main__":
    main()

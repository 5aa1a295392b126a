"""Hide snapshots, and score methods on them beside simple controls."""

import argparse
import warnings
from statistics import fmean

from torchbridge.cli import options as shared


def configure(parser: argparse.ArgumentParser) -> None:
    shared.add_data(parser)
    parser.add_argument(
        "--hold-out", nargs="+", metavar="T", help="times to hide (default: every inner one); the last is forecast"
    )
    parser.add_argument("--together", action="store_true", help="hide them all at once, not one at a time")
    parser.add_argument(
        "--method",
        nargs="+",
        choices=shared.METHODS,
        default=["sinkhorn", "gaussian"],
        help="default: sinkhorn gaussian",
    )
    shared.add_reference(parser)
    shared.add_seed(parser)


def run(options: argparse.Namespace) -> None:
    data = shared.read_data(options)

    from torchbridge import _random, metrics
    from torchbridge._progress import track
    from torchbridge.references.evaluation import CONTROLS, SCORED, predict

    hidden = sorted({data.place_of(time) for time in options.hold_out or ()}) or list(range(1, len(data) - 1))
    if not hidden or hidden[0] == 0 or len(data) < 3:
        raise ValueError(
            "The first snapshot cannot be hidden, and two have to be left, so evaluate needs three or more."
        )
    generator, settings = _random.seeded(options.seed), shared.fit_settings(options)
    few = data.subsample(SCORED, generator=generator)
    if max(map(len, data.points)) > SCORED:
        print(f"The controls and the scores use at most {SCORED} points of each snapshot.")

    folds = [hidden] if options.together else [[k] for k in hidden]
    scores: dict[str, list[float]] = {name: [] for name in (*options.method, *CONTROLS)}
    failures: dict[str, str] = {}
    for fold, name in track([(fold, name) for fold in folds for name in scores], "Evaluating", True):
        times = data.times[fold].tolist()
        given = (few if name in CONTROLS else data).without(*times)
        try:
            guesses = [] if name in failures else predict(name, given, times, **settings)[0]
            scores[name] += [metrics.w1(guess, few.points[k], None, few.weights[k]) for k, guess in zip(fold, guesses)]
        except (ValueError, RuntimeError, MemoryError, FloatingPointError) as error:
            failures[name] = " ".join(str(error).split()) or type(error).__name__
    if all(name in failures for name in options.method):
        raise ValueError(failures[options.method[0]])
    for name, reason in failures.items():
        del scores[name]
        warnings.warn(f"{name} failed and is left out: {reason}", stacklevel=1)

    rows = [["method", *map(data.schema.clock.show, data.times[hidden].tolist()), "mean"]]
    rows += [[name, *(f"{value:#.4g}" for value in (*values, fmean(values)))] for name, values in scores.items()]
    widths = [max(map(len, column)) for column in zip(*rows)]
    print("Exact W1 to each hidden snapshot, in the data's units (lower is better):")
    for name, *cells in rows:
        print(name.ljust(widths[0]), *(cell.rjust(width) for cell, width in zip(cells, widths[1:])), sep="  ")

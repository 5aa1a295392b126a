"""Hide snapshots, and score methods on them beside simple controls."""

import argparse
import warnings
from statistics import fmean

from torchbridge.cli import options as shared


def configure(parser: argparse.ArgumentParser) -> None:
    shared.add_data(parser)
    parser.add_argument(
        "--hold-out",
        nargs="+",
        metavar="T",
        help="times to hide (default: every inner one); the last is forecast",
    )
    parser.add_argument(
        "--together", action="store_true", help="hide them all at once, not one at a time"
    )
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

    from torchbridge import _random
    from torchbridge._progress import track
    from torchbridge.data.hiding import targets
    from torchbridge.references.evaluation import CONTROLS, SCORED, distances

    hidden = sorted({data.place_of(time) for time in options.hold_out or ()})
    if not hidden:
        hidden = list(range(1, len(data) - 1))
    if not hidden or hidden[0] == 0 or len(data) < 3:
        raise ValueError(
            "The first snapshot cannot be hidden, and two have to be left,"
            " so evaluate needs three or more."
        )
    generator = _random.seeded(options.seed)
    settings = shared.fit_settings(options)
    few = data.subsample(SCORED, generator=generator)
    if max(map(len, data.points)) > SCORED:
        print(f"The controls and the scores use at most {SCORED} points of each snapshot.")

    folds = [hidden] if options.together else [[k] for k in hidden]
    scored = [
        k
        for fold in folds
        for k in fold
        if targets(few, k, few.without(*data.times[fold].tolist()))
    ]
    skipped = ", ".join(
        data.schema.clock.show(float(data.times[k])) for k in hidden if k not in scored
    )
    if not scored:
        raise ValueError(
            f"No group can be followed to {skipped} from the snapshots left,"
            " so there is nothing to score."
            " A group needs a snapshot on each side of a hidden one,"
            " or for a forecast the last one left and another."
        )
    if skipped:
        print(
            f"Not scored, since no group can be followed there from the snapshots left: {skipped}."
        )

    scores: dict[str, list[float]] = {name: [] for name in (*options.method, *CONTROLS)}
    failures: dict[str, str] = {}
    if options.growth:
        failures = {
            name: f"The method {name} cannot model growth; sinkhorn can." for name in options.method
        }
        failures.pop("sinkhorn", None)
    told = set(failures) if len(failures) < len(set(options.method)) else set()
    for name in sorted(told):
        warnings.warn(f"{name} is left out: {failures[name]}", stacklevel=1)
    tasks = [(fold, name) for fold in folds if set(fold) & set(scored) for name in scores]
    for fold, name in track(tasks, "Evaluating", True):
        if all(method in failures for method in options.method):
            break
        given = (few if name in CONTROLS else data).without(*data.times[fold].tolist())
        try:
            if name not in failures:
                scores[name] += distances(
                    name, given, few, [k for k in fold if k in scored], **settings
                )
        except (ValueError, RuntimeError, MemoryError, FloatingPointError) as error:
            failures[name] = " ".join(str(error).split()) or type(error).__name__
    if all(name in failures for name in options.method):
        raise ValueError(failures[options.method[0]])
    for name, reason in failures.items():
        del scores[name]
        if name not in told:
            warnings.warn(f"{name} failed and is left out: {reason}", stacklevel=1)

    rows = [["method", *map(data.schema.clock.show, data.times[scored].tolist()), "mean"]]
    rows += [
        [name, *(f"{value:#.4g}" for value in (*values, fmean(values)))]
        for name, values in scores.items()
    ]
    widths = [max(map(len, column)) for column in zip(*rows)]
    if data.schema.groups:
        print("Each group is scored against its own rows, and counts by its share.")
    print("Exact W1 to each hidden snapshot, in the data's units (lower is better):")
    for name, *cells in rows:
        print(
            name.ljust(widths[0]),
            *(cell.rjust(width) for cell, width in zip(cells, widths[1:])),
            sep="  ",
        )

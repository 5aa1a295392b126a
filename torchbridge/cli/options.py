"""Define the options that several commands share."""

import argparse
import inspect
import os
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import torch

    from torchbridge.data.snapshots import Snapshots

METHODS = ("sinkhorn", "gaussian", "mixture", "neural")
SYSTEMS = ("auto", "brownian", "damped", "inertial", "learned")
# The options of `sample` that are arguments of `DiffusionBridge.generate`.
DIALS = ("evaluations", "guidance", "noise")
# The options of `translate` that are arguments of its model.
TRAINING = ("steps", "batch_size", "crop", "lr", "rounds", "seed")
SIGMA_RULE = "half the RMS difference between neighbouring pixels, in the rougher folder"


def whole_number(text: str) -> int:
    if not text.isdecimal() or not int(text):
        raise argparse.ArgumentTypeError(f"must be a positive whole number, not {text!r}")
    return int(text)


class _TimeMap(argparse.Action):
    """This action collects the LABEL=TIME pairs of `--time-map` in a dict."""

    def __call__(
        self, parser: Any, namespace: Any, values: Any, option_string: str | None = None
    ) -> None:
        if not all("=" in pair for pair in values):
            parser.error("--time-map takes LABEL=TIME pairs, such as control=0 P0=19.5")
        given = dict(pair.rsplit("=", 1) for pair in values)
        namespace.time_map = (namespace.time_map or {}) | given


class _Periods(argparse.Action):
    """This action collects the COLUMN=PERIOD pairs of `--period` in a dict."""

    def __call__(
        self, parser: Any, namespace: Any, values: Any, option_string: str | None = None
    ) -> None:
        try:
            given = {
                name: float(period) for name, period in (pair.rsplit("=", 1) for pair in values)
            }
        except ValueError:
            parser.error("--period takes COLUMN=PERIOD pairs, such as longitude=360")
        namespace.periods = (namespace.periods or {}) | given


def add_data(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("data")
    group.add_argument(
        "file",
        metavar="FILE",
        nargs="+",
        help="CSV, TSV, NPZ, xlsx, Parquet, h5ad or zarr; several files are pooled",
    )
    group.add_argument(
        "--time", metavar="COLUMN", default="time", help="the column of times (default: time)"
    )
    group.add_argument(
        "--columns", nargs="+", metavar="COLUMN", help="the features (default: every number column)"
    )
    group.add_argument("--weight", metavar="COLUMN", help="a column of weights")
    group.add_argument(
        "--label", dest="labels", metavar="COLUMN", help="a column such as the cell type, for fates"
    )
    group.add_argument(
        "--group",
        dest="groups",
        metavar="COLUMN",
        help="a column of conditions, each coupled apart",
    )
    group.add_argument(
        "--common",
        metavar="GROUP",
        help="a group, such as untreated, whose rows start the later ones",
    )
    group.add_argument(
        "--name", dest="names", metavar="COLUMN", help="a column of row names (default: the index)"
    )
    group.add_argument(
        "--rates", metavar="COLUMN", help="a column of prior growth rates, for --growth"
    )
    group.add_argument(
        "--sizes", nargs="+", type=float, metavar="N", help="true population sizes, for --growth"
    )
    group.add_argument(
        "--times",
        nargs="+",
        metavar="T",
        help="the time of each file; or, for one file, a file with its times",
    )
    group.add_argument(
        "--time-map",
        nargs="+",
        action=_TimeMap,
        metavar="LABEL=T",
        help="times for any other labels",
    )
    group.add_argument(
        "--period",
        dest="periods",
        nargs="+",
        action=_Periods,
        metavar="COLUMN=P",
        help="a column that wraps, such as longitude=360",
    )
    group.add_argument(
        "--key", metavar="NAME", help="the sheet, the NPZ array, or an obsm entry or layer"
    )
    group.add_argument("--encoding", metavar="NAME", help="default: detected")
    group.add_argument(
        "--delimiter", metavar="CHAR", help="a character or 'tab' (default: detected)"
    )
    group.add_argument(
        "--decimal", choices=[".", ","], metavar="MARK", help="'.' or ',' (default: detected)"
    )
    group.add_argument("--date-order", choices=["dmy", "mdy"], help="for dates such as 01/02/2024")
    group.add_argument(
        "--drop-incomplete",
        action="store_true",
        help="drop rows with a missing or unreadable value",
    )
    group.add_argument(
        "--bins", type=whole_number, metavar="K", help="gather continuous times into K snapshots"
    )


def read_data(options: argparse.Namespace) -> "Snapshots":
    from torchbridge.data.snapshots import Snapshots

    names = list(inspect.signature(Snapshots.read).parameters)[1:]
    data = Snapshots.read(options.file, **{name: getattr(options, name) for name in names})
    for note in data.notes:
        print(note)
    return data


def add_reference(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reference process")
    group.add_argument(
        "--system", choices=SYSTEMS, default="auto", help="auto chooses by hiding inner snapshots"
    )
    group.add_argument(
        "--sigma",
        type=float,
        metavar="X",
        help="the noise, in the data's units (default: from the data)",
    )
    group.add_argument(
        "--shared-scale",
        action=argparse.BooleanOptionalAction,
        help="one noise level for all columns, since they share a unit"
        " (default: for embeddings and AnnData)",
    )
    group.add_argument(
        "--growth", action="store_true", help="let parts of the population grow at different rates"
    )
    group.add_argument(
        "--max-points",
        type=whole_number,
        metavar="N",
        help="subsample larger snapshots to this size",
    )


def fit_settings(options: argparse.Namespace) -> dict[str, Any]:
    if not options.growth and (options.rates or options.sizes):
        raise ValueError("--rates and --sizes are for --growth; add that too.")
    return {
        name: getattr(options, name)
        for name in ("system", "sigma", "shared_scale", "growth", "max_points", "seed")
    }


def training_settings(options: argparse.Namespace) -> dict[str, Any]:
    """Return those that were given, so that the model decides the others."""
    return {name: vars(options)[name] for name in TRAINING if vars(options)[name] is not None}


def check_times(options: argparse.Namespace) -> None:
    if not options.at and not options.forecast:
        raise ValueError("Say which times are wanted, with --at, --forecast or both.")


def add_seed(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--seed", type=int, default=0, metavar="K", help="the same seed gives the same output"
    )


def add_output(parser: argparse.ArgumentParser, default: str | None = None) -> None:
    parser.add_argument(
        "--out",
        metavar="DIR",
        default=default,
        required=default is None,
        help="the folder for results",
    )
    parser.add_argument(
        "--overwrite", action="store_true", help="replace earlier results in that folder"
    )
    add_seed(parser)


def check_apart(out: str, *inputs: str) -> None:
    for place in inputs:
        if os.path.isdir(out) and os.path.isdir(place) and os.path.samefile(out, place):
            raise ValueError(f"{out} holds the images that are read; choose another --out.")


def add_device(parser: argparse._ActionsContainer) -> None:
    parser.add_argument(
        "--device", metavar="NAME", help="cpu, cuda or cuda:N (default: cuda if there is one)"
    )


def device(options: argparse.Namespace) -> "torch.device":
    import torch

    name = options.device or ("cuda" if torch.cuda.is_available() else "cpu")
    known = ["cpu", *(f"cuda:{index}" for index in range(torch.cuda.device_count()))]
    if (name + ":0" if name == "cuda" else name) not in known:
        raise ValueError(f"There is no --device {name} here, only {', '.join(known)}.")
    return torch.device(name)


def add_times(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--at", nargs="+", metavar="T", help="times, spelled as in the data")
    parser.add_argument("--forecast", nargs="+", metavar="T", help="times past the last snapshot")


def add_request(parser: argparse.ArgumentParser) -> None:
    add_times(parser)
    parser.add_argument(
        "--samples",
        type=whole_number,
        default=2000,
        metavar="N",
        help="paths to draw (default: 2000)",
    )
    parser.add_argument(
        "--source", action="store_true", help="name the row that each path starts from"
    )
    add_output(parser)

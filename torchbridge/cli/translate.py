"""Learn to turn the images of one folder into those of another."""

import argparse
from pathlib import Path

from torchbridge._signals import unwinding_on_sigterm
from torchbridge.cli import options as shared
from torchbridge.cli.folder import staged

RESULTS = ("model.pt", "report.json", "sheet.png")
CHECKPOINT = "checkpoint.ckpt"


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", metavar="SOURCES", help="a folder of images, such as noisy ones")
    parser.add_argument(
        "target",
        metavar="TARGETS",
        help="a folder of what they should become, under the same names unless --unpaired",
    )
    shared.add_output(parser)
    parser.add_argument(
        "--resume", action="store_true", help="go on from the checkpoint of a run that was stopped"
    )
    group = parser.add_argument_group("training", "What is not given is decided from the images.")
    group.add_argument(
        "--from", dest="start", metavar="MODEL", help="go on from the weights of this model.pt"
    )
    group.add_argument(
        "--steps", type=shared.whole_number, metavar="N", help="steps of the optimiser"
    )
    group.add_argument(
        "--batch-size", type=shared.whole_number, metavar="N", help="crops in each step"
    )
    group.add_argument(
        "--crop", type=shared.whole_number, metavar="N", help="their side, in the targets' pixels"
    )
    group.add_argument("--lr", type=float, metavar="X", help="the peak learning rate")
    group.add_argument(
        "--hold-out",
        type=int,
        metavar="N",
        help="pairs or sources to score and not train on (default: a tenth, from 1 to 16)",
    )
    group = parser.add_argument_group("without pairs")
    group.add_argument(
        "--unpaired",
        action="store_true",
        default=None,
        help="the folders are unrelated: learn a Schrödinger bridge between them",
    )
    group.add_argument(
        "--sigma",
        type=float,
        metavar="X",
        help=f"its noise, in the targets' units or with white at 1 (default: {shared.SIGMA_RULE})",
    )
    group.add_argument(
        "--rounds",
        type=int,
        metavar="N",
        help="rounds of refitting on its own pairs, each of --steps more (default: 0)",
    )
    shared.add_device(parser)


def _check_checkpoint(path: Path, options: argparse.Namespace) -> None:
    if options.resume and not path.is_file():
        raise ValueError(
            f"There is no {path} to resume from. Leave out --resume to start a new run."
        )
    if path.exists() and not (options.resume or options.overwrite):
        raise ValueError(
            f"{options.out} holds a run that was stopped. Pass --resume to go on, or --overwrite."
        )


def run(options: argparse.Namespace) -> None:
    for name in ("sigma", "rounds"):
        if vars(options)[name] is not None and not options.unpaired:
            raise ValueError(f"--{name} is for --unpaired; add that, or leave it out.")
    if options.start is not None and options.unpaired:
        raise ValueError("--from goes on with pairs only, so it cannot be used with --unpaired.")
    inputs = [options.start] if options.start else []
    checkpoint = Path(options.out, CHECKPOINT)
    shared.check_apart(options.out, options.source, options.target)
    _check_checkpoint(checkpoint, options)
    with unwinding_on_sigterm(), staged(options.out, RESULTS, options.overwrite, inputs) as folder:
        from torchbridge.cli import translation

        translation.write_results(folder, checkpoint, options)
        written = [name for name in RESULTS if (folder / name).exists()]
    checkpoint.unlink(missing_ok=True)
    print(f"Wrote {', '.join(written)} to {options.out}")

"""Sample a saved model: at new times, or for a folder of new images."""

import argparse
from collections.abc import Sequence

from torchbridge.cli import options as shared
from torchbridge.cli.folder import staged

RESULTS = ("samples.csv", "interpolation.png")


def asks_for_times(arguments: Sequence[str]) -> bool:
    """Return whether the arguments name times, which tells what `--source` means.

    Only a model of snapshots takes times, and it always needs them.
    """
    return any(word.partition("=")[0] in ("--at", "--forecast") for word in arguments)


def configure(parser: argparse.ArgumentParser, timed: bool = True) -> None:
    parser.add_argument(
        "model", metavar="MODEL", help="a model.pt, or a checkpoint of a training run"
    )
    if timed:
        shared.add_request(parser)
    else:
        shared.add_times(parser)
        parser.add_argument(
            "--samples",
            type=shared.whole_number,
            metavar="N",
            help="how many to draw (default: 2000, or 16 images)."
            " With --source, how many for each, of which the mean and the spread are written",
        )
        parser.add_argument(
            "--source",
            nargs="?",
            const="",
            metavar="FOLDER",
            help="images to translate, one image, or a table of vectors. With times it takes no"
            " value, and names the row that each path starts from",
        )
        shared.add_output(parser)
    group = parser.add_argument_group("models from translate or DiffusionBridge")
    group.add_argument(
        "--evaluations",
        type=shared.whole_number,
        metavar="N",
        help="1 gives the expected target (default: 20, or 25 for an unpaired model)",
    )
    group.add_argument(
        "--noise",
        type=float,
        metavar="X",
        help="from 0, for none after the first draw, to 1 (default)",
    )
    group.add_argument(
        "--condition",
        nargs="+",
        metavar="C",
        help="a class or group, a vector's numbers, a table or a folder",
    )
    group.add_argument(
        "--guidance", type=float, metavar="X", help="above 1, follow the condition more closely"
    )
    group.add_argument(
        "--depth",
        choices=["8", "16", "float"],
        help="of the images written (default: the type of the model's targets)",
    )
    group.add_argument(
        "--truth", metavar="FOLDER", help="score the results against these, with PSNR and SSIM"
    )
    shared.add_device(group)


def _refuse(options: argparse.Namespace, kind: str, *names: str) -> None:
    for name in names:
        if vars(options)[name] is not None:
            raise ValueError(f"{options.model} holds a model of {kind}, which takes no --{name}.")


def run(options: argparse.Namespace) -> None:
    from torchbridge.catalogue import load
    from torchbridge.cli import generation, transport
    from torchbridge.solvers.model import Model
    from torchbridge.solvers.neural.neural_bridge import NeuralBridge

    model = load(options.model)
    timed = options.at or options.forecast
    if not isinstance(model, Model):
        if timed:
            raise ValueError(
                f"{options.model} holds no model of snapshots, so leave out --at and --forecast."
            )
        generation.write(model, options)
        return
    if isinstance(model, NeuralBridge) and transport.image_shape(model) and not timed:
        _refuse(options, "unpaired images", "noise", "guidance", "condition")
        generation.write(model, options)
        return
    shared.check_times(options)
    _refuse(options, "snapshots", *shared.DIALS, "condition", "depth", "truth", "device")
    with staged(options.out, RESULTS, options.overwrite, [options.model], options.model) as folder:
        from torchbridge.cli import drawing, results

        request = drawing.SampleRequest.of(options, model.data_schema, model.times)
        if request.source:
            model.kept_rows()
        results.write_samples(folder, model, request, None)
        written = [name for name in RESULTS if (folder / name).exists()]
    print(f"Wrote {', '.join(written)} to {options.out}")

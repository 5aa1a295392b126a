"""Fill in the frames between those of a moving field, such as radar images."""

import argparse

from torchbridge._signals import unwinding_on_sigterm
from torchbridge.cli import options as shared


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "frames", metavar="FRAMES", help="a folder of images, a TIFF stack, NPY, NPZ or NetCDF"
    )
    wanted = parser.add_mutually_exclusive_group(required=True)
    wanted.add_argument(
        "--factor",
        type=shared.whole_number,
        metavar="N",
        help="split each gap into N: 4 adds three frames to each, and 1 only fills missing pixels",
    )
    wanted.add_argument("--at", nargs="+", metavar="T", help="the times of the new frames")
    parser.add_argument(
        "--times",
        nargs="+",
        metavar="T",
        help="the time of each given frame, or a file with one on each line"
        " (default: the file's own, or 0, 1, 2, ...)",
    )
    parser.add_argument("--variable", metavar="NAME", help="the NetCDF variable or the NPZ array")
    parser.add_argument(
        "--samples",
        type=shared.whole_number,
        default=0,
        metavar="K",
        help="also write K random sequences, beside the mean",
    )
    shared.add_output(parser)


def run(options: argparse.Namespace) -> None:
    shared.check_apart(options.out, options.frames)
    with unwinding_on_sigterm():
        from torchbridge.cli import filled_frames

        filled_frames.write_results(options)

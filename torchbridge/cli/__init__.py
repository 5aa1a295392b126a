"""Run the `torchbridge` command.

Each subcommand imports torch only once it runs, so `--help` is instant.
"""

import argparse
import atexit
import gc
import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from torchbridge._signals import Stopped
from torchbridge._version import __version__
from torchbridge.cli import demo, evaluate, fill, fit, interpolate, sample, translate

_COMMANDS = {
    "demo": demo,
    "interpolate": interpolate,
    "evaluate": evaluate,
    "fill": fill,
    "translate": translate,
    "sample": sample,
    "fit": fit,
}
_FEWER = "Use fewer features, --max-points or --samples."
_LESS_MEMORY = {
    "fill": "Lower --factor, or use fewer or smaller frames.",
    "translate": "Lower --batch-size or --crop.",
    "sample": "Lower --samples, or use smaller images.",
}


class _CommandParser(argparse.ArgumentParser):
    """This parser takes negative times as values, and reports errors without the usage text."""

    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        # Times such as -1h and -1e-3 are values, where argparse would take them for options.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"torchbridge: error: {message}\nSee '{self.prog} --help'.\n")


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"torchbridge: warning: {message}", file=sys.stderr)


def _spare_the_collector() -> None:
    """Collect garbage less often, and not at exit.

    The libraries make very many objects that last. Walking them as they load, and at exit, frees
    nothing.
    """
    gc.set_threshold(*gc.get_threshold()[:2], 100)
    atexit.register(gc.freeze)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status.

    Without `arguments`, the process's own are used, and the process is taken to end with the
    command.
    """
    if arguments is None:
        _spare_the_collector()
    parser = _CommandParser(
        prog="torchbridge", description="Distributions and paths between snapshots of a population."
    )
    parser.add_argument("--version", action="version", version=f"torchbridge {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    arguments = sys.argv[1:] if arguments is None else list(arguments)
    for name, module in _COMMANDS.items():
        command = commands.add_parser(
            name, help=module.__doc__, description=module.__doc__, allow_abbrev=False
        )
        if module is sample:
            sample.configure(command, sample.asks_for_times(arguments))
        else:
            module.configure(command)
    if arguments[:1] == ["fit"]:
        options = argparse.Namespace(command="fit", rest=arguments[1:])
    else:
        options = parser.parse_args(arguments)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            _COMMANDS[options.command].run(options)
    except (ValueError, OSError, ImportError, MemoryError, FloatingPointError) as error:
        reason = " ".join(str(error).split()) or type(error).__name__
        print(f"torchbridge: error: {reason}", file=sys.stderr)
        return 1
    except RuntimeError as error:
        if "allocate" not in str(error):
            raise
        print(
            f"torchbridge: error: out of memory. {_LESS_MEMORY.get(options.command, _FEWER)}",
            file=sys.stderr,
        )
        return 1
    except KeyboardInterrupt:
        print("torchbridge: interrupted; nothing was left half written.", file=sys.stderr)
        return 130
    except Stopped as stop:
        print(f"torchbridge: {stop}", file=sys.stderr)
        return stop.status
    return 0

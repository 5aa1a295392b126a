"""End a command cleanly when a signal asks it to."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType


class Stopped(BaseException):
    """A signal has stopped the command. `status` is the shell's exit status for that signal."""

    def __init__(self, number: int, outcome: str = "; nothing was left half written.") -> None:
        super().__init__(("interrupted" if number == signal.SIGINT else "terminated") + outcome)
        self.number = number
        self.status = 128 + number


def number_of(stop: BaseException) -> int | None:
    """Return the signal behind an exception, if any. Lightning turns Ctrl-C into an exit."""
    if isinstance(stop, Stopped):
        return stop.number
    cause = stop.__context__ if isinstance(stop, SystemExit) else stop
    return signal.SIGINT if isinstance(cause, KeyboardInterrupt) else None


@contextmanager
def handling(
    handler: Callable[[int, FrameType | None], object] | int | None, *numbers: int
) -> Iterator[None]:
    in_main = threading.current_thread() is threading.main_thread()
    previous = {number: signal.signal(number, handler) for number in numbers if in_main}
    try:
        yield
    finally:
        for number, earlier in previous.items():
            signal.signal(number, earlier)


@contextmanager
def deferred() -> Iterator[None]:
    """Let Ctrl-C and SIGTERM take effect only when the block is over."""
    arrived: list[int] = []
    with handling(lambda number, _: arrived.append(number), signal.SIGINT, signal.SIGTERM):
        yield
    if arrived:
        signal.raise_signal(arrived[0])


@contextmanager
def unwinding_on_sigterm() -> Iterator[None]:
    """Raise `Stopped` on SIGTERM, which by default would end the process and leave its drafts."""

    def stop(number: int, frame: FrameType | None) -> None:
        raise Stopped(number)

    with handling(stop, signal.SIGTERM):
        yield

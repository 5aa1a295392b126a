"""A thread and a forked process, which each run one call at a time in the background."""

import multiprocessing
import os
import pickle
import signal
import stat
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, Protocol

import torch


class Worker(Protocol):
    """Gives the `result` of its function for the argument that was submitted last."""

    def submit(self, argument: Any) -> None: ...

    def result(self) -> Any: ...

    def close(self) -> None: ...


class ThreadWorker:
    """Shares everything with the caller, the global generators too."""

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self.function = function
        self.pool = ThreadPoolExecutor(1, "torchbridge-prefetch")

    def submit(self, argument: Any) -> None:
        self.future = self.pool.submit(self.function, argument)

    def result(self) -> Any:
        return self.future.result()

    def close(self) -> None:
        self.pool.shutdown(cancel_futures=True)


class ForkedWorker:
    """Has a copy of everything, so that nothing is imported again and no Dataset is pickled.

    A lock that was held at the fork can block it for good, so it has only `patience` seconds.
    """

    def __init__(self, function: Callable[[Any], Any], patience: float) -> None:
        if sys.platform != "linux":
            raise OSError("Forking is safe only on Linux.")
        context = multiprocessing.get_context("fork")
        self.patience = patience
        self.pipe, theirs = context.Pipe()
        self.process = context.Process(
            target=_serve, args=(function, theirs, self.pipe), daemon=True
        )
        with theirs:
            self.process.start()

    def submit(self, argument: Any) -> None:
        self.pipe.send(argument)

    def result(self) -> Any:
        if not self.pipe.poll(self.patience):
            raise TimeoutError("The worker does not answer.")
        return pickle.loads(self.pipe.recv_bytes())

    def close(self) -> None:
        self.process.kill()
        self.process.join()
        self.pipe.close()


def _serve(function: Callable[[Any], Any], pipe: Connection, parents: Connection) -> None:
    """Answer until anything fails. The pipe closes when the parent ends, however it does."""
    parents.close()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    # OpenMP's threads do not survive a fork.
    torch.set_num_threads(1)
    with suppress(Exception):
        _reopen_files()
        while True:
            pipe.send_bytes(pickle.dumps(function(pipe.recv())))


def _reopen_files() -> None:
    """A fork shares each open file's position, so reading here would move the parent's."""
    import fcntl

    for link in list(Path("/proc/self/fd").iterdir()):
        descriptor = int(link.name)
        with suppress(OSError):
            flags = fcntl.fcntl(descriptor, fcntl.F_GETFL) & (os.O_ACCMODE | os.O_APPEND)
            is_read = descriptor > 2 and not flags & os.O_WRONLY
            if is_read and stat.S_ISREG(os.fstat(descriptor).st_mode):
                own = os.open(link, flags)
                os.lseek(own, os.lseek(descriptor, 0, os.SEEK_CUR), os.SEEK_SET)
                os.dup2(own, descriptor)
                os.close(own)

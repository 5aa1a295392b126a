"""Keep decoded files within a budget of memory."""

import threading
import time
from collections.abc import Callable
from pathlib import Path

from torchbridge.data.scales import filled
from torchbridge.readers import images
from torchbridge.readers.picture import Picture

BUDGET = 2**30
# This allows for the objects round a file's samples.
_OVERHEAD = 2048
# A file system's clock may give two writes within so many seconds the same time.
_TICK = 0.02


def _stamp(path: Path) -> tuple[int, ...] | None:
    """Return numbers that any later change to a file alters."""
    try:
        status = path.stat()
    except OSError:
        return None
    if 0 <= time.time() - status.st_mtime < _TICK:
        time.sleep(_TICK)
    return status.st_mtime_ns, status.st_ctime_ns, status.st_size, status.st_ino


class PictureCache:
    """Keeps the files that are read first, in their own type, until they fill `budget` bytes.

    Nothing makes room for later ones. Under random draws no rule finds more files in memory, and
    in passes over them all, dropping the least recently used would find none. Forked workers also
    go on sharing what is kept. A copy or a pickle starts empty.
    """

    __slots__ = ("_kept", "_lock", "budget", "overflowed", "used")

    def __init__(self, budget: float = BUDGET) -> None:
        self.budget = budget
        self.used = 0
        self.overflowed = False
        self._kept: dict[Path, tuple[object, Picture, int]] = {}
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[type, tuple]:
        return PictureCache, (self.budget,)

    def first_read(self, path: Path) -> Picture:
        """Return a file as it is stored, with its checksums tested, and keep it if it fits."""
        stamp = _stamp(path)
        picture = images.read(path, verify=True)
        if self.used + picture.samples.nbytes <= self.budget:
            self._keep(path, stamp, filled(picture))
        else:
            self.overflowed = True
        return picture

    def read(self, path: Path, check: Callable[[Picture], None]) -> Picture:
        """Return a file with its missing values filled. `check` sees whatever is newly decoded."""
        stamp = _stamp(path)
        entry = self._kept.get(path)
        if entry is not None and entry[0] == stamp:
            return entry[1]
        picture = filled(images.read(path))
        check(picture)
        self._keep(path, stamp, picture)
        return picture

    def _keep(self, path: Path, stamp: object, picture: Picture) -> None:
        # Nobody waits for the lock, since a fork may have copied it while it was held.
        if not self._lock.acquire(blocking=False):
            return
        try:
            if stale := self._kept.pop(path, None):
                self.used -= stale[2]
            arrays = (picture.samples, picture.missing)
            size = _OVERHEAD + sum(x.nbytes for x in arrays if x is not None)
            if self.used + size > self.budget:
                self.overflowed = True
                return
            # A view could hold a larger buffer, or a mapped file, alive.
            samples = picture.samples.copy()
            samples.flags.writeable = False
            self._kept[path] = (stamp, picture._replace(samples=samples), size)
            self.used += size
        finally:
            self._lock.release()

    def notes(self) -> list[str]:
        """Say so if some files did not fit."""
        if not (self.overflowed and self.budget):
            return []
        return [
            f"The decoded files exceed the {self.budget / 2**20:,.0f} MiB of memory that is kept"
            " for them. The rest are decoded whenever they are needed, which is slower."
        ]

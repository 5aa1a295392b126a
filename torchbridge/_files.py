"""Writing files so that a failure leaves nothing half written and nothing lost."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

PathLike = str | os.PathLike[str]


def named(error: OSError, path: PathLike) -> OSError:
    """Return the error with the path in its message. That of a full disk has none."""
    if error.errno is None or error.filename is not None:
        return error
    return OSError(error.errno, error.strerror, os.fspath(path))


@contextmanager
def atomic(path: PathLike) -> Iterator[BinaryIO]:
    """Open a stream whose contents replace `path` only once they are complete and on disk."""
    target = Path(path)
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"Cannot write {target}: the folder {target.parent} does not exist."
        )
    draft = target.with_name(f".{target.name}.{secrets.token_hex(4)}.partial")
    try:
        with draft.open("xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(target)
    except OSError as error:
        raise named(error, target) from None
    finally:
        draft.unlink(missing_ok=True)

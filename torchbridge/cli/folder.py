"""Write to an output folder so that it receives a complete set of results, or nothing."""

import errno
import os
import shutil
import signal
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from torchbridge._signals import handling
from torchbridge.cli import earlier


def is_full(error: BaseException) -> bool:
    return isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EFBIG, errno.EDQUOT)


def _listed(names: Sequence[str]) -> str:
    return ", ".join([*names[:8], "..."] if len(names) > 8 else names)


@contextmanager
def staged(
    folder: str,
    names: Sequence[str],
    overwrite: bool,
    inputs: Sequence[str] = (),
    model: str | None = None,
) -> Iterator[Path]:
    """Yield a draft folder whose files move to `folder` at the end.

    That `names` can be written there is checked at the start. A name that was not drafted is
    removed from the folder, so that an earlier result cannot pass for a new one. With `overwrite`,
    so are an earlier run's results of other names, but for `inputs` and what describes the `model`.
    """
    target = Path(folder)

    def is_input(name: str) -> bool:
        return (target / name).exists() and any(
            os.path.exists(x) and (target / name).samefile(x) for x in inputs
        )

    def check() -> None:
        for name in names:
            if is_input(name):
                raise ValueError(
                    f"{target / name} is read by this run, and a result would replace it;"
                    " choose another --out."
                )
        taken = [name for name in names if os.path.lexists(target / name)]
        if any((target / name).is_dir() for name in taken):
            raise ValueError(
                f"{folder} holds a folder with the name of a result; choose another --out."
            )
        for inner in {target / above for name in names for above in Path(name).parents[:-1]}:
            if os.path.lexists(inner) and not inner.is_dir():
                raise ValueError(f"{inner} is a file, where a folder is due; choose another --out.")
        if taken and not overwrite:
            raise ValueError(
                f"{folder} already holds {_listed(taken)}."
                " Pass --overwrite, or choose another --out."
            )

    check()
    created = [path for path in (target, *target.parents) if not os.path.lexists(path)]
    try:
        target.mkdir(parents=True, exist_ok=True)
        draft = Path(tempfile.mkdtemp(prefix=".partial-", dir=target))
    except OSError as error:
        reason = "it is a file" if target.is_file() else error.strerror
        raise OSError(f"Cannot write to the folder {folder}: {reason}.") from None
    try:
        yield draft
        check()
        outdated = earlier.results(target, model) if overwrite else []
        outdated = [name for name in outdated if name not in names and not is_input(name)]
        with _uninterrupted():
            for name in outdated:
                (target / name).unlink()
            for name in names:
                if (draft / name).exists():
                    (target / name).parent.mkdir(parents=True, exist_ok=True)
                    (draft / name).replace(target / name)
                else:
                    (target / name).unlink(missing_ok=True)
        for inner in {(target / name).parent for name in outdated} - {target}:
            with suppress(OSError):
                inner.rmdir()
        if outdated:
            print(f"Removed the earlier {_listed(outdated)} from {folder}")
    except OSError as error:
        if is_full(error):
            raise OSError(
                f"Cannot write to the folder {folder}: {error.strerror}. Nothing there was changed."
            ) from None
        raise
    finally:
        shutil.rmtree(draft, ignore_errors=True)
        for path in created:
            with suppress(OSError):
                path.rmdir()


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Ignore Ctrl-C and SIGTERM for the instant in which old and new results could be mixed."""
    with handling(signal.SIG_IGN, signal.SIGINT, signal.SIGTERM):
        yield

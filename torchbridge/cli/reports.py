"""Write `report.json`, which says how a result was made."""

import json
import platform
from collections.abc import Mapping, Sequence
from importlib.metadata import version
from pathlib import Path

from torchbridge._version import __version__


def write(
    folder: Path, report: Mapping[str, object], to_come: Sequence[str] = ("model.pt",)
) -> None:
    """Write the report to the draft `folder`.

    It lists the other files there and those `to_come`, so that a later run knows which are ours.
    """
    versions = {"torchbridge": __version__, "python": platform.python_version()}
    versions |= {name: version(name) for name in ("torch", "torchsde", "lightning", "numpy")}
    drafted = [path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file()]
    results = sorted({*to_come, "report.json", *drafted})
    whole = {**report, "results": results, "versions": versions}
    text = json.dumps(whole, indent=2, ensure_ascii=False) + "\n"
    # A file's name may hold bytes that are no text. JSON reads their escapes back.
    (folder / "report.json").write_text(text, encoding="utf-8", errors="backslashreplace")

"""Write `report.json`, which says how a result was made."""

import json
import platform
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path

from torchbridge._version import __version__


def write(folder: Path, report: Mapping[str, object]) -> None:
    """Write the report to the draft `folder`.

    It lists the other files there, so that a later run knows which are ours.
    """
    versions = {"torchbridge": __version__, "python": platform.python_version()}
    versions |= {name: version(name) for name in ("torch", "torchsde", "lightning", "numpy")}
    results = sorted({"model.pt", "report.json", *(path.name for path in folder.iterdir())})
    whole = {**report, "results": results, "versions": versions}
    text = json.dumps(whole, indent=2, ensure_ascii=False) + "\n"
    # A file's name may hold bytes that are no text. JSON reads their escapes back.
    (folder / "report.json").write_text(text, encoding="utf-8", errors="backslashreplace")

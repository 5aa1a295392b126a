"""Find which files in a folder an earlier run wrote.

A name alone proves nothing, so that run's report has to vouch for them.
"""

import filecmp
import json
import re
from pathlib import Path

_OF_A_MODEL = ("model.pt", "report.json", "fates.csv", "fates.png", "sheet.png")
_OF_A_DRAW = ("samples.csv", "samples.h5ad", "interpolation.png")
_OF_A_FILL = re.compile(r"comparison\.png|(filled|sample_\d+)(/frame_\d+)?(\.\w+)+")


def is_annotated(path: str) -> bool:
    return path.rstrip("/").lower().endswith((".h5ad", ".zarr"))


def _reported(folder: Path) -> list[str]:
    try:
        report = json.loads((folder / "report.json").read_text("utf-8"))
        if "torchbridge" not in report["versions"]:
            return []
        if "results" in report:
            return list(report["results"])
        # Without that list, the settings say what was written.
        settings = report.get("settings", {})
        names = ["model.pt", "report.json"]
        if "at" not in settings:
            return [*names, "sheet.png"]
        names += ["samples.csv", "interpolation.png"]
        if settings.get("labels"):
            names += ["fates.csv", "fates.png"]
        if any(map(is_annotated, settings["file"])):
            names.append("samples.h5ad")
        return names
    except (OSError, ValueError, LookupError, TypeError, AttributeError):
        return []


def results(folder: Path, model: str | None = None) -> list[str]:
    """List the results that a new run outdates.

    If it samples the folder's own `model`, the files that describe that model stay true.
    """
    own = (
        model is not None
        and (folder / "model.pt").is_file()
        and filecmp.cmp(model, folder / "model.pt", False)
    )
    reported = _reported(folder)
    names = list(_OF_A_DRAW if own else _OF_A_MODEL + _OF_A_DRAW)
    names += filter(_OF_A_FILL.fullmatch, map(str, reported))
    return [name for name in names if name in reported and (folder / name).is_file()]

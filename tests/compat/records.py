"""Reading what a release stored, and comparing answers with its records."""

import json
import lzma
from pathlib import Path

import pytest

SAVED = Path(__file__).parents[1] / "saved"
# Another CPU rounds differently, and training magnifies that.
STORED, TRAINED = 1e-4, 1e-3


def unpacked(path, folder):
    """The path of a stored file, which is unpacked into `folder` if it is kept packed."""
    if path.exists():
        return path
    (folder / path.name).write_bytes(
        lzma.decompress(path.with_name(f"{path.name}.xz").read_bytes())
    )
    return folder / path.name


def recorded(folder, name):
    return json.loads((folder / f"{name}.json").read_text())


def differences(now, then, tolerance, place=""):
    """The places at which `now` departs from the record `then`. A dict may have gained keys."""
    if isinstance(then, dict) and isinstance(now, dict) and then.keys() <= now.keys():
        parts = [(key, now[key], value) for key, value in then.items()]
    elif isinstance(then, list) and isinstance(now, list) and len(now) == len(then):
        parts = zip(range(len(then)), now, then)
    else:
        wanted = (
            pytest.approx(then, rel=tolerance, abs=tolerance, nan_ok=True)
            if isinstance(then, float)
            else then
        )
        return [] if now == wanted else [f"{place}: {now!r}, not {then!r}"]
    return [
        found for key, *pair in parts for found in differences(*pair, tolerance, f"{place}/{key}")
    ]

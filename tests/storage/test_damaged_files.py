"""A damaged or foreign file is explained, and a failed save damages none."""

from pathlib import Path

import pytest
import torch

import torchbridge as tb

SAVED = Path(__file__).parents[1] / "saved"


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("sprung"),)


def test_truncated_foreign_and_newer_files_are_explained(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    raw = (SAVED / "v1_sinkhorn.pt").read_bytes()

    def changed(**changes):
        contents = torch.load(SAVED / "v1_sinkhorn.pt")
        return contents | {"torchbridge": contents["torchbridge"] | changes}

    cases = [
        (raw[:-100], "truncated"),
        (raw[:3000] + bytes(400) + raw[3400:], "damaged"),
        (b"time,x\n", "not a torchbridge model"),
        ({"weight": torch.ones(1)}, "not a torchbridge model"),
        (changed(report=Trap()), "Nothing in it was run"),
        (changed(format_version=99), "version 99.*Upgrade"),
        (changed(method="os.system"), "method must be one of"),
        (changed(system={"kind": "os.system", "arguments": {}, "learned": []}), "damaged"),
    ]
    for contents, message in cases:
        Path("model.pt").write_bytes(contents) if isinstance(contents, bytes) else torch.save(
            contents, "model.pt"
        )
        with pytest.raises(ValueError, match=message):
            tb.load("model.pt")
    assert not Path("sprung").exists()


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError("No space left on device")

    (tmp_path / "model.pt").write_text("old")
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(OSError, match="No space"):
        tb.load(SAVED / "v1_gaussian.pt").save(tmp_path / "model.pt")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]

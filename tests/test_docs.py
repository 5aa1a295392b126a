"""Every Python snippet and torchbridge command in the manual runs, page by page and in order."""

import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torchbridge as tb
from torchbridge.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in page.read_text("utf-8")
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.usefixtures("few_sweeps", "rough_pictures")
def test_snippets_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "configs", "configs")
    pd.DataFrame({"day": np.arange(60) % 3 * 2, "size": np.sin(np.arange(60))}).to_csv(
        "cells.csv", index=False
    )
    names = {}
    for language, code in re.findall(r"```(python|sh)\n(.*?)```", page.read_text("utf-8"), re.S):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        for command in re.findall(r"^torchbridge (.*)", code, re.M):
            assert main(shlex.split(command, comments=True)) == 0


def test_the_reference_lists_every_public_name():
    assert set(tb.__all__) <= set(
        re.findall(r"::: torchbridge\.(\w+)$", (ROOT / "docs/api.md").read_text("utf-8"), re.M)
    )
    assert all(getattr(tb, name).__doc__ for name in tb.__all__)


def test_the_paper_page_names_real_tests():
    defined = "".join(path.read_text("utf-8") for path in ROOT.glob("tests/**/test_*.py"))
    assert all(
        f"def {name}(" in defined
        for name in re.findall(r"test_\w+", (ROOT / "docs/paper.md").read_text("utf-8"))
    )

"""Bringing the contents of older files up to the present format.

Format 2 adds to a record the shape, noise, groups and labels of the data, and `fit`: what a solver decided when it
was fitted. Its checkpoints have a scheduler.
"""

from typing import Any

FORMAT_VERSION = 2

# Every network of format 1 predicts the control, about the path of the means.
FIRST_DESIGN: dict[str, Any] = {
    "prediction": "control",
    "baseline": False,
    "free_ends": False,
    "statistic": False,
    "gated": False,
}


def upgrade(contents: dict[str, Any]) -> None:
    """Change the contents of a saved model or a checkpoint in place."""
    if contents["torchbridge"]["format_version"] == 1:
        _from_first(contents)


def _from_first(contents: dict[str, Any]) -> None:
    record = dict(contents["torchbridge"])
    record["schema"] = record["schema"] | {"shape": [], "noise": False, "groups": [], "labels": []}
    record["counts"], record["shares"], record["fit"] = [], [], {}
    if record["method"] in ("mixture", "neural"):
        record["fit"] = {"seed": record.pop("seed", 0), "digest": record.pop("digest", "")}
    if record["method"] == "neural":
        record["fit"]["design"] = dict(FIRST_DESIGN)
    if "lr_schedulers" in contents and not contents["lr_schedulers"]:
        contents["lr_schedulers"] = [{}]
    contents["torchbridge"] = record | {"format_version": 2}

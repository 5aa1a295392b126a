"""Bringing the contents of older files up to the present format.

Format 2 adds to a record the shape, noise, groups and labels of the data, and `fit`: what a solver
decided when it was fitted. Its checkpoints have a scheduler.

Format 3 gives each group a law, whose times and facts are under `laws` in the record. The fit's
tensors are under `fitted.laws` and `fitted.rows`, where format 2 had them at the top, with a model
of its own for each group. A network that generates keeps a record of its errors.

Format 4 keeps under `fit` the steps that the weights have had, and in a checkpoint of
`NeuralBridge` how its run began. Format 3 had those only in the report. The noisy end of
`NeuralBridge` has symmetric scales. Some fields are optional, and older files go without: a task's
`groups`, `periods`, `columns` and `seen`; a digest's finer hash; the `sketch` of a Dataset; and a
student's buffers on other ranks, which then take the first rank's. `GaussianBridge` has the setting
`covariance`, which is "full" in older files, and its law may have the fact `framed`.
`NeuralBridge` has the setting `crop`; between two sets of images its design has `pairs`, its `fit`
the `crop` that trained, and its law the fact `shape`.
A `DiffusionBridge` has a `focus`, without which its levels are even. A U-Net's blocks have a buffer
`normalising`, which is 0 where it is missing. A checkpoint that holds Adam alone resumes with it.
Under `fit`, `inherited` counts the steps before fine-tuning, and is 0 where it is missing.
A task has `axes`. Without it, targets `(C, H, W)` are images and all others are flat.
"""

import re
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

Record = dict[str, Any]
State = dict[str, Tensor]

_TRAINERS = ("mixture", "neural", "diffusion")
_ROWS = {
    "row": "points",
    "rowmass": "masses",
    "rowname": "names",
    "rowlabels": "labels",
    "rowgroups": "groups",
}
_KEPT = {"points": "points", "masses": "masses"}
_PLURALS = {x: f"{x}s" for x in ("place", "potential", "gain", "position", "weight")}
_LAWS = {
    "sinkhorn": _KEPT | {"through": "through"} | _PLURALS,
    "gaussian": {"mean": "means", "covariance": "covariances"},
    "mixture": _KEPT | {"centre": "centres", "unit": "units"},
    "neural": _KEPT,
}
_NUMBERED = re.compile(r"(\w+)_(\d+)")

# Every network of format 1 predicts the control, about the path of the means.
_FIRST_DESIGN = {
    "prediction": "control",
    "baseline": False,
    "free_ends": False,
    "statistic": False,
    "gated": False,
}


def upgrade(contents: dict[str, Any]) -> None:
    """Change the contents of a saved model or a checkpoint in place."""
    version = contents["torchbridge"]["format_version"]
    if version <= 1:
        _from_first(contents)
    record = contents["torchbridge"]
    if version <= 2:
        record = _from_second(record, contents["state_dict"])
    if version <= 3:
        record = _from_third(record) | {"format_version": 4}
    contents["torchbridge"] = record


def upgrade_state(
    description: Record | None, state: State, present: Callable[[], Record]
) -> Record | None:
    """Change a raw state dict in place, and return its new description.

    It has no version, so its keys tell its format. One of format 1 has no description either, and
    is taken to be of a fit like the `present` one.
    """
    if description is None:
        if not {"points_0", "mean_0"} & set(state) or not present().get("times"):
            return None
        description = present()
        description["fit"] = description.get("fit", {}) | {"design": _FIRST_DESIGN}
        del description["laws"], description["signature"]
    if "times" in description and "laws" not in description:
        description = _from_second(description, state)
    if "steps" not in description.get("fit", {}):
        description = _from_third(description)
    return description


def _from_first(contents: dict[str, Any]) -> None:
    record = dict(contents["torchbridge"])
    record["schema"] = record["schema"] | {"shape": [], "noise": False, "groups": [], "labels": []}
    record |= {"counts": [], "shares": [], "fit": {}}
    if record["method"] in _TRAINERS:
        record["fit"] = {"seed": record.pop("seed", 0), "digest": record.pop("digest", "")}
    if record["method"] == "neural":
        record["fit"]["design"] = dict(_FIRST_DESIGN)
    if "lr_schedulers" in contents and not contents["lr_schedulers"]:
        contents["lr_schedulers"] = [{}]
    contents["torchbridge"] = record


def _from_second(record: Record, state: State) -> Record:
    """Return the new record. The state changes in place."""
    if not record["times"]:
        return record | {"laws": []}
    method = record["method"]
    groups = record["schema"]["groups"]
    _rename(state, "", "fitted.rows.", _ROWS)
    if "fitted.rows.points.0" in state:
        for j in range(len(record["times"])):
            state[f"fitted.rows.places.{j}"] = torch.arange(len(state[f"fitted.rows.points.{j}"]))
    record = record | {"laws": [_law(record, code, state) for code in range(len(groups) or 1)]}
    left_over = r"members\..*"
    if method == "neural":
        left_over += r"|(points|masses|codes)_\d+"
        record["fit"] = record["fit"] | {"times": record["times"], "groups": len(groups)}
    for key in [key for key in state if re.fullmatch(left_over, key)]:
        del state[key]
    if method == "mixture" and groups:
        steps = max(own.get("steps", 0) for own in record["report"]["groups"].values())
        record["report"] = record["report"] | {"steps": steps}
    return record


def _law(record: Record, code: int, state: State) -> Record | None:
    """Return the record of one group's law, and move its tensors under that law."""
    method = record["method"]
    times = record["times"]
    groups = record["schema"]["groups"]
    present = [k for k in range(len(times)) if not groups or record["shares"][k][code]]
    facts: Record = {}
    if method == "sinkhorn":
        report = record["report"]
        if groups:
            report = report.get("groups", {}).get(str(groups[code]), {})
        facts = {"trends": report.get("growth", {}).get("log_size_ratios", [])}
    if method == "neural":
        if present:
            present = list(range(present[0], present[-1] + 1))
        totals = [len(state[f"codes_{k}"]) for k in present if "codes_0" in state]
        facts = {"code": code if groups else None, "totals": totals}
    followed = len(present) > 1
    if method != "neural" or not groups:
        old = f"members.{code}." if groups else ""
        _rename(state, old, f"fitted.laws.{code}.", _LAWS.get(method))
    elif followed and "codes_0" in state:
        _split_starts(state, code, present)
    return {"times": [times[k] for k in present], "facts": facts} if followed else None


def _rename(state: State, old: str, new: str, names: dict[str, str] | None) -> None:
    """Move `name_j` to `name.j`, and a mixture's potentials.

    With no `names`, the solver kept its tensors by its hooks.
    """
    for key in [key for key in state if key.startswith(old)]:
        own = key.removeprefix(old)
        match = _NUMBERED.fullmatch(own)
        if match and (names is None or match[1] in names):
            name = f"kept_{match[1]}" if names is None else names[match[1]]
            state[f"{new}{name}.{match[2]}"] = state.pop(key)
        elif own.startswith("potentials.") and names is _LAWS["mixture"]:
            state[new + own] = state.pop(key)


def _split_starts(state: State, code: int, present: list[int]) -> None:
    """Give one of a network's groups its own starts, which were kept together."""
    for j, k in enumerate(present):
        mine = state[f"codes_{k}"] == code
        state[f"fitted.laws.{code}.points.{j}"] = state[f"points_{k}"][mine]
        state[f"fitted.laws.{code}.masses.{j}"] = state[f"masses_{k}"][mine]
        state[f"fitted.laws.{code}.places.{j}"] = mine.nonzero()[:, 0]


def _from_third(record: Record) -> Record:
    if record["method"] not in _TRAINERS:
        return record
    report = record.get("report", {})
    fit = record.get("fit", {}) | {"steps": report.get("steps", 0)}
    if "design" not in fit:
        return record | {"fit": fit}
    fit["design"] = fit["design"] | {"symmetric": not fit["design"]["statistic"]}
    began = {name: name in report for name in ("mixture_pairs", "mixture_targets")}
    return record | began | {"fit": fit, "rows": report.get("rows", 0)}

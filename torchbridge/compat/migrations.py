"""Bringing the contents of older files up to the present format.

Format 2 adds to a record the shape, noise, groups and labels of the data, and `fit`: what a solver decided when it
was fitted. Its checkpoints have a scheduler.

Format 3 gives each group a law, whose times and facts are under `laws` in the record. The fit's tensors are under
`fitted.laws` and `fitted.rows`, where format 2 had them at the top, with a model of its own for each group.
"""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from torchbridge.storage import descriptions
from torchbridge.storage.descriptions import Record

FORMAT_VERSION = 3

_ROWS = {"row": "points", "rowmass": "masses", "rowname": "names", "rowlabels": "labels", "rowgroups": "groups"}
_KEPT = {"points": "points", "masses": "masses"}
_LAWS = {
    "sinkhorn": _KEPT
    | {"through": "through"}
    | {x: f"{x}s" for x in ("place", "potential", "gain", "position", "weight")},
    "gaussian": {"mean": "means", "covariance": "covariances"},
    "mixture": _KEPT | {"centre": "centres", "unit": "units"},
    "neural": _KEPT,
}
_NUMBERED = re.compile(r"(\w+)_(\d+)")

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
    if contents["torchbridge"]["format_version"] == 2:
        contents["torchbridge"] = _from_second(contents["torchbridge"], contents["state_dict"]) | {"format_version": 3}


@contextmanager
def upgraded(
    state_dict: dict[str, Any], prefix: str, present: Callable[[], Record]
) -> Iterator[tuple[Record | None, dict[str, Any]]]:
    """The description and the tensors under `prefix` in a raw state dict, which is brought up to date in place.

    Tensors that come without a description are taken to be of a fit like the `present` one. Unless they are of format
    1, the description is then None.
    """
    state = {key.removeprefix(prefix): state_dict.pop(key) for key in list(state_dict) if key.startswith(prefix)}
    description = descriptions.decode(state[descriptions.KEY]) if descriptions.KEY in state else None
    if description is None and {"points_0", "mean_0"} & set(state) and present()["times"]:
        description = descriptions.plain(present())
        description["fit"] |= {"design": FIRST_DESIGN}
        del description["laws"], description["signature"]
    if description is not None and "laws" not in description:
        description = _from_second(description, state)
    yield description, state
    state[descriptions.KEY] = descriptions.encode(description or present())
    state_dict.update({prefix + key: value for key, value in state.items()})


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


def _from_second(record: Record, state: dict[str, Tensor]) -> Record:
    """The new record. The state changes in place."""
    if not record["times"]:
        return record | {"laws": []}
    method, times, groups, report = record["method"], record["times"], record["schema"]["groups"], record["report"]
    _rename(state, "", "fitted.rows.", _ROWS)
    for j in range(len(times)) if "fitted.rows.points.0" in state else ():
        state[f"fitted.rows.places.{j}"] = torch.arange(len(state[f"fitted.rows.points.{j}"]))
    laws: list[Record | None] = []
    for code, name in enumerate(groups or [None]):
        present = [k for k in range(len(times)) if not groups or record["shares"][k][code]]
        if method == "neural" and present:
            present = list(range(present[0], present[-1] + 1))
        own = report.get("groups", {}).get(str(name), {}) if groups else report
        facts = {"trends": own.get("growth", {}).get("log_size_ratios", [])} if method == "sinkhorn" else {}
        if method == "neural":
            totals = [len(state[f"codes_{k}"]) for k in present if "codes_0" in state]
            facts = {"code": code if groups else None, "totals": totals}
        laws.append({"times": [times[k] for k in present], "facts": facts} if len(present) > 1 else None)
        if method == "neural" and groups:
            _split_starts(state, code, present if len(present) > 1 else [])
        else:
            _rename(state, f"members.{code}." if groups else "", f"fitted.laws.{code}.", _LAWS.get(method))
    shared = r"members\..*" + r"|(points|masses|codes)_\d+" * (method == "neural")
    for key in [key for key in state if re.fullmatch(shared, key)]:
        del state[key]
    if method == "neural":
        record = record | {"fit": record["fit"] | {"times": times, "groups": len(groups)}}
    if method == "mixture" and groups:
        report = report | {"steps": max(own.get("steps", 0) for own in report["groups"].values())}
    return record | {"laws": laws, "report": report}


def _rename(state: dict[str, Tensor], old: str, new: str, names: dict[str, str] | None) -> None:
    """Move `name_j` to `name.j`, and a mixture's potentials. With no `names`, the solver kept them by its hooks."""
    for key in [key for key in state if key.startswith(old)]:
        own = key.removeprefix(old)
        if (match := _NUMBERED.fullmatch(own)) and (names is None or match[1] in names):
            state[f"{new}{f'kept_{match[1]}' if names is None else names[match[1]]}.{match[2]}"] = state.pop(key)
        elif own.startswith("potentials.") and names is _LAWS["mixture"]:
            state[new + own] = state.pop(key)


def _split_starts(state: dict[str, Tensor], code: int, present: list[int]) -> None:
    """The starts of one of a network's groups, which were kept together."""
    for j, k in enumerate(present if "codes_0" in state else ()):
        mine = state[f"codes_{k}"] == code
        state[f"fitted.laws.{code}.points.{j}"] = state[f"points_{k}"][mine]
        state[f"fitted.laws.{code}.masses.{j}"] = state[f"masses_{k}"][mine]
        state[f"fitted.laws.{code}.places.{j}"] = mine.nonzero()[:, 0]

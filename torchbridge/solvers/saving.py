"""A fit as plain data and tensors, and back. `storage` writes those to files."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torchbridge.compat.hooks import HookLaw
from torchbridge.compat.hooks import with_hooks as with_hooks
from torchbridge.data.schema import Schema
from torchbridge.solvers.fit import Fit, Outline
from torchbridge.solvers.laws.law import Law, Report
from torchbridge.solvers.laws.single import SingleLaw
from torchbridge.solvers.laws.tensors import listed
from torchbridge.solvers.laws.timeline import Timeline
from torchbridge.solvers.rows import KeptRows
from torchbridge.storage.descriptions import DTYPES, Record
from torchbridge.storage.state import under
from torchbridge.systems.in_basis import in_modes
from torchbridge.systems.linear import LinearSystem

# Builds the law of the group with this code from its timeline, its facts and its tensors.
Restore = Callable[[int, Timeline, Report, Mapping[str, Tensor]], Law]


def describe(fit: Fit | None) -> Record:
    """Return all but the tensors."""
    if fit is None:
        return {"times": [], "laws": []}
    outline = fit.outline
    laws = [law and {"times": law.timeline.times, "facts": law.facts()} for law in fit.groups.laws]
    return {
        "times": outline.times,
        "schema": outline.schema.record(),
        "dtype": str(outline.dtype).removeprefix("torch."),
        "constants": outline.constants,
        "counts": outline.counts,
        "shares": outline.shares,
        "middles": outline.middles,
        "laws": laws,
        "signature": fit.signature,
        "report": fit.report,
    }


def _outline(record: Record) -> Outline:
    return Outline(
        times=tuple(record["times"]),
        schema=Schema.from_record(record["schema"]),
        dtype=DTYPES[record["dtype"]],
        constants={int(index): value for index, value in record["constants"].items()},
        counts=record["counts"],
        shares=record["shares"],
        middles=record.get("middles", ()),
    )


def _are_alike(first: Outline, second: Outline) -> bool:
    return first.times == second.times and first.schema == second.schema


def restore(
    system: LinearSystem,
    record: Record,
    state: Mapping[str, Tensor],
    law_of: Restore,
    present: Fit | None,
) -> Fit | None:
    """Return the fit that a model's record and state dict describe."""
    if not record["times"]:
        return None
    outline = _outline(record)
    state = under(state, "fitted.")
    # Partial tensors, as from strict=False, leave the others as they are.
    if not state and present is not None and _are_alike(outline, present.outline):
        state = present.state_dict()
    system = in_modes(system)[0]
    with torch.no_grad():
        system.current_flow().check_controllable(outline.times[0], outline.times[-1])
    whole = Timeline(system, outline.times, len(outline.schema.columns), outline.schema.noise)
    laws: list[Law | None] = []
    for code, own in enumerate(record["laws"]):
        if own is None:
            laws.append(None)
            continue
        timeline = whole._replace(times=tuple(own["times"]))
        tensors = under(state, f"laws.{code}.")
        if len(timeline.times) == 1:
            laws.append(SingleLaw(timeline, **law_arguments(timeline, {}, tensors)))
        else:
            laws.append(law_of(code, timeline, own["facts"], tensors))
    rows = listed(under(state, "rows."), whole.knots.device)
    fit = Fit(outline, laws, KeptRows(**rows) if rows else None, record["report"])
    fit.signature = record.get("signature")
    return fit


def law_arguments(timeline: Timeline, facts: Report, state: Mapping[str, Tensor]) -> dict[str, Any]:
    """Return what a law's constructor takes besides the timeline."""
    return listed(state, timeline.knots.device) | facts


def law_of_type(
    kind: type[Law] | None, model: nn.Module, timeline: Timeline, arguments: dict[str, Any]
) -> Law:
    """A model that names no type of law is written as hooks."""
    if kind is None:
        return HookLaw(timeline, model, **arguments)
    return kind(timeline, **arguments)


def sign(model: Any, _: object) -> None:
    """Give a fit from before format 3 the signature of its system, once that has been loaded."""
    if model.fitted is not None and model.fitted.signature is None:
        model.fitted.check_system(model.system)

"""A fit as plain data and tensors, and back. `storage` writes those to files, and upgrades old ones."""

from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from torchbridge.data.schema import Schema
from torchbridge.solvers.fit import Fit, Origin, Outline
from torchbridge.solvers.laws.law import Law, Report
from torchbridge.solvers.laws.single import SingleLaw
from torchbridge.solvers.laws.tensors import listed, under
from torchbridge.solvers.laws.timeline import Timeline
from torchbridge.solvers.rows import KeptRows
from torchbridge.storage.descriptions import DTYPES, Record
from torchbridge.systems.linear import LinearSystem

# Builds the law of the group with this code from its timeline, its facts and its part of a state dict.
Restore = Callable[[int, Timeline, Report, Mapping[str, Tensor]], Law]


def describe(fit: Fit | None) -> Record:
    """All but the tensors."""
    if fit is None:
        return {"times": [], "laws": []}
    outline = fit.outline
    return {
        "times": outline.times,
        "schema": outline.schema.record(),
        "dtype": str(outline.dtype).removeprefix("torch."),
        "constants": outline.constants,
        "counts": outline.counts,
        "shares": outline.shares,
        "middles": outline.middles,
        "laws": [law and {"times": law.timeline.times, "facts": law.facts()} for law in fit.groups.laws],
        "fit": fit.origin._asdict(),
        "signature": fit.signature,
        "report": fit.report,
    }


def outline_of(record: Record) -> Outline:
    return Outline(
        times=tuple(record["times"]),
        schema=Schema.from_record(record["schema"]),
        dtype=DTYPES[record["dtype"]],
        constants={int(index): value for index, value in record["constants"].items()},
        counts=record["counts"],
        shares=record["shares"],
        middles=record.get("middles", ()),
    )


def restore(system: LinearSystem, record: Record, state: Mapping[str, Tensor], law_of: Restore) -> Fit:
    """`state` is the fit's own part of a state dict."""
    outline, laws = outline_of(record), list[Law | None]()
    with torch.no_grad():
        system.current_flow().check_controllable(outline.times[0], outline.times[-1])
    for code, own in enumerate(record["laws"]):
        timeline = own and Timeline(system, tuple(own["times"]), len(outline.schema.columns), outline.schema.noise)
        build = _single if own and len(own["times"]) == 1 else law_of
        laws.append(own and build(code, timeline, own["facts"], under(state, f"laws.{code}.")))
    rows = listed(under(state, "rows."), system.current_flow().like.device)
    origin = Origin(record["fit"].get("seed", 0), record["fit"].get("digest", ""))
    fit = Fit(outline, laws, KeptRows(**rows) if rows else None, record["report"], origin)
    fit.signature = record.get("signature")
    return fit


def _single(code: int, timeline: Timeline, facts: Report, state: Mapping[str, Tensor]) -> Law:
    return SingleLaw(timeline, **listed(state, timeline.knots.device))

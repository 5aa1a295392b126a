"""Carrying each group of a fit on, past the last snapshot."""

import warnings

import torch
from torch import Generator, Tensor

from torchbridge import _random
from torchbridge.data.snapshots import Snapshots
from torchbridge.dynamics import forecasting
from torchbridge.dynamics.forecaster import Forecaster
from torchbridge.dynamics.ways import REPEAT
from torchbridge.solvers.fit import Fit
from torchbridge.solvers.groups import Members
from torchbridge.solvers.laws import growing
from torchbridge.solvers.laws.law import Law
from torchbridge.systems.frames import Frame

# A forecast has left the data when more than this share of its points has.
_LEFT = 0.25
_CARRIED = "carried by the system's velocity"


def forecast(
    fit: Fit,
    frame: Frame,
    x: Tensor,
    codes: Tensor | None,
    times: Tensor,
    whole: bool,
    generator: Generator | None,
) -> Tensor:
    """Draw paths from the features `x` `(N, d)`, all in the frame's modes, at the last snapshot.

    The fit's report gains the ways of forecasting that were chosen.

    If `x` stands for the `whole` population, paths are replaced as they die.
    """
    groups = fit.groups
    alarms: list[str] = []

    def of_group(law: Law, rows: Members) -> Tensor:
        code = 0 if codes is None else int(codes[rows][0])
        forecaster = law.derived.get("forecaster", lambda: _choose(fit, frame, code, alarms))
        starts = x[rows]
        if whole and law.grows:
            # Paths that branch reach the last snapshot in a mix of their own, which is right only
            # on average.
            last = _given(fit, frame, code)
            picks = _random.resample(last.weights[-1], len(starts), generator)
            starts = last.points[-1][picks].to(x)
        paths = forecaster.lineages(starts, times, generator)
        if whole and forecaster.growth is not None:
            paths = _grown(paths, times, forecaster.gains(starts, times), generator)
        outside = forecaster.outside(paths)
        notes = list(forecaster.report["notes"])
        if outside > _LEFT:
            notes.append(
                f"Forecast: it leaves the data, with up to {outside:.0%} of its points outside all"
                " the snapshots. Nothing shows that the motion goes on there."
            )
            alarms.append(notes[-1])
        name = "forecast" if codes is None else f"forecast of {groups.names[code]}"
        fit.report[name] = forecaster.report | {"outside": outside, "notes": notes}
        return paths

    paths = groups.each(codes, times.new_tensor(fit.outline.times[-1:]), of_group)
    for alarm in alarms:
        warnings.warn(alarm, stacklevel=3)
    return paths


def _choose(fit: Fit, frame: Frame, code: int, alarms: list[str]) -> Forecaster:
    law = fit.groups.law(code)
    if len(law.timeline.times) == 1:
        found = forecasting.repeating("one snapshot shows no motion, so it repeats that")
    else:
        found = forecasting.choose(_given(fit, frame, code), law.timeline.system, law.grows)
    if found.report["chosen"] == REPEAT:
        alarms.append(found.report["notes"][0])
    if frame.velocity is None:
        return found
    # The basis travels, so what stays put in it moves on.
    note = f"Forecast: every way that was tried, even repeating a snapshot, is also {_CARRIED}."
    if found.report["chosen"] == REPEAT:
        alarms[-1] += f" That snapshot is {_CARRIED}."
    chosen = f"{found.report['chosen']}, {_CARRIED}"
    told = {"chosen": chosen, "notes": [*found.report["notes"], note]}
    return found._replace(report=found.report | told)


def _given(fit: Fit, frame: Frame, code: int) -> Snapshots:
    """Return a group's rows and weights as given if they were kept, else as its law has them."""
    law = fit.groups.law(code)
    times = law.timeline.times
    kept = None if fit.rows is None else fit.kept_rows()
    if kept is not None and fit.groups.names:
        kept = kept.of_group(code)
    if kept is not None and tuple(kept.times.tolist()) == times:
        modes = map(frame.to_modes, kept.flattened().points, times)
        pairs = list(zip(modes, kept.weights))
    else:
        pairs = list(map(law.snapshot, range(len(times))))
    return Snapshots(
        times, [x[mass > 0] for x, mass in pairs], [mass[mass > 0] for _, mass in pairs]
    )


def _grown(paths: Tensor, times: Tensor, gains: Tensor, generator: Generator | None) -> Tensor:
    """Draw the population of the lineages `paths`, each grown by `exp(gains)` at each time."""
    lineages = torch.arange(paths.shape[1])
    reached = torch.zeros_like(gains[0])
    found = torch.empty_like(paths)
    for i in times.argsort().tolist():
        since = (gains[i] - reached)[lineages]
        if since.any():
            lineages = lineages[growing.branch(since, generator)]
        found[i] = paths[i, lineages]
        reached = gains[i]
    return found

"""Carrying each group of a fit on, past the last snapshot."""

import warnings

from torch import Generator, Tensor

from torchbridge.data.snapshots import Snapshots
from torchbridge.dynamics import forecasting
from torchbridge.dynamics.forecasting import Forecaster
from torchbridge.solvers.fit import Fit
from torchbridge.solvers.laws.law import Law


def forecast(fit: Fit, x: Tensor, codes: Tensor | None, times: Tensor, generator: Generator | None) -> Tensor:
    """Paths from the features `x` `(N, d)` at the last snapshot. The fit's report gains the ways that were chosen."""
    groups, last = fit.groups, times.new_tensor(fit.outline.times[-1:])
    paths = groups.each(codes, last, lambda law, rows: _forecaster(law)(x[rows], times, generator))
    for code in [0] if codes is None else codes.unique().tolist():
        name = "forecast" if codes is None else f"forecast of {groups.names[code]}"
        fit.report[name] = _forecaster(groups.law(code)).report
    return paths


def _forecaster(law: Law) -> Forecaster:
    def choose() -> Forecaster:
        system, times, *_ = law.timeline
        if len(times) == 1:
            found = forecasting.repeating(law.points[0])
        else:
            found = forecasting.choose(Snapshots(times, *zip(*map(law.snapshot, range(len(times))))), system)
        if found.report["chosen"] == forecasting.REPEAT:
            warnings.warn(found.report["notes"][0], stacklevel=8)
        return found

    return law.derived.get("forecaster", choose)

"""A reference process learned from the snapshots."""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Generator, Tensor

from torchbridge import _random
from torchbridge._autocast import without_autocast
from torchbridge.data.clouds import is_even
from torchbridge.data.snapshots import Snapshots, check_snapshots
from torchbridge.data.unwrapping import on_the_line
from torchbridge.dynamics import constant_drift, following, own_drift, smooth_drift
from torchbridge.dynamics.following import DriftTable
from torchbridge.dynamics.series import Series, StandardUnits
from torchbridge.dynamics.shooting import Leg
from torchbridge.references import families, geometry
from torchbridge.systems.learned import ConstantDrift, FollowedDrift
from torchbridge.systems.linear import LinearSystem

MOST_FEATURES = 200
# Points of each snapshot that a drift is fitted to: fewer, when the snapshots are many.
_POINTS = 200
_ALL_POINTS = 3000
# Noise levels, as in `families`. Below the least, coupling is slow and gains nothing.
_LEAST_LEVEL = 0.03
_UNCERTAIN = 0.3
_UNEXPLAINED = 0.9


@without_autocast()
def learn_system(
    data: Snapshots,
    constant: bool = False,
    drift: Callable[[Tensor, Tensor], Tensor] | None = None,
    *,
    inertia: bool = False,
    seed: int | None = 0,
) -> LinearSystem:
    """Learn a reference process from unpaired snapshots.

    Every bridge and solver takes the result, and it is saved as tensors.

    By default a smooth drift is fitted, and followed along the moving population as $A(t)$ and
    $a(t)$. The result's `report` says how well that went, and a warning says when the snapshots
    cannot determine it.

    Args:
        data: The snapshots, with up to 200 features.
        constant: Fit constant `A`, `offset` and `B` instead. The result also has `rates` and
            `periods`.
        drift: Follow your own `drift(t, x)`, for one time and states `(N, d)` in the data's units.
            Any tensor behind it that requires a gradient is fitted, in place.
        inertia: Give what the drift leaves unexplained a hidden velocity, so that the state is
            twice as large.
        seed: Fixes every random choice. None follows `torch.manual_seed`.

    Examples:
        >>> import torch, torchbridge as tb
        >>> _ = torch.manual_seed(0)
        >>> truth = tb.LinearSystem([[-0.2, -1.0], [1.0, -0.2]], 0.1 * torch.eye(2))
        >>> clouds = truth.sample(torch.randn(300, 2) + 5, [0, 0.5, 1, 1.5, 2, 2.5])
        >>> system = tb.learn_system(tb.Snapshots([0, 0.5, 1, 1.5, 2, 2.5], clouds), constant=True)
        >>> print(f"{system.rates[0]:.1f} {system.periods[0]:.1f}")
        -0.2 6.3
    """
    if constant and drift is not None:
        raise ValueError("Give either constant=True or a drift of your own, not both.")
    # The fits take gradients of their own, which enable_grad alone does not allow under inference
    # mode.
    with torch.inference_mode(False), torch.no_grad():
        data, strays = geometry.without_strays(check_learnable(data))
        generator = _random.seeded(seed)
        units = StandardUnits.of(data)
        if constant:
            system: Any = _constant(data, units, inertia, generator)
        else:
            table, legs, report = fit_drift(data, units, generator, drift)
            system = followed(table, units, _noise(data, units, legs), inertia, report)
    system.report["notes"][:0] = strays
    if not system.report["determined"]:
        warnings.warn(system.report["notes"][-1], stacklevel=2)
    return system


def check_learnable(data: Snapshots) -> Snapshots:
    if check_snapshots(data).schema.noise:
        raise ValueError(
            "There is no law of motion to learn between noise and data; give a system."
        )
    if data.dim > MOST_FEATURES:
        raise ValueError(
            f"A system is learned for up to {MOST_FEATURES} features, not {data.dim}; use an"
            " embedding."
        )
    return on_the_line(data).flattened().subsample(max(map(len, data.points)))


def _verdict(summary: Sequence[str], doubt: str | None) -> dict[str, Any]:
    notes = list(summary)
    if doubt is not None:
        notes.append(f"The snapshots cannot determine the system: {doubt}")
    return {"determined": doubt is None, "notes": notes}


def fit_drift(
    data: Snapshots,
    units: StandardUnits,
    generator: Generator | None,
    own: Any = None,
    trial: bool = False,
) -> tuple[DriftTable, list[Leg], dict[str, Any]]:
    """Fit a smooth drift or a user's `own`, and linearise it along the moving population.

    Returns the table of that drift, the paths that it was followed along, and a report.

    A `trial` is only to be scored between the snapshots, so it is rough, and is not followed beyond
    them.
    """
    size = max(40, min(_POINTS, _ALL_POINTS // len(data)))
    sizes = [len(cloud) for cloud in data.points]
    if trial and 2 * min(sizes) >= min(size, max(sizes)) and all(map(is_even, data.weights)):
        # Clouds of one size are matched by assignment, which is several times as quick.
        size = min(size, *sizes)
    series = Series.of(data, units, size, generator)
    drift: Any
    if own is None:
        drift, legs, left = smooth_drift.fit(series, generator, rough=trial)
        summary = (
            f"The learned drift misses the motion over a gap that it has not seen by {left:.0%}."
        )
        doubt = (
            "a drift fitted to the other gaps does not predict one left out."
            " Use more, or closer, snapshots."
        )
        verdict = _verdict([summary], doubt if left > _UNEXPLAINED else None)
        report = {"kind": "smooth", "left_out": left} | verdict
    else:
        drift = own_drift.OwnDrift(own, units, series)
        legs = own_drift.fit(drift, series, generator)
        missed = torch.cat([leg.misses for leg in legs]).norm()
        moved = torch.cat([leg.paths[-1] - leg.paths[0] for leg in legs]).norm()
        left = float(missed / moved.clamp_min(1e-12))
        doubt = "some change of the drift's parameters changes no path."
        sure = own_drift.is_determined(drift, legs, generator)
        summary = f"Your drift misses the motion between snapshots by {left:.0%}."
        report = {"kind": "own", "unexplained": left} | _verdict([summary], None if sure else doubt)
    later_legs = [] if trial else following.beyond(drift, series)
    return following.follow(drift, legs + later_legs), legs, report


def _noise(data: Snapshots, units: StandardUnits, legs: Sequence[Leg]) -> Tensor:
    """Estimate the noise over a typical gap from what the pushes missed by.

    Much of that is sampling error, so it is kept within bounds.
    """
    misses = torch.cat(
        [(leg.misses - leg.misses.mean(0)) / (leg.times[-1] - leg.times[0]).sqrt() for leg in legs]
    )
    spreads = families.spreads(data).cpu()
    noise = units.unit * misses.square().mean(0).sqrt() / 2
    return noise.clamp(_LEAST_LEVEL * spreads, families.DEFAULT_LEVEL * spreads)


def _in_data_units(
    A: Tensor, offset: Tensor, B: Tensor, units: StandardUnits, inertia: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """Return `A`, `B` and the offset in the data's units.

    `B` comes as the noise over a typical gap, already in the data's units.
    """
    centre, unit, _, gap = units
    A = unit[:, None] * A / unit / gap
    offset = unit * offset / gap - A @ centre
    B = B / gap**0.5
    dim = len(unit)
    if not inertia:
        return A, B, offset
    pad = torch.nn.functional.pad
    A = pad(A, (0, dim, 0, dim)) + A.new_ones(dim).diag(dim)
    return A, pad(B * 3**0.5 / gap, (0, 0, dim, 0)), pad(offset, (0, dim))


def followed(
    table: DriftTable, units: StandardUnits, noise: Tensor, inertia: bool, report: dict[str, Any]
) -> FollowedDrift:
    """Build the system that follows the table. `noise` is each feature's, over a typical gap."""
    B = noise.cpu().expand(len(units.unit)).diag().repeat(len(table.A), 1, 1)
    edges = (units.origin + units.gap * table.edges[1:-1]).tolist()
    return FollowedDrift(
        *_in_data_units(table.A, table.offset, B, units, inertia), report=report, breakpoints=edges
    )


def _constant(
    data: Snapshots, units: StandardUnits, inertia: bool, generator: Generator | None
) -> ConstantDrift:
    seen = constant_drift.Moments.of(data.times, data.points, data.weights, units)
    found = constant_drift.fit(seen)
    uncertainty = constant_drift.uncertainty(seen, found, generator)
    A, offset, B = found.system
    floor = _LEAST_LEVEL * families.spreads(data).cpu() / units.unit
    B = units.unit[:, None] * torch.linalg.cholesky(B @ B.mT + floor.square().diag())
    report = {
        "kind": "constant",
        "features": data.dim,
        "uncertainty": uncertainty,
        "misfit": found.misfit,
    }
    system = ConstantDrift(*_in_data_units(A, offset, B, units, inertia), report=report)
    modes = zip(system.rates.tolist()[:6], system.periods.tolist())
    listed = "; ".join(
        f"rate {rate:.3g}" + (f", period {period:.3g}" if period < math.inf else "")
        for rate, period in modes
    )
    summary = [
        f"Modes of A: {listed}. Fitting again to another sample changes A by {uncertainty:.0%}."
    ]
    if found.misfit > 10:
        summary.append(
            f"No constant linear system fits: the misfit is {found.misfit:.0f} times the sampling"
            " error."
        )
    doubt = (
        f"A is uncertain by {uncertainty:.0%}."
        " It takes more snapshots, or ones that change in more directions."
    )
    report |= _verdict(summary, doubt if uncertainty > _UNCERTAIN else None)
    return system

"""From snapshots to a fitted model in one call."""

from typing import Any

import torch

from torchbridge import _checks, _random
from torchbridge.catalogue import solver
from torchbridge.data.contents import Provenance
from torchbridge.data.snapshots import Snapshots, check_snapshots
from torchbridge.data.unwrapping import on_the_line, unwrapped
from torchbridge.references import families, geometry, selection
from torchbridge.solvers import lifting, plans
from torchbridge.solvers.model import Model
from torchbridge.solvers.sinkhorn import SinkhornBridge
from torchbridge.systems.linear import LinearSystem


def interpolate(
    data: Snapshots,
    method: str = "sinkhorn",
    system: LinearSystem | str = "auto",
    seed: int | None = 0,
    *,
    sigma: Any = None,
    shared_scale: bool | None = None,
    growth: bool | float = False,
    max_points: int | None = None,
    progress: bool = False,
) -> Model:
    """Fit a Schrödinger bridge through the snapshots, with a reference chosen from the data.

    The model's `report` says what was chosen, how the other candidates scored and whether the solve
    converged.

    Args:
        data: The snapshots.
        method: `"sinkhorn"`, `"gaussian"`, `"mixture"` or `"neural"`.
        system: A system of your own; or `"brownian"`, `"damped"`, `"inertial"` or `"learned"`, with
            the noise level chosen by hiding inner snapshots; or `"auto"`, which chooses the kind of
            system in that way too.
        seed: Fixes every random choice. None follows `torch.manual_seed`.
        sigma: The noise of a named system, in the data's units, in place of a chosen level.
        shared_scale: Give all the columns one noise level, because they share a unit. Otherwise
            each gets noise in proportion to its spread, so that its unit does not matter. By
            default an embedding, an image and the matrix of an AnnData share one.
        growth: Let parts of the population grow at different rates, as in `SinkhornBridge`.
        max_points: Subsample larger snapshots to this size. By default only Sinkhorn does, at
            10,000 points, or fewer when there are more than five snapshots. It keeps whole the
            grids that it couples axis by axis.
        progress: Show progress bars.

    Examples:
        >>> import torch, torchbridge as tb
        >>> data = tb.Snapshots([0, 1], [torch.randn(200, 2), torch.randn(300, 2) + 3])
        >>> tb.interpolate(data).sample([0.25, 0.5], 1000).shape
        torch.Size([2, 1000, 2])
    """
    kind = solver(method)
    data = unwrapped(check_snapshots(data)).flattened()
    generator = _random.seeded(seed)
    if growth is not False and method != "sinkhorn":
        raise ValueError(f"The method {method} cannot model growth; sinkhorn can.")
    record = None
    notes: list[str] = []
    constants: dict[int, float] = {}
    whole = data.numbered()
    data = whole
    if isinstance(system, str):
        _checks.choice(system, "system", selection.SYSTEMS)
        with torch.no_grad():
            usual, strays = geometry.without_strays(on_the_line(data))
            if shared_scale is None:
                reason = geometry.shared_unit(usual)
            else:
                reason = "shared_scale is set" if shared_scale else None
            system, record, notes = selection.choose(
                usual, system, sigma, bool(reason), growth, generator, progress
            )
        notes += strays
        record["shared_scale"] = bool(reason)
        if sigma is None and data.dim > 1:
            if reason:
                notes.append(f"The features have one shared scale: {reason}.")
            else:
                notes.append(
                    "Each feature's noise follows its own spread; if they share a unit, set"
                    " shared_scale."
                )
        constants = families.constant_columns(data)
    elif sigma is not None or shared_scale:
        raise ValueError(
            "sigma and shared_scale are for a system given by name; yours already has its noise."
        )

    limit = max_points
    largest = max(int(mass.count_nonzero()) for mass in data.weights)
    if max_points is None and method == "sinkhorn":
        limit = lifting.coupling_budget(data)
        if largest > limit and not growth and plans.is_separable(system, data):
            limit = None
    if limit is not None and largest > _checks.count(limit, "max_points"):
        data = data.subsample(limit, generator=generator)
        most = max(limit, *map(len, data.points))
        notes.append(
            f"Subsampled each snapshot to at most {most} points. The method mixture would use"
            " every row."
        )
    periodic = [circle.column for circle in data.schema.periods]
    counts = [column for column in geometry.count_columns(data) if column not in periodic]
    report = {"selection": record, "notes": notes}
    blended = bool(record and record["chosen"]["inertia"])
    data = data.changed(
        provenance=Provenance(constants, report, whole, counts=counts, blended=blended)
    )
    model = kind(system) if growth is False else SinkhornBridge(system, growth=growth)
    return model.fit(data, generator=generator, progress=progress)

"""From snapshots to a fitted model in one call."""

from typing import Any

from torchbridge import _random
from torchbridge.data.snapshots import Snapshots
from torchbridge.solvers import lifting, references
from torchbridge.solvers.registry import solver
from torchbridge.systems.linear import LinearSystem


def interpolate(
    data: Snapshots,
    method: str = "sinkhorn",
    system: LinearSystem | str = "auto",
    seed: int = 0,
    *,
    sigma: Any = None,
    shared_scale: bool = False,
    max_points: int | None = None,
    progress: bool = False,
) -> Any:
    """Fit a Schrödinger bridge through the snapshots, with a reference whose noise comes from the data."""
    generator = _random.seeded(seed)
    constants = {}
    if isinstance(system, str):
        noise = references.DEFAULT_LEVEL * references.spreads(data, shared_scale)
        system = references.reference("brownian" if system == "auto" else system, data, noise, sigma)
        constants = references.constant_columns(data)
    few = data.subsample(max_points or lifting.coupling_budget(data), generator=generator)
    model = solver(method)(system).fit(few, generator=generator, progress=progress)
    model._constants = constants
    return model

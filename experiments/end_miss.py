"""How far plain torchsde.sdeint ends from the double integrator's pin."""

import torch
import torchsde
from common import table

import torchbridge as tb


def miss(method: str, steps: int, dtype: torch.dtype) -> float:
    x0 = torch.zeros(1000, 2, dtype=dtype)
    bridge = tb.Bridge(
        tb.Langevin(1), x0, x0, sde_type="stratonovich" if method in ("heun", "midpoint") else "ito"
    )
    area = "space-time" if method == "srk" else "none"
    source = torchsde.BrownianInterval(
        0.0, 1.0, (1000, 1), dtype, entropy=0, dt=1 / steps, levy_area_approximation=area
    )
    end = torchsde.sdeint(bridge, x0, [0.0, 1.0], bm=source, dt=1 / steps, method=method)[-1]
    return float(end.square().sum(-1).mean().mul(steps).sqrt())


STEPS = (2, 3, 7, 10, 20, 50, 100, 101, 333, 1000, 5000)
METHODS = ("euler", "milstein", "srk", "midpoint", "heun")
worst = [
    max(miss(method, n, dtype) for n in STEPS for dtype in (torch.float32, torch.float64))
    for method in METHODS
]
table(["method", *METHODS], [["miss / sqrt(dt)", *(f"{value:.1f}" for value in worst)]])

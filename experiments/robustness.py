"""system="auto" beside the exact-OT baseline on generated data, most of it without inertia."""

import torch
from common import arguments, spread, table
from torch import Tensor

import torchbridge as tb
from torchbridge.references.evaluation import predict

SIZE, DIM = 400, 3


def generate(kind: str, count: int) -> tb.Snapshots:
    t = torch.arange(count, dtype=torch.float64)[:, None]
    kicks, direction = torch.randn(count, DIM, dtype=t.dtype), torch.randn(DIM, dtype=t.dtype)
    means: dict[str, Tensor] = {
        "pure diffusion": 0 * kicks,
        "random walk": kicks.cumsum(0),
        "batch effects": 0.5 * kicks + 0.5 * t * direction,
        "zigzag": (t % 2) * direction,
        "one jump": 2.0 * (t >= count // 2) * direction,
        "relaxation": 3 * (-t).exp() * direction,
        "orbit": 3 * torch.cos(0.7 * t + 2 * torch.arange(DIM)),
    }
    widths = (1 + t).sqrt() if kind == "pure diffusion" else torch.ones_like(t)
    return tb.Snapshots(
        t[:, 0], means[kind][:, None] + 0.5 * widths[:, None] * torch.randn(count, SIZE, DIM)
    )


def ratio(kind: str, count: int, seed: int) -> float:
    torch.manual_seed(seed)
    data, totals = generate(kind, count), {"sinkhorn": 0.0, "exact OT": 0.0}
    for hidden in (1, count // 2, count - 2):
        for method in totals:
            guess = predict(method, data.without(hidden), [float(hidden)], seed)[0][0]
            totals[method] += tb.metrics.w1(guess, data.points[hidden])
    return totals["sinkhorn"] / totals["exact OT"]


if __name__ == "__main__":
    parser = arguments(__doc__, seeds=3)
    parser.add_argument("--snapshots", nargs="+", type=int, default=[5])
    options = parser.parse_args()
    seeds, counts = range(options.seeds), options.snapshots
    kinds = (
        "pure diffusion",
        "random walk",
        "batch effects",
        "zigzag",
        "one jump",
        "relaxation",
        "orbit",
    )
    rows = (
        [kind, *(spread([ratio(kind, count, seed) for seed in seeds], 2) for count in counts)]
        for kind in kinds
    )
    table(["W1 of auto / W1 of the baseline", *(f"{count} snapshots" for count in counts)], rows)

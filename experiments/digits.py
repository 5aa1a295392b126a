"""MNIST digits from fresh noise, beside torchcfm's loop on the same network.

Needs the extras "digits" and "bench".
"""

import time
from collections.abc import Iterator

import torch
from common import arguments, table
from judge import split
from torch import Tensor

import torchbridge as tb
from torchbridge.engine.optimiser import decay

SAMPLES, EVALUATIONS, DISTILLED_UP_TO = 1000, (1, 2, 4, 10, 25), 4
# What `DiffusionBridge` takes for these images.
STEPS, BATCH = 6000, 47


def ours(seed: int, flat: bool = False) -> list[str]:
    start = time.process_time()
    data = {"target": judge.train.flatten(1) if flat else judge.train}
    model = tb.DiffusionBridge(tb.Brownian(784 if flat else 1), seed=seed).fit(data)
    fitted = time.process_time()
    student = model.distil(data)
    took = f"{fitted - start:.0f} s + {time.process_time() - fitted:.0f} s"
    drawn = [
        (student if k <= DISTILLED_UP_TO else model).generate(n=SAMPLES, evaluations=k)
        for k in EVALUATIONS
    ]
    options.out.mkdir(parents=True, exist_ok=True)
    name = f"{'flat-' * flat}digits-{seed}"
    model.save(options.out / f"{name}.pt")
    sheet = torch.cat([images[:20] for images in drawn]).clamp(-1, 1).reshape(-1, 1, 28, 28)
    tb.plot.images(sheet, 20).savefig(options.out / f"{name}.png", dpi=75)
    return [*judge.cells(drawn), took]


def peer(seed: int) -> list[str]:
    """Flow matching with our network, schedule and averaging, and Adam.

    It samples by the better of Euler and midpoint steps.
    """
    from torchcfm.conditional_flow_matching import ConditionalFlowMatcher

    start, network, matcher, heads = (
        time.process_time(),
        tb.networks.UNet(1),
        ConditionalFlowMatcher(0.0),
        [],
    )
    average = torch.optim.swa_utils.AveragedModel(
        network, avg_fn=lambda a, b, n: a.lerp(b, max(0.002, 9 / (9 + n)))
    )
    for module in (network, average.module):
        module.leave.register_forward_hook(lambda _, inputs, output: heads.append(output))

    def velocity(module: torch.nn.Module, t: Tensor, x: Tensor) -> Tensor:
        """Our last step makes an end point, so a velocity is read before it.

        The input is never faded.
        """
        module(0.5 + t / 2, x)
        return torch.nn.functional.pixel_shuffle(heads.pop(), 2)[:, :1]

    optimiser = torch.optim.Adam(network.parameters(), 2e-3, betas=(0.9, 0.99), fused=True)
    schedule = torch.optim.lr_scheduler.LambdaLR(optimiser, lambda step: decay(step / STEPS))
    for rows in torch.randint(len(judge.train), (STEPS, BATCH)):
        t, x, wanted = matcher.sample_location_and_conditional_flow(
            torch.randn_like(judge.train[rows]), judge.train[rows]
        )
        optimiser.zero_grad()
        (velocity(network, t, x) - wanted).square().mean().backward()
        optimiser.step()
        schedule.step()
        average.update_parameters(network)
    took = f"{time.process_time() - start:.0f} s"

    @torch.no_grad()
    def solve(steps: int, midpoint: bool) -> Tensor:
        x = torch.randn_like(judge.train[:SAMPLES])
        for t in torch.arange(steps)[:, None].expand(-1, SAMPLES) / steps:
            slope = velocity(average, t, x)
            x = (
                x
                + (
                    velocity(average, t + 0.5 / steps, x + slope / (2 * steps))
                    if midpoint
                    else slope
                )
                / steps
            )
        return x.clamp(-1, 1)

    return [
        *judge.cells(
            [min(solve(k, False), solve(k // 2 or 1, k > 1), key=judge.score) for k in EVALUATIONS]
        ),
        took,
    ]


def rows() -> Iterator[list[object]]:
    yield ["training images", "", *judge.cells([judge.train[:SAMPLES]] * len(EVALUATIONS)), ""]
    for name in options.runs:
        for seed in options.seeds:
            torch.manual_seed(seed)
            yield [name, seed, *RUNS[name](seed)]


RUNS = {"ours": ours, "flat": lambda seed: ours(seed, flat=True), "torchcfm": peer}
parser = arguments(__doc__)
parser.add_argument("--runs", nargs="+", choices=RUNS, default=list(RUNS))
parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
parser.add_argument(
    "--tuning", action="store_true", help="split the 4,000 training images again, and use no other"
)
options = parser.parse_args()
judge = split(options.tuning)[0]
table(
    [
        "run",
        "seed",
        *(f"{count} evaluations" for count in EVALUATIONS),
        "least novelty",
        "legibility",
        "fit",
    ],
    rows(),
)

"""MNIST digits from fresh noise, beside torchcfm's loop on the same network. Needs the extras "digits" and "bench"."""

import time
from collections.abc import Iterator

import torch
from common import arguments, table
from judge import split
from small_unet import SmallUNet
from torch import Tensor

import torchbridge as tb

SHAPE, SAMPLES, EVALUATIONS = (1, 28, 28), 1000, (10, 25, 50)
BUDGET = {"steps": 2000, "batch_size": 128}


def ours(system: tb.LinearSystem, grouped: bool = False, convolutional: bool = False) -> list[str]:
    start, own = time.perf_counter(), {"network": SmallUNet(system.state_shape[0]), **BUDGET} if convolutional else {}
    model = tb.NeuralBridge(system, **own).fit(tb.Snapshots.from_noise(train, labels if grouped else None))
    took, drawn = time.perf_counter() - start, []
    asked = torch.arange(SAMPLES) % 10 if grouped else None
    for model.resolution in EVALUATIONS:
        drawn.append(model.sample([1.0], SAMPLES, group=asked)[0])
    right = ""
    if asked is not None:
        right = f"{(judge.classifier(drawn[-1].clamp(-1, 1)).argmax(1) == asked).float().mean():.0%}"
        options.out.mkdir(parents=True, exist_ok=True)
        name = "digits-convolutional.png" if convolutional else "digits.png"
        tb.plot.images(drawn[-1][:40].clamp(-1, 1), 20).savefig(options.out / name, dpi=75)
    return [*judge.cells(drawn), right, f"{took:.0f} s"]


def peer() -> list[str]:
    """Flow matching with our optimiser, schedule and averaging, sampled by the better of Euler and midpoint steps."""
    from torchcfm.conditional_flow_matching import ConditionalFlowMatcher

    from torchbridge.solvers.trainable.schedule import decay

    start, network, matcher = time.perf_counter(), SmallUNet(1), ConditionalFlowMatcher(0.0)
    average = torch.optim.swa_utils.AveragedModel(network, avg_fn=lambda a, b, n: a.lerp(b, max(0.002, 9 / (9 + n))))
    optimiser = torch.optim.Adam(network.parameters(), 2e-3, betas=(0.9, 0.99), fused=True)
    schedule = torch.optim.lr_scheduler.LambdaLR(optimiser, lambda step: decay(step / BUDGET["steps"]))
    for rows in torch.randint(len(train), (BUDGET["steps"], BUDGET["batch_size"])):
        t, x, velocity = matcher.sample_location_and_conditional_flow(torch.randn(len(rows), *SHAPE), train[rows])
        optimiser.zero_grad()
        (network(t, x) - velocity).square().mean().backward()
        optimiser.step()
        schedule.step()
        average.update_parameters(network)
    took = time.perf_counter() - start

    @torch.no_grad()
    def solve(steps: int, midpoint: bool) -> Tensor:
        x = torch.randn(SAMPLES, *SHAPE)
        for t in torch.arange(steps)[:, None].expand(-1, SAMPLES) / steps:
            velocity = average(t, x)
            x = x + (average(t + 0.5 / steps, x + velocity / (2 * steps)) if midpoint else velocity) / steps
        return x.clamp(-1, 1)

    drawn = [min(solve(count, False), solve(count // 2, True), key=judge.score) for count in EVALUATIONS]
    return [*judge.cells(drawn), "", f"{took:.0f} s"]


RUNS = {
    "brownian": lambda: ours(tb.Brownian(SHAPE)),
    "langevin": lambda: ours(tb.Langevin(SHAPE, sigma=3.0)),
    "classes": lambda: ours(tb.Brownian(SHAPE), grouped=True),
    "convolutional": lambda: ours(tb.Brownian(SHAPE), convolutional=True),
    "torchcfm": peer,
}


def rows() -> Iterator[list[str]]:
    yield ["training images", *judge.cells([train[:SAMPLES]] * len(EVALUATIONS)), "", ""]
    for name in options.runs:
        torch.manual_seed(options.seed)
        yield [name, *RUNS[name]()]


parser = arguments(__doc__)
parser.add_argument("--runs", nargs="+", choices=RUNS, default=list(RUNS))
parser.add_argument("--seed", type=int, default=0)
parser.add_argument("--tuning", action="store_true", help="split the 4,000 training images again, and use no other")
options = parser.parse_args()
judge, labels, _ = split(options.tuning)
train = judge.train
table(["run", *(f"{count} evaluations" for count in EVALUATIONS), "novelty", "right class", "fit"], rows())

"""Our time over a peer's for the same work, measured alternately in one run.

Needs the extra "bench".
"""

import logging
import math
import statistics
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import ot
import torch
import torchsde
from common import arguments
from jax_peers import linsdex, ott
from lightning.pytorch import Callback, Trainer
from timing import Row, clock, race, report
from torch import Tensor
from torchcfm.conditional_flow_matching import (
    ConditionalFlowMatcher,
    SchrodingerBridgeConditionalFlowMatcher,
)

import torchbridge as tb


def paths() -> Iterator[Row]:
    ends, grid = torch.randn(2, 5000, 12), torch.linspace(0, 1, 81)
    times = race(
        lambda: tb.Bridge(tb.Langevin(6, friction=0.5), *ends).sample(grid),
        lambda: torch.randn(81, 5000, 12),
    )
    yield (
        "5,000 exact paths, 81 times, `Langevin(6, friction=0.5)`",
        "`torch.randn` of the output's shape",
        *times,
        "",
    )
    (x0, x1), ts = torch.randn(2, 4096, 16), torch.linspace(0, 1, 101)
    bridge = tb.Bridge(tb.Langevin(8), x0, x1)

    def exact() -> Tensor:
        return tb.Bridge(tb.Langevin(8), x0, x1).sample(ts)

    def euler() -> Tensor:
        source = torchsde.BrownianInterval(0.0, 1.0, (4096, 8), device=x0.device, dt=0.01)
        return torchsde.sdeint(bridge, x0, ts, bm=source, dt=0.01, method="euler")

    work = "4,096 exact paths, 101 times, `Langevin(8)`"
    yield (
        work,
        "`torch.randn` of the output's shape",
        *race(exact, lambda: torch.randn(101, 4096, 16)),
        "",
    )

    def error(x: Tensor) -> str:
        ratios = (
            ((x[90] - bridge.mean(0.9)).var(0) / bridge.covariance(0.9).diagonal())
            .view(2, 8)
            .mean(1)
        )
        miss = (x[-1] - x1).square().mean().sqrt()
        return f"variance off by {(ratios - 1).abs().max():.1%} at t = 0.9, end miss {miss:.2f}"

    errors = error(exact()), error(euler())
    yield (
        work,
        "torchsde Euler on that grid",
        *race(exact, euler),
        f"ours: {errors[0]}; Euler: {errors[1]}",
    )


def targets() -> Iterator[Row]:
    matcher = SchrodingerBridgeConditionalFlowMatcher(1.0)
    for name, build in (
        ("Brownian", tb.Brownian),
        ("double integrator", lambda n: tb.Langevin(n // 2)),
    ):
        for batch, n in ((4096, 64), (128, 3072), (256, 2)):
            system, (x0, x1) = build(n), torch.randn(2, batch, n)
            times = race(
                lambda system=system, x0=x0, x1=x1: tb.matching_targets(system, x0, x1),
                lambda x0=x0, x1=x1: ConditionalFlowMatcher.sample_location_and_conditional_flow(
                    matcher, x0, x1
                ),
            )
            yield (
                f"`matching_targets`, {name}, {batch} x {n}",
                "torchcfm, without its coupling",
                *times,
                "",
            )


def dense() -> Iterator[Row]:
    A, B = torch.randn(8, 8, dtype=torch.float64), torch.randn(8, 2, dtype=torch.float64)
    system, (x0, x1), t = tb.LinearSystem(A, B), torch.randn(2, 4096, 8), torch.rand(4096)
    block = torch.cat([torch.cat([A, B @ B.T], 1), torch.cat([0 * A, -A.T], 1)])
    start = clock()
    target = tb.matching_targets(system, x0, x1, t)
    setup = clock() - start
    kernel = system.current_flow()
    law = kernel.pin(kernel.time(0.0), kernel.time(t), kernel.time(1.0))
    expected = (
        law.mean(x0.double(), x1.double())
        + (law.factor[:, 0] @ target.noise.double()[..., None])[..., 0]
    )
    error = ((target.x - expected).norm(dim=1) / expected.norm(dim=1)).max()
    times = race(
        lambda: tb.matching_targets(system, x0, x1, t),
        lambda: [torch.matrix_exp(block * h[:, None, None]) for h in (t, 1 - t)],
    )
    note = f"worst error {error:.0e}; set-up {setup:.2f} s"
    yield "`matching_targets`, dense n = 8, 4,096 times", "two batched `matrix_exp`", *times, note


def sinkhorn() -> Iterator[Row]:
    x, y = torch.randn(2, 4000, 5, dtype=torch.float64)
    y, mass = y + 1, torch.full((4000,), 1 / 4000, dtype=torch.float64)
    system = tb.Brownian(5, math.sqrt(0.05))

    def ours() -> tb.SinkhornBridge:
        return tb.SinkhornBridge(system, tolerance=1e-4).fit(tb.Snapshots([0, 1], [x, y]))

    # POT is given exactly the number of iterations that it needs, so it spends nothing on checks.
    gibbs, u, v, needed = (-torch.cdist(x, y).square() / 0.1).exp(), mass, mass, 0
    while (v * (u @ gibbs) - mass).abs().sum() > 1e-4:
        v = mass / (u @ gibbs)
        u, needed = mass / (gibbs @ v), needed + 1

    def pot(method: str, dtype: torch.dtype, arrays: bool) -> Tensor:
        a, b, p = (
            part.to(dtype).cpu().numpy() if arrays else part.to(dtype) for part in (x, y, mass)
        )
        torch.set_flush_denormal(True)
        plan = ot.sinkhorn(p, p, ot.dist(a, b), 0.1, method, needed, 0.0, warn=False)
        torch.set_flush_denormal(False)
        return torch.as_tensor(plan)

    # The log-domain method takes the same iterations at many times the cost, so it is left out.
    converged, plain = {}, [("sinkhorn", torch.float32, False), ("sinkhorn", torch.float64, False)]
    for setting in [
        *plain,
        ("sinkhorn", torch.float64, True),
        ("sinkhorn_stabilized", torch.float64, True),
    ]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            start, plan = clock(), pot(*setting).to(mass)
        if sum((plan.sum(axis) - mass).abs().sum() for axis in (0, 1)) < 1.5e-4:
            converged[setting] = clock() - start
    best = min(converged, key=converged.__getitem__)
    peer = f"POT `{best[0]}`, {str(best[1])[6:]}, {'NumPy' if best[2] else 'torch'}"
    note = f"our marginal error {ours().report['marginal_errors'][0]:.1e}"
    yield (
        "Sinkhorn, 4,000 x 4,000 in 5-D, regularisation 0.1",
        peer,
        *race(ours, lambda: pot(*best)),
        note,
    )


def sde() -> Iterator[Row]:
    for batch, dim in ((256, 1), (4096, 8)):
        x0, x1 = torch.randn(2, batch, 2 * dim)

        class ByHand:
            noise_type, sde_type, end = "additive", "ito", x1

            def f(self, t: Tensor, y: Tensor) -> Tensor:
                (x, v), (x1, v1), left = (
                    y.chunk(2, 1),
                    self.end.chunk(2, 1),
                    max(1 - float(t), 1e-4),
                )
                return torch.cat([v, 6 / left**2 * (x1 - x) - (4 * v + 2 * v1) / left], 1)

            def g_prod(self, t: Tensor, y: Tensor, w: Tensor) -> Tensor:
                return torch.cat([torch.zeros_like(w), w], 1)

        def solve(sde: object, x0: Tensor = x0, dim: int = dim) -> Tensor:
            source = torchsde.BrownianInterval(
                0.0, 1.0, (len(x0), dim), device=x0.device, dt=1 / 256
            )
            return torchsde.sdeint(sde, x0, [0.0, 1.0], bm=source, dt=1 / 256, method="euler")

        times = race(
            lambda x0=x0, x1=x1, dim=dim: solve(tb.Bridge(tb.Langevin(dim), x0, x1)),
            lambda: solve(ByHand()),
            seconds=4,
        )
        yield (
            f"`torchsde.sdeint` on a new `Bridge`, {batch} x {2 * dim}",
            "the drift written by hand",
            *times,
            "",
        )


def step_times(
    model: tb.NeuralBridge, data: tb.Snapshots, batch: Callable[[], tuple[Tensor, ...]]
) -> list[float]:
    """The median step of the Trainer, and of a bare loop on the same network.

    The bare loop draws `t, x, target` from `batch`.
    """
    ours, bare = [], []

    class Turns(Callback):
        """After every twenty steps of the Trainer, takes as many bare ones."""

        def on_train_batch_start(self, trainer: Trainer, *_: object) -> None:
            if trainer.global_step % 20:
                ours.append(clock() - self.last)
            else:
                network = model.fields[0].network
                optimiser = torch.optim.Adam(network.parameters(), 0.0, fused=True)
                for _ in range(20):
                    start, (t, x, target) = clock(), batch()
                    optimiser.zero_grad()
                    (network(t, x) - target).square().mean().backward()
                    optimiser.step()
                    bare.append(clock() - start)
            self.last = clock()

    quiet = dict.fromkeys(
        ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False
    )
    trainer = Trainer(
        accelerator=options.device.type, devices=1, max_steps=160, callbacks=[Turns()], **quiet
    )
    trainer.fit(model, datamodule=tb.SnapshotsDataModule(data))
    return [statistics.median(ours), statistics.median(bare)]


def neural() -> Iterator[Row]:
    peer, data = (
        "a bare loop on the same network",
        tb.Snapshots([0, 1], list(torch.randn(2, 1000, 1))),
    )
    times = step_times(
        tb.NeuralBridge(tb.Langevin(1)),
        data,
        lambda: (torch.rand(512), torch.randn(512, 2), torch.randn(512, 1)),
    )
    yield "a `NeuralBridge` training step, 2 states", peer, *times, ""
    images = torch.rand(4000, 784) * 2 - 1

    def noised() -> tuple[Tensor, Tensor, Tensor]:
        t, end = torch.rand(512), images[torch.randint(len(images), (512,))]
        return t, torch.randn_like(end).lerp_(end, t[:, None]), end

    times = step_times(tb.NeuralBridge(tb.Brownian(784)), tb.Snapshots.from_noise(images), noised)
    yield "a `NeuralBridge` training step from noise, 784 states", peer, *times, ""


def mixture() -> Iterator[Row]:
    if options.embryoid is None:
        return
    cells = tb.Snapshots.read(options.embryoid)
    x0, hidden, x1 = (cloud.float().to(options.device) for cloud in cells.points[1:4])
    data, variance = tb.Snapshots([0, 1], [x0, x1]), 0.1
    system = tb.Brownian(5, math.sqrt(variance))

    def bare() -> Tensor:
        """Adam on the loss, with diagonal covariances. Returns the half-way samples."""
        r = x1[torch.randperm(len(x1))[:100]].clone().requires_grad_()
        log_s, log_a = (
            torch.full((100, 5), math.log(0.1 * variance), requires_grad=True),
            torch.zeros(100, requires_grad=True),
        )
        optimiser = torch.optim.Adam([r, log_s, log_a], 1e-2, fused=True)
        for _ in range(2000):
            z, y, s = (
                x0[torch.randint(len(x0), (128,))] / variance,
                x1[torch.randint(len(x1), (128,))],
                log_s.exp(),
            )
            gate = log_a + z @ r.T + z.square() @ s.T / 2
            density = log_a - (((y[:, None] - r).square() / s).sum(-1) + log_s.sum(-1)) / 2
            optimiser.zero_grad()
            (gate.logsumexp(1) - density.logsumexp(1)).mean().backward()
            optimiser.step()
        with torch.no_grad():
            z, s = x0 / variance, log_s.exp()
            k = torch.distributions.Categorical(
                logits=log_a + z @ r.T + z.square() @ s.T / 2
            ).sample()
            return tb.Bridge(
                system, x0, r[k] + s[k] * z + s[k].sqrt() * torch.randn_like(z)
            ).sample([0.5])[0]

    theirs = tb.metrics.w1(bare(), hidden)
    short = {"components": 50, "covariance": "diagonal", "steps": 100}
    for name, settings in (("50 diagonal components, 100 steps", short), ("defaults", {})):

        def ours(settings: dict = settings) -> tb.MixtureBridge:
            return tb.MixtureBridge(system, **settings).to(options.device).fit(data)

        score = tb.metrics.w1(ours().sample([0.5], len(x0))[0], hidden)
        note = f"W1 to the snapshot in between: ours {score:.3f}, bare {theirs:.3f}"
        yield (
            f"`MixtureBridge` on two embryoid snapshots, {name}",
            "a bare loop of 2,000 steps",
            *race(ours, bare),
            note,
        )


BENCHMARKS = {
    run.__name__: run
    for run in (paths, targets, dense, sinkhorn, sde, neural, mixture, ott, linsdex)
}
parser = arguments(__doc__)
parser.add_argument("--device", type=torch.device, default="cpu")
parser.add_argument("--only", nargs="+", choices=BENCHMARKS, default=list(BENCHMARKS))
parser.add_argument("--embryoid", type=Path, help="the embryoid-body table, for the mixture row")
options = parser.parse_args()
torch.manual_seed(0)
logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
if options.device.type != "cpu":
    torch.set_default_device(options.device)
report(row for name in options.only for row in BENCHMARKS[name]())

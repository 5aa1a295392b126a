"""The learned density of a two-dimensional Gaussian mixture, against the true one."""

import torch
from common import arguments, spread, table
from torch.distributions import Categorical, MixtureSameFamily, MultivariateNormal

import torchbridge as tb

SYSTEMS = {"`Brownian`": lambda: tb.Brownian(2), "`Langevin`": lambda: tb.Langevin(2)}


def error(system: tb.LinearSystem, seed: int) -> float:
    """Four components with random weights, means and covariances."""
    torch.manual_seed(seed)
    roots = torch.diag_embed(0.25 + 0.35 * torch.rand(4, 2)) + 0.3 * torch.randn(4, 2, 2).tril(-1)
    truth = MixtureSameFamily(
        Categorical(0.5 + torch.rand(4)),
        MultivariateNormal(2 * torch.randn(4, 2), scale_tril=roots),
    )
    model, x = (
        tb.DiffusionBridge(system).fit({"target": truth.sample((20_000,))}),
        truth.sample((2000,)),
    )
    return float((model.log_density(x) - truth.log_prob(x)).abs().mean())


seeds = range(arguments(__doc__, seeds=3).parse_args().seeds)
table(
    ["system", "mean absolute error (nats)"],
    ([name, spread([error(build(), seed) for seed in seeds])] for name, build in SYSTEMS.items()),
)

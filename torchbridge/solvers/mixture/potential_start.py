"""A data-driven start for a mixture potential, and the choice of its size.

The targets are clustered, the sources are shared among the clusters by entropic transport, and each
cluster starts as the closed-form Gaussian bridge between its sources and its targets.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchbridge import _random
from torchbridge.coupling.sinkhorn_plan import sinkhorn
from torchbridge.engine.optimiser import decay
from torchbridge.linalg.factors import tria
from torchbridge.solvers.mixture.potential import Components, Potential, blocked

LADDER = (1, 3, 8, 20, 50)
_PROBE_STEPS = 120
_PROBE_BATCH = 256


class Problem(NamedTuple):
    """Equally weighted sources `z` and targets `y` to fit a potential to.

    `noise` is a factor of the noise in `y`, and `paired` says whether the rows pair up.
    """

    z: Tensor
    y: Tensor
    noise: Tensor
    paired: bool

    def rows(self, part: slice) -> "Problem":
        return self._replace(z=self.z[part], y=self.y[part])


class _Candidate(NamedTuple):
    """A model size that was tried, and its loss `terms` on the held-out points."""

    cost: int
    components: int
    block_size: int
    terms: list[Tensor]


def _clusters(y: Tensor, count: int, generator: Generator | None) -> Tensor:
    """Label `y` by k-means, seeded by greedy k-means++ on a subset. Some labels may go unused."""
    few = y[:4000].float()
    centres = few[:1]
    nearest = (few - few[0]).square().sum(1)
    for _ in range(count - 1):
        trials = few[_random.categorical((nearest + 1e-30).expand(6, -1), generator)]
        distances = torch.minimum(torch.cdist(trials, few).square(), nearest)
        best = distances.sum(1).argmin()
        centres = torch.cat([centres, trials[best, None]])
        nearest = distances[best]
    for _ in range(10):
        labels = torch.addmm(centres.square().sum(1), few, centres.mT, alpha=-2).argmin(1)
        sizes = torch.bincount(labels, minlength=len(centres))
        centres = (torch.zeros_like(centres).index_add_(0, labels, few) / sizes[:, None])[sizes > 0]
    return torch.addmm(centres.square().sum(1), y.float(), centres.mT, alpha=-2).argmin(1)


def _local_moments(x: Tensor, shares: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """Return each cluster's mean and its block covariance.

    The covariance is shrunk towards the pooled one, by as many points as a block has rows.
    """
    totals = shares.sum(0).clamp_min(1e-12)
    x = blocked(x, size)
    means = torch.einsum("nk,ncb->kcb", shares, x) / totals[:, None, None]
    if size <= 16:
        scatter = torch.einsum("nk,ncab->kcab", shares, x[..., None] * x[..., None, :])
    else:
        scatter = torch.stack(
            [torch.einsum("nca,ncb->cab", x * share[:, None, None], x) for share in shares.mT]
        )
    totals = totals[:, None, None, None]
    scatter = scatter - totals * means[..., None] * means[..., None, :]
    covariances = (scatter + size * scatter.sum(0) / len(x)) / (totals + size)
    return means, covariances + torch.diag_embed(1e-9 * x.square().mean(0))


@torch.no_grad()
def start(problem: Problem, count: int, size: int, generator: Generator | None) -> Potential:
    """Initialise a potential of at most `count` components, with covariance blocks of `size`."""
    z, y, noise, _ = problem
    labels = _clusters(y, count, generator).unique(return_inverse=True)[1]
    members = torch.nn.functional.one_hot(labels).to(y)
    means, target = _local_moments(y, members, size)
    # A cluster of identical points still gets a little of the reference noise.
    floor = blocked(noise.square().sum(1), size)
    reach = torch.linalg.cholesky(target + torch.diag_embed(1e-4 * floor.clamp_max(1)))

    centres = means.mT.flatten(1)
    masses = members.mean(0)
    plan = sinkhorn(z, centres, torch.full_like(z[:, 0], 1 / len(z)), masses, 0.02, 200)
    offsets = plan.log_weights - centres.square().sum(1) / 2
    anchors, source = _local_moments(z, torch.addmm(offsets, z, centres.mT).softmax(1), size)

    values, directions = torch.linalg.eigh(reach.mT @ source @ reach)
    precisions = (1 + (1 + 4 * values.clamp_min(0)).sqrt()) / 2
    roots = tria(reach @ directions * precisions.rsqrt()[..., None, :])
    # Each component should match the linear gate on average over its own sources.
    curvature = (roots.mT @ source @ roots).diagonal(dim1=-2, dim2=-1).sum((1, 2)) / 2
    log_weights = offsets + (means * anchors).sum((1, 2)) - curvature
    return Potential(Components(log_weights, means, roots, anchors), reach)


def refine(
    potential: Potential, problem: Problem, steps: int, lr: float, generator: Generator | None
) -> None:
    """Train the potential briefly, without a Trainer."""
    optimiser = torch.optim.Adam(potential.parameters(), lr, betas=(0.9, 0.99), fused=True)
    for step in range(steps):
        draws = _random.uniform((2, _PROBE_BATCH), problem.z.device, generator)
        target_draws = draws[0] if problem.paired else draws[1]
        z = problem.z[(draws[0] * len(problem.z)).long()]
        y = problem.y[(target_draws * len(problem.y)).long()]
        with torch.enable_grad():
            gained, lost = potential().terms(z, y)
            optimiser.zero_grad()
            (gained - lost).mean().backward()
        optimiser.param_groups[0]["lr"] = lr * decay(step / steps)
        optimiser.step()


def _clearly_better(new: Sequence[Tensor], old: Sequence[Tensor], paired: bool) -> bool:
    sources = new[0] - old[0]
    targets = new[1] - old[1]
    if paired:
        variance = (sources - targets).var() / len(sources)
    else:
        variance = sources.var() / len(sources) + targets.var() / len(targets)
    return bool(sources.mean() - targets.mean() < -variance.sqrt() - 1e-3)


@torch.no_grad()
def choose(
    problem: Problem,
    counts: Sequence[int],
    sizes: Sequence[int],
    lr: float,
    generator: Generator | None,
) -> tuple[int, int]:
    """Choose the number of components and the block size by validation.

    Each candidate is scored on a fifth of the points, after a short fit on the rest.

    A larger model has to win by a standard error. Both arguments are in increasing order.
    """
    rows = min(len(problem.z), len(problem.y))
    if len(counts) == len(sizes) == 1 or rows < 40:
        return min(counts[-1], max(counts[0], rows)), sizes[-1]
    held = min(rows // 5, 5000)
    training = problem.rows(slice(held, None))
    trials = []
    enough = counts[-1]
    for size in sizes:
        best = None
        misses = 0
        # Richer covariances need no more components than simpler ones did.
        for count in [count for count in counts if count <= enough]:
            if misses == 2 or (best is not None and count * (size + 3) > rows / 3):
                break
            potential = start(training, count, size, generator)
            steps = min(_PROBE_STEPS, max(30, 6 * problem.z.shape[1]))
            refine(potential, training, steps, lr, generator)
            parts = [
                potential().terms(z, y)
                for z, y in zip(problem.z[:held].split(500), problem.y[:held].split(500))
            ]
            terms = [torch.cat(side) for side in zip(*parts)]
            trials.append(_Candidate(count * (size + 3), count, size, terms))
            if best is None or _clearly_better(terms, best, problem.paired):
                best = terms
                misses = 0
                enough = count
            else:
                misses += 1
    winner, *rest = sorted(trials, key=lambda trial: trial.cost)
    for trial in rest:
        if _clearly_better(trial.terms, winner.terms, problem.paired):
            winner = trial
    return winner.components, winner.block_size

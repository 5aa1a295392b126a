"""Non-Gaussian pairs whose Schrödinger bridge is known, for any system."""

import torch
from torch import Generator, Tensor

from torchbridge import _checks, _random, metrics
from torchbridge.data.snapshots import Snapshots
from torchbridge.solvers.model import Model
from torchbridge.systems.linear import LinearSystem, check_system

__all__ = ["MixturePair"]


class MixturePair:
    r"""A source, a target and the exact bridge between them on $[0, 1]$.

    The source is standard normal. Given $x_0$, the end has the reference's law times a mixture of
    Gaussians $\varphi(x_1)$, and any coupling of that form is the Schrödinger bridge between its
    own marginals. The construction follows Gushchin et al., *Building the bridge of Schrödinger*
    (2023).

    Args:
        system: The reference process.
        components: The number of Gaussians in $\varphi$. Their centres lie on a sphere of radius 5
            about the free motion's mean, and their variances run from 0.1 to 0.4.
        seed: Fixes $\varphi$.

    Examples:
        >>> import torchbridge as tb
        >>> pair = tb.benchmarks.MixturePair(tb.Langevin(1))
        >>> pair.snapshots(500)
        Snapshots(2 times from 0 to 1, 1000 points, 2 features)
    """

    @torch.no_grad()
    def __init__(self, system: LinearSystem, components: int = 5, seed: int = 0) -> None:
        self.system = check_system(system)
        n = system.state_dim
        generator = _random.seeded(seed)
        system.current_flow().check_controllable(0.0, 1.0)
        step = system.transition(0.0, 1.0)
        self._matrix = step.matrix
        self._shift = step.shift
        W = step.covariance
        directions = _random.normal((_checks.count(components, "components"), n), W, generator)
        self._centres = self._shift + 5 * directions / directions.norm(dim=1, keepdim=True)
        ladder = 0.1 * 4 ** torch.linspace(0, 1, n, dtype=W.dtype, device=W.device)
        variances = [ladder[_random.permutation(n, W.device, generator)] for _ in directions]
        widths = torch.diag_embed(torch.stack(variances))
        self._precisions = torch.linalg.inv(W + widths)
        self._gains = W @ self._precisions
        self._covariances = (self._gains @ widths + widths @ self._gains.mT) / 2
        # Weights that give the components about equal shares of the target.
        self._log_weights = W.new_zeros(components)
        x0 = _random.normal((4000, n), W, generator)
        logits = self._mixture(x0)[0]
        for _ in range(100):
            self._log_weights -= (logits + self._log_weights).log_softmax(1).logsumexp(0)

    def _mixture(self, x0: Tensor) -> tuple[Tensor, Tensor]:
        """Return the components' logits `(N, K)` and means `(N, K, n)` given `x0`."""
        free = _checks.states(x0, "x0", len(self._shift)).double() @ self._matrix.mT + self._shift
        gaps = self._centres[:, None] - free
        logits = self._log_weights - ((gaps @ self._precisions) * gaps).sum(-1).mT / 2
        return logits, (free + gaps @ self._gains.mT).movedim(0, 1)

    def sample(self, n: int, *, generator: Generator | None = None) -> tuple[Tensor, Tensor]:
        """Draw `n` pairs `(x0, x1)` from the exact coupling, in float64."""
        shape = (2, _checks.count(n, "n"), len(self._shift))
        x0, x1 = _random.normal(shape, self._shift, generator)
        roots = torch.linalg.cholesky(self._covariances)
        for start, end in zip(x0.split(10_000), x1.split(10_000)):
            logits, means = self._mixture(start)
            picks = _random.categorical(logits.softmax(1), generator)
            candidates = means + (end @ roots.mT).movedim(0, 1)
            end.copy_(candidates[torch.arange(len(end)), picks])
        return x0, x1

    def snapshots(self, n: int, *, generator: Generator | None = None) -> Snapshots:
        """Draw `n` sources and `n` targets, independently of each other."""
        sources, _ = self.sample(n, generator=generator)
        _, targets = self.sample(n, generator=generator)
        return Snapshots([0.0, 1.0], [sources, targets])

    def conditional(self, x0: Tensor) -> tuple[Tensor, Tensor]:
        """Return the exact mean `(N, n)` and covariance `(N, n, n)` of `x1` given `x0` `(N, n)`."""
        logits, means = self._mixture(x0)
        weights = logits.softmax(1)
        mean = (weights[..., None] * means).sum(1)
        gaps = means - mean[:, None]
        within = torch.tensordot(weights, self._covariances, 1)
        between = (weights[..., None] * gaps).mT @ gaps
        return mean, within + between

    @torch.no_grad()
    def error(
        self,
        model: Model,
        points: int = 100,
        draws: int = 10_000,
        *,
        generator: Generator | None = None,
    ) -> float:
        """Return the mean squared Bures-Wasserstein error of `x1` given `x0`.

        It is a fraction of the target's total variance. The model's moments at each of `points` new
        sources come from `draws` paths, whose noise is part of the result.
        """
        x0, x1 = self.sample(max(points, 20_000), generator=generator)
        total = 0.0
        for x, mean, covariance in zip(x0[:points], *self.conditional(x0[:points])):
            ends = model.push(x.expand(draws, -1), [0.0, 1.0], generator=generator)[-1]
            moments = ends.mean(0), torch.atleast_2d(ends.mT.cov())
            total += metrics.bures_wasserstein(*moments, mean, covariance) ** 2
        return total / points / float(x1.var(0).sum())

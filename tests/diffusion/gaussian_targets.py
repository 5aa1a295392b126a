"""Gaussian targets, and a `DiffusionBridge` whose network is exact for them."""

import math

import torch
from torch import nn

import torchbridge as tb
from torchbridge.linalg.blocks import dense
from torchbridge.systems.in_basis import in_modes

F64 = torch.float64


def correlated(size, correlation=0.7):
    """Return a covariance with unequal variances whose mean is 1."""
    spreads = torch.linspace(0.6, 1.3, size, dtype=F64)
    covariance = (correlation + (1 - correlation) * torch.eye(size)) * spreads * spreads[:, None]
    return covariance / covariance.diagonal().mean()


def times(matrices, x):
    """Multiply rows by one matrix, or by one for each."""
    return x @ matrices[0].T if len(matrices) == 1 else (matrices @ x[..., None])[..., 0]


class Exact(nn.Module):
    """Conditions standardised ends `N(means[class], covariance)` on `S end + N noise`.

    `scales` gives `S` and `N` at a level. The last of the `means` is for a missing class. Without
    `scales` the ends are standard normal. Ends are modes, whose fields are the rows of any `axes`.
    """

    def __init__(self, scales=None, means=None, covariance=None, axes=None):
        super().__init__()
        self.unused = nn.Parameter(torch.zeros(()))
        # A function is shared with the moving average's copy, and is not saved.
        self.scales = scales and (lambda level: scales(level))
        self.means = means
        self.covariance = covariance
        self.axes = axes

    def forward(self, t, x, source=None, condition=None):
        noisy = x.flatten(1).double()
        angle = math.pi / 2 * t.double()[:, None]
        answer = angle.sin() * noisy
        if self.scales is not None:
            axes = torch.eye(noisy.shape[1], dtype=F64) if self.axes is None else self.axes
            answer = answer + angle.cos() * self.departure(t, noisy @ axes.T, condition) @ axes
        return answer.reshape(x.shape).to(x) + 0 * self.unused

    def departure(self, t, noisy, condition):
        """Return `N^-1 (expected end - S noisy)`, which is what a network adds."""
        size = noisy.shape[1]
        levels = t[:1] if (t == t[0]).all() else t
        S, N = (dense(blocks, size // blocks.shape[-1]) for blocks in self.scales(levels.double()))
        mean = self.means[-1 if condition is None else condition].expand_as(noisy)
        gain = self.covariance @ S @ torch.linalg.inv(S @ self.covariance @ S + N @ N)
        end = mean + times(gain, noisy - times(S, mean))
        return times(torch.linalg.inv(N + 1e-12 * torch.eye(size)), end - times(S, noisy))


class Problem:
    """Fits targets whose standardised law is `N(+-shift, covariance)`, by class.

    They are `scale` times as wide as the system's own noise. Rows come in sets with exactly these
    moments, so that the model's units are known. Under a system in a basis, that is the law of the
    modes, which `axes` takes to the values.
    """

    def __init__(
        self,
        system,
        shape,
        covariance=None,
        scale=1.0,
        source=False,
        shift=None,
        dtype=torch.float32,
        steps=12,
    ):
        size = math.prod(shape)
        self.system, self.shape, self.size = system, shape, size
        modal, frame = in_modes(system)
        self.axes = frame.from_modes(torch.eye(size, dtype=F64), 1.0)
        spread = modal.transition(0.0, 1.0).covariance.diagonal().sqrt()
        by_value = len(shape) == 3 and frame.is_plain
        self.unit = scale * (spread[:1].expand(size) if by_value else spread[:size])
        self.centre = 2 * (self.unit if frame.is_plain else self.unit.mean())
        self.source = self.unit.reshape(shape).to(dtype) if source else None
        self.means = (shift or 0.0) * torch.tensor([[-1.0], [1], [0]], dtype=F64).expand(3, size)
        whole = torch.eye(size, dtype=F64) if covariance is None else covariance
        self.covariance = (1 - (shift or 0.0) ** 2) * whole

        z = torch.randn(500, size, dtype=F64)
        z = z @ torch.linalg.inv(torch.linalg.cholesky(z.T @ z / len(z))).T
        z = torch.cat([z, -z, z, -z]) @ torch.linalg.cholesky(self.covariance).T
        labels = torch.arange(len(z)) * 2 // len(z)
        data = {"target": self.centre + self.unit * (z + self.means[labels]) @ self.axes}
        if source:
            data["source"] = self.unit * torch.randn(len(z), size)
            data["target"] = data["target"] + data["source"]
        self.data = {name: x.reshape(-1, *shape).to(dtype) for name, x in data.items()}
        options = {"seed": 0, "batch_size": 256}
        if shift is not None:
            self.data["condition"] = labels
            options["unconditional"] = 0.1

        self.scales = None
        self.ratio = torch.ones(size, dtype=F64)
        if covariance is not None or shift is not None or not frame.is_plain:
            first = tb.DiffusionBridge(system, Exact(), 1, **options).fit(self.data)
            self.scales = first.predictor.schedule(system).at
            if not frame.is_plain:
                # The model may narrow the units of slow modes, and its network works in those.
                self.ratio = self.unit / first.predictor.units.flat_unit(size)
        self.model = tb.DiffusionBridge(system, self.network(), steps, **options).fit(self.data)

    def network(self):
        covariance = self.covariance * self.ratio.outer(self.ratio)
        return Exact(self.scales, self.means * self.ratio, covariance, self.axes)

    def whitened(self, targets, mean=0.0):
        """Return rows that are standard normal if the targets have the right law."""
        x = targets.flatten(1)[:, : self.size].double() - self.centre
        if self.source is not None:
            x = x - self.source.flatten()
        return torch.linalg.solve(
            torch.linalg.cholesky(self.covariance), (x @ self.axes.T / self.unit - mean).T
        ).T

    def error(self, targets, mean=0.0):
        """Return the worst error of a mean or a spread, in any direction, over that spread."""
        z = self.whitened(targets, mean)
        spreads = torch.linalg.eigvalsh(z.T.cov().reshape(self.size, -1)).sqrt()
        return max(float(z.mean(0).abs().max()), float((spreads - 1).abs().max()))

    def density_error(self, model, condition=None):
        """Return the mean error of `log_density` in nats, over 40 true draws."""
        mean = self.means[-1 if condition is None else condition]
        z = torch.randn(40, self.size, dtype=F64)
        factor = self.unit[:, None] * torch.linalg.cholesky(self.covariance)
        centre = self.centre + self.unit * mean @ self.axes
        if self.source is not None:
            centre = centre + self.source.flatten()
        targets = centre + z @ factor.T @ self.axes
        true = torch.distributions.MultivariateNormal(0 * centre, scale_tril=factor)
        true = true.log_prob(z @ factor.T)
        targets = targets.reshape(-1, *self.shape).to(self.data["target"])
        return float((model.log_density(targets, self.source, condition) - true).abs().mean())

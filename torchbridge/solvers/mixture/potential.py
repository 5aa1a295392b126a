"""A Gaussian-mixture potential `v` over one interval.

It follows LightSB (Korotin, Gushchin and Burnaev, 2024).

With `y = (x1 - centre) / unit` and `z = unit * inv(W) Phi (x0 - origin)`, the coupling is
`p(y | z) = v(y) exp(y . z) / Z(z)`. Component `k` has covariance `S_k`; at its anchor `z_k` it has
the mean `m_k` and the log-weight `a_k`. Writing it about an anchor keeps those parameters apart
when the noise is small.

Vectors are held as `(*, c, b)` and covariances as `(K, c, b, b)`, for `c` independent blocks of
size `b`: `b = 1` is diagonal and `c = 1` is full.
"""

from typing import NamedTuple

import torch
from torch import Generator, Tensor, nn

from torchbridge import _random
from torchbridge._autocast import without_autocast
from torchbridge._rows import joined
from torchbridge.linalg.blocks import eye
from torchbridge.linalg.factors import log_det, solve

# Numbers held at once for a batch of states.
CHUNK = 2**23


def blocked(x: Tensor, size: int) -> Tensor:
    return x.unflatten(-1, (size, -1)).mT


def features(x: Tensor) -> Tensor:
    """Return every monomial of degree up to two within a block, `(N, c * b * b + c * b + 1)`."""
    return torch.cat(
        [(x[..., None] * x[..., None, :]).flatten(1), x.flatten(1), x.new_ones(len(x), 1)], 1
    )


class Components(NamedTuple):
    """The components' log-weights `a_k`, means `m_k`, factors of `S_k` and anchors `z_k`."""

    log_weights: Tensor
    means: Tensor
    roots: Tensor
    anchors: Tensor

    def gate(self) -> Tensor:
        """Return the coefficients on `features(z)` of each component's log-share of `Z(z)`."""
        S = self.roots @ self.roots.mT
        pulled = (S @ self.anchors[..., None])[..., 0]
        constant = self.log_weights + ((pulled / 2 - self.means) * self.anchors).sum((1, 2))
        return torch.cat([S.flatten(1) / 2, (self.means - pulled).flatten(1), constant[:, None]], 1)

    def natural(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return the natural parameters `(P, h, c)` of `log v_k(y) = c + h . y - y' P y / 2`."""
        inverse = solve(self.roots, eye(self.roots.shape[-1], self.roots))
        P = inverse.mT @ inverse
        pulled = (P @ self.means[..., None])[..., 0]
        constant = (
            self.log_weights - log_det(self.roots).sum(1) - (pulled * self.means).sum((1, 2)) / 2
        )
        return P, pulled - self.anchors, constant

    def density(self) -> Tensor:
        """Return the coefficients on `features(y)` of each `log v_k`."""
        P, h, constant = self.natural()
        return torch.cat([-P.flatten(1) / 2, h.flatten(1), constant[:, None]], 1)

    def draw(self, z: Tensor, generator: Generator | None) -> Tensor:
        """Draw a `y` for each `z`."""
        z = blocked(z, self.roots.shape[-1])
        gate = self.gate()
        chunks = z.detach().split(max(1, CHUNK // gate.shape[1]))
        picks = joined(
            (_random.categorical((features(c) @ gate.mT).softmax(1), generator) for c in chunks),
            len(z),
        )
        y = _random.normal(z.shape, z, generator)
        for k in picks.unique().tolist():
            mine = picks == k
            root = self.roots[k]
            noise = y[mine] + torch.einsum("cab,nca->ncb", root, z[mine] - self.anchors[k])
            y[mine] = self.means[k] + torch.einsum("cab,ncb->nca", root, noise)
        return y.mT.flatten(1)

    def terms(self, z: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """Return `log Z(z)` and `log v(y)`.

        Their means differ by the divergence from the bridge, plus a constant.
        """
        size = self.roots.shape[-1]
        return (
            (features(blocked(z, size)) @ self.gate().mT).logsumexp(1),
            (features(blocked(y, size)) @ self.density().mT).logsumexp(1),
        )


class Potential(nn.Module):
    """A potential that learns changes to a start, scaled so that one learning rate suits all."""

    log_weights: Tensor
    means: Tensor
    roots: Tensor
    anchors: Tensor
    reach: Tensor
    stiffness: Tensor

    def __init__(self, start: Components, reach: Tensor) -> None:
        """Begin at the components `start`.

        `reach` is a factor of the covariance of the points that each component serves.
        """
        super().__init__()
        stiffness = solve(start.roots, reach).square().sum(-1).mean().clamp_min(1)
        for name, tensor in {**start._asdict(), "reach": reach, "stiffness": stiffness}.items():
            self.register_buffer(name, tensor.contiguous())
        self.lift = nn.Parameter(torch.zeros_like(self.log_weights))
        self.move = nn.Parameter(torch.zeros_like(self.means))
        self.stretch = nn.Parameter(torch.zeros_like(self.roots))

    @without_autocast()
    def forward(self) -> Components:
        stretch = self.stretch.double()
        lower = stretch.tril(-1) / stretch.shape[-1] ** 0.5
        change = lower + torch.diag_embed(stretch.diagonal(dim1=-2, dim2=-1).exp())
        return Components(
            (self.log_weights + self.stiffness * self.lift).double(),
            (self.means + (self.reach @ self.move[..., None])[..., 0]).double(),
            self.roots.double() @ change,
            self.anchors.double(),
        )

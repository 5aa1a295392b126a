"""Reference systems whose noise comes from the data, so that units change nothing but units."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchbridge import _checks
from torchbridge.data.snapshots import Snapshots
from torchbridge.references import geometry
from torchbridge.systems.linear import LinearSystem
from torchbridge.systems.named import Brownian, Langevin
from torchbridge.systems.piecewise import PiecewiseSystem

FAMILIES = ("brownian", "damped", "inertial")
# A level is the standard deviation that the noise adds to a position over one typical gap between
# snapshots, as a fraction of the column's spread.
DEFAULT_LEVEL = 0.25
# A damped reference forgets its velocity by this many factors of e in one gap.
_DAMPING = 2.0


def constant_columns(data: Snapshots) -> dict[int, float]:
    first = data.points[0][data.weights[0] > 0][0]
    same = torch.stack(
        [(cloud[mass > 0] == first).all(0) for cloud, mass in zip(data.points, data.weights)]
    ).all(0)
    return dict(zip(same.nonzero()[:, 0].tolist(), first[same].tolist()))


def spreads(data: Snapshots, shared: bool = False) -> Tensor:
    """Return each column's standard deviation within a snapshot.

    A column that does not vary within snapshots gets its standard deviation between them.
    """
    if data.schema.groups:
        # A small group that lies far from the rest must not set the noise of them all.
        data = geometry.without_strays(data, pooled=True)[0]
    means = torch.stack([mass @ cloud.double() for cloud, mass in zip(data.points, data.weights)])
    within = torch.stack(
        [w @ (x - m).square() for x, w, m in zip(data.points, data.weights, means)]
    ).mean(0)
    between = means.var(0)
    variance = torch.where(within > 1e-12 * between, within, between)
    constants = constant_columns(data)
    variance[list(constants)] = variance.new_tensor(
        [(1e-9 * (value or 1.0)) ** 2 for value in constants.values()]
    )
    return (variance.mean(0, keepdim=True) if shared else variance).sqrt()


def reference(family: str, data: Snapshots, noise: Tensor, sigma: Any = None) -> LinearSystem:
    """Build a system of the family.

    It has the given `sigma`, or else one that adds `noise` to the positions over a gap.
    """
    gap = float(data.times.diff().median())

    def build(sigma: Any) -> LinearSystem:
        if _checks.choice(family, "system", FAMILIES) == "brownian":
            return Brownian(data.dim, sigma)
        if family == "damped":
            return Langevin(data.dim, friction=_DAMPING / gap, sigma=sigma, thermal=True)
        return Langevin(data.dim, sigma=sigma)

    if sigma is None:
        kernel = build(1.0).current_flow()
        sigma = noise / kernel.step(kernel.time(0.0), kernel.time(gap)).factor[0, 0].norm().item()
    return build(sigma)


def blended(data: Snapshots, shares: Sequence[float], noise: Tensor) -> LinearSystem:
    """Build a system with noise on both position and velocity.

    Over gap `j`, the velocity's noise gives `shares[j]` of the position's variance.

    Between evenly spaced snapshots, paths then have about that share of inertia's bend.
    """
    if set(shares) in ({0.0}, {1.0}):
        return reference("inertial" if shares[0] else "brownian", data, noise)
    gap = float(data.times.diff().median())
    changes = [j for j in range(1, len(shares)) if shares[j] != shares[j - 1]]
    cells = [shares[j] for j in (0, *changes)]
    # Where the share is 0 the velocity moves nothing, and its noise only makes it forget.
    A = noise.new_tensor([[[0.0, float(share > 0)], [0.0, 0.0]] for share in cells])
    variances = [[(1 - share) / gap, 3 * (share or 1.0) / gap**3] for share in cells]
    B = noise.new_tensor(variances).sqrt().diag_embed()
    return PiecewiseSystem(
        A, B, copies=data.dim, scale=noise, breakpoints=data.times[changes].tolist()
    )

"""The moments that a Gaussian law passes through: estimated from snapshots, or given and checked.

Estimated covariances are blocks `(K, c, k, k)`, and a full one is the case of one block.
"""

import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

from torchbridge import _limits
from torchbridge.coupling import gaussian_plan
from torchbridge.coupling.positions import PositionLaw
from torchbridge.data.clouds import moments
from torchbridge.data.snapshots import Snapshots
from torchbridge.errors import ConvergenceWarning
from torchbridge.linalg.blocks import column, dense
from torchbridge.linalg.factors import psd_factor
from torchbridge.solvers import lifting
from torchbridge.solvers.laws.law import Report
from torchbridge.solvers.laws.timeline import Timeline
from torchbridge.systems.frames import Frame, frame_of
from torchbridge.systems.linear import LinearSystem

# A change of basis leaves a constant with up to this spread, relative to the size of the field.
_ROUNDING = 1e-14


def as_blocks(covariance: Tensor, copies: int) -> Tensor:
    """Return a matrix, variances or blocks as blocks `(c, k, k)`."""
    if covariance.ndim == 1:
        return torch.diag_embed(column(covariance, copies)[..., 0])
    return covariance[None] if covariance.ndim == 2 else covariance


def estimated(
    timeline: Timeline, frame: Frame, data: Snapshots, diagonal: bool
) -> tuple[Tensor, Tensor]:
    """Return the mean and the unbiased covariance of each snapshot of modes.

    Under a velocity, which may yet be learned, they are as `FramedLaw` holds them.
    """
    copies = timeline.system.copies if diagonal else 1
    if diagonal or timeline.noise:
        lifting.observed_components(timeline.system, timeline.dim)
    _check_size(timeline, copies)
    means = []
    covariances = []
    for t, x, mass in zip(timeline.times, data.points, data.weights):
        if frame.velocity is not None and not diagonal:
            x = frame.from_modes(x.double(), t)
        mean, blocks = _block_moments(x, mass, copies)
        if not frame.is_plain:
            blocks = _without_rounding(mean, blocks, timeline.system.copies)
        if frame.velocity is not None and diagonal:
            mean = frame.from_modes(mean, t)
            blocks = (blocks + _mirrored(blocks, frame)) / 2
        means.append(mean)
        covariances.append(blocks)
    return torch.stack(means), torch.stack(covariances)


def _check_size(timeline: Timeline, copies: int) -> None:
    count = len(timeline.times)
    entries = timeline.system.state_dim**2 // copies
    remedy = "Use an embedding, or sinkhorn."
    if copies < timeline.system.copies:
        remedy = 'Use GaussianBridge(system, covariance="diagonal"), an embedding, or sinkhorn.'
    _limits.check_values(40 * count * entries, "The covariances", remedy)
    if copies > 1 and timeline.hides_states:
        _limits.check_values(6 * count**2 * entries, "The joint coupling", "Use fewer snapshots.")


def _block_moments(x: Tensor, mass: Tensor, copies: int) -> tuple[Tensor, Tensor]:
    if copies == 1:
        mean, covariance = moments(x, mass)
        return mean, covariance[None]
    # Measuring from the first point leaves a constant with no variance at all.
    shifted = x.double() - x[0]
    offset = mass @ shifted
    centred = (shifted - offset).unflatten(-1, (-1, copies))
    rows = [torch.tensordot(mass, row * centred, 1) for row in centred.split(1, 1)]
    freedom = (1 - mass.square().sum()).clamp_min(1e-12)
    return x[0] + offset, torch.stack(rows).movedim(-1, 0) / freedom


def _without_rounding(mean: Tensor, blocks: Tensor, modes: int) -> Tensor:
    """Return the blocks with no variance where all of it is the rounding of a change of basis."""
    variances = blocks.diagonal(dim1=-2, dim2=-1).mT.reshape(-1, modes)
    power = (variances + mean.reshape(-1, modes).square()).mean(-1, keepdim=True)
    varies = column((variances > _ROUNDING**2 * power).flatten(), len(blocks))
    return blocks * varies * varies.mT


def _mirrored(values: Tensor, frame: Frame) -> Tensor:
    """Exchange the numbers of the modes `k` and `-k`."""
    assert frame.basis is not None
    shape = frame.basis.shape
    axes = tuple(range(len(shape)))
    return values.reshape(shape).flip(axes).roll((1,) * len(axes), axes).reshape(values.shape)


def check_even(variances: Tensor, frame: Frame, name: str) -> None:
    """Refuse variances of modes that a velocity would turn into each other, unless they agree."""
    if frame.velocity is None or torch.allclose(variances, _mirrored(variances, frame), atol=0):
        return
    raise ValueError(
        f"{name} must give the modes k and -k the same variance, since the velocity turns them into"
        ' each other. Any function of basis.eigenvalues does; otherwise use covariance="full".'
    )


def lifted(timeline: Timeline, means: Tensor, covariances: Tensor) -> tuple[Tensor, Tensor, Report]:
    """Return the full state's moments, given those of the snapshots, and a report of the solve."""
    report: Report = {"converged": True}
    if timeline.noise:
        return *gaussian_plan.moments_from_noise(timeline.system, means[1], covariances[1]), report
    if not timeline.hides_states:
        return means, covariances, report
    with torch.no_grad():
        positions = PositionLaw(timeline.system, timeline.knots, timeline.dim)
    roots = psd_factor(covariances, "A snapshot's covariance")
    means, covariances, change, sweeps = gaussian_plan.lift_moments(positions, means, roots)
    converged = change <= gaussian_plan.TOLERANCE
    if not converged:
        warnings.warn(
            f"The joint coupling did not converge: sweep {sweeps} still moved it by"
            f" {change:.1e}. Raise the noise level sigma.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return means, covariances, {"converged": converged, "sweeps": sweeps, "last_change": change}


def given(
    system: LinearSystem,
    times: Sequence[float],
    means: Sequence[Tensor],
    covariances: Sequence[Tensor],
    diagonal: bool,
) -> tuple[list[Tensor], list[Tensor]]:
    """Check a user's moments, and return them in a form that a law holds."""
    n = system.state_dim
    states = ((n,), system.state_layout().shape_of(n))
    checked = []
    for j, (t, mean, covariance) in enumerate(zip(times, means, covariances, strict=True)):
        if mean.shape not in states or not (diagonal or covariance.shape == (n, n)):
            hint = ' Variances need covariance="diagonal".' * (covariance.shape in states)
            raise ValueError(
                f"mean{j} and cov{j} must have shapes ({n},) and ({n}, {n}) to match the"
                f" system, but they have {tuple(mean.shape)} and {tuple(covariance.shape)}."
                + ("" if diagonal else hint)
            )
        if diagonal:
            covariance = _independent(system, t, covariance, f"cov{j}")
            check_even(covariance, frame_of(system), f"cov{j}")
        psd_factor(as_blocks(covariance.detach(), system.copies), f"cov{j}")
        checked.append(_kept(covariance))
    return [_kept(mean.flatten()) for mean in means], checked


def _kept(x: Tensor) -> Tensor:
    """Follow what is being learned. Copy anything else, so that the caller may go on using it."""
    return x if x.requires_grad else x.clone()


def _independent(system: LinearSystem, t: float, covariance: Tensor, name: str) -> Tensor:
    """Return the variances or the blocks of a covariance that leaves the copies independent."""
    n = system.state_dim
    copies = system.copies
    size = n // copies
    state = system.state_layout().shape_of(n)
    if covariance.shape in ((n,), state):
        return covariance.flatten()
    if covariance.shape == (copies, size, size):
        return covariance
    forms = f"variances {state} or blocks {(copies, size, size)}"
    if covariance.shape != (n, n):
        raise ValueError(f"{name} must hold {forms}, but its shape is {tuple(covariance.shape)}.")
    if covariance.requires_grad:
        raise ValueError(f"To learn a diagonal covariance, give {name} as {forms}.")
    frame = frame_of(system)
    matrix = frame.to_modes(frame.to_modes(covariance.double(), t).mT, t).mT
    blocks = matrix.reshape(size, copies, size, copies).diagonal(dim1=1, dim2=3).movedim(-1, 0)
    rounding = 0.0 if frame.is_plain else 50 * torch.finfo(covariance.dtype).eps
    # Each pair of components has its own units.
    units = blocks.diagonal(dim1=-2, dim2=-1).abs().amax(0).sqrt()
    allowed = rounding * units[:, None] * units
    coupling = (matrix - dense(blocks, copies)).reshape(size, copies, size, copies)
    if (coupling.abs().amax((1, 3)) > allowed).any():
        raise ValueError(
            f'{name} couples the system\'s copies or modes, which covariance="diagonal" keeps'
            f' independent. Use covariance="full", or give {forms}.'
        )
    return blocks.where(blocks.abs() > allowed, 0.0).to(covariance.dtype)

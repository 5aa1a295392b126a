"""The noise schedules of published diffusion bridges, as ordinary systems on `[0, 1]`.

The source is at 0 and the target at 1. The papers' own clocks run from the target to the source;
`s` below is that clock. `dim` is a number of coordinates, or their shape. Where a schedule is
published as steps, the rate here is smooth and has each step's exact integral.
"""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchbridge import _checks
from torchbridge._layout import checked_shape
from torchbridge.linalg.panels import fit_panels
from torchbridge.systems.linear import LinearSystem, TabulatedSystem
from torchbridge.systems.named import Dim

__all__ = ["ddbm_ve", "ddbm_vp", "goub", "i2sb"]

# This offset keeps the first steps of a cosine schedule from vanishing.
_COSINE_OFFSET = 0.008


def ddbm_vp(
    dim: Dim, *, beta_min: float = 0.1, beta_d: float = 2.0, sde_type: str = "ito"
) -> LinearSystem:
    r"""The variance-preserving bridge of DDBM (Zhou et al.).

    The SDE is $dx = -\beta x / 2\,dt + \sqrt{\beta}\,dw$. The rate is
    `beta = beta_min + beta_d * s`, with `s = 1 - t`.

    Examples:
        >>> import torch, torchbridge as tb
        >>> source, target = torch.randn(2, 16, 3, 8, 8)
        >>> tb.matching_targets(tb.schedules.ddbm_vp((3, 8, 8)), source, target).x.shape
        torch.Size([16, 3, 8, 8])
    """
    beta_min = _checks.positive(beta_min, "beta_min")
    beta_d = float(_checks.finite(beta_d, "beta_d"))
    _checks.positive(beta_min + beta_d, "beta_min + beta_d")
    return _system(dim, lambda t: beta_min + beta_d * (1 - t), sde_type, pull=0.5)


def ddbm_ve(dim: Dim, *, sigma_max: float = 80.0, sde_type: str = "ito") -> LinearSystem:
    """The variance-exploding bridge of DDBM (Zhou et al.).

    It has no drift, and a variance of `s^2` from the target. Its clock is
    `s = sigma_max * (1 - t)`.
    """
    sigma_max = _checks.positive(sigma_max, "sigma_max")
    return _system(dim, lambda t: 2 * sigma_max**2 * (1 - t), sde_type)


def i2sb(
    dim: Dim,
    *,
    beta_max: float = 0.3,
    linear_start: float = 1e-4,
    steps: int = 1000,
    sde_type: str = "ito",
) -> LinearSystem:
    """The bridge of I2SB (Liu et al.): no drift, and noise that is symmetric about the middle.

    The steps' variances are the first half of
    `linspace(sqrt(linear_start), sqrt(beta_max / steps), steps)^2`, and then that half backwards.
    The defaults add up to 0.141.
    """
    if _checks.count(steps, "steps") % 2:
        raise ValueError(f"steps must be even, since half of them are mirrored; got {steps}.")
    first = math.sqrt(_checks.positive(linear_start, "linear_start"))
    slope = (math.sqrt(_checks.positive(beta_max, "beta_max") / steps) - first) / (steps - 1)
    # The mean of a squared line over one step exceeds its value in the middle by this much.
    excess = slope**2 / 12
    if min(first - slope / 2, first + slope * (steps - 1) / 2) <= math.sqrt(excess):
        raise ValueError(
            "The first step is too small beside the next for a smooth rate; raise linear_start or"
            " steps."
        )

    def rate(t: Tensor) -> Tensor:
        return steps * ((first + slope * (steps * torch.minimum(t, 1 - t) - 0.5)) ** 2 - excess)

    return _system(dim, rate, sde_type, breakpoints=[0.5])


def goub(
    dim: Dim,
    *,
    sigma: float = 30 / 255,
    eps: float = 0.005,
    steps: int = 100,
    sde_type: str = "ito",
) -> LinearSystem:
    r"""The bridge of GOUB (Yue et al.) and UniDB (Zhu et al.).

    The SDE is $dy = -\theta y\,dt + \sigma \sqrt{2 \theta}\,dw$. The rate follows their cosine
    schedule of `steps` steps, scaled so that `y` decays by the factor `eps` in all.

    GOUB reverts to the source, so this is the system of `y = x - x0`. Give `matching_targets` or
    `Bridge` the ends `0` and `x1 - x0`, and add `x0` to the states that come back.
    """
    sigma = _checks.positive(sigma, "sigma")
    eps = _checks.positive(eps, "eps")
    steps = _checks.count(steps, "steps")
    if eps >= 1:
        raise ValueError(
            f"eps must be less than 1, since it is what remains of the start; got {eps:g}."
        )
    start = math.pi * _COSINE_OFFSET / (1 + _COSINE_OFFSET)
    turn = (math.pi - start) / (steps + 2)

    def theta(n: Tensor, gain: float) -> Tensor:
        return (math.cos(start) - gain * (start + turn * (n + 1)).cos()) / (1 + math.cos(start))

    total = float(theta(torch.arange(1, steps + 1, dtype=torch.float64), 1.0).sum())
    # Averaging over a step shrinks a cosine by a constant factor, which the gain undoes.
    gain = (turn / 2) / math.sin(turn / 2)
    scale = -2 * sigma**2 * math.log(eps) * steps / total
    return _system(
        dim,
        lambda t: scale * theta(steps * (1 - t) + 0.5, gain),
        sde_type,
        pull=0.5 / sigma**2,
        about_start=True,
    )


def _system(
    dim: Dim,
    rate: Callable[[Tensor], Tensor],
    sde_type: str,
    *,
    pull: float = 0.0,
    breakpoints: Sequence[float] = (),
    about_start: bool = False,
) -> LinearSystem:
    """Tabulate the system `dx = -pull rate x dt + sqrt(rate) dw`.

    Its bridges are the same in whichever direction its clock runs.
    """

    def coefficients(t: Tensor) -> list[Tensor]:
        variance = rate(t).view(-1, 1, 1, 1)
        return [-pull * variance, variance.sqrt()]

    shape = checked_shape(dim, "dim")
    like = torch.zeros((), dtype=torch.float64)
    panels = fit_panels(coefficients, [0.0, *breakpoints, 1.0], like, patient=True)
    return TabulatedSystem(
        panels.edges,
        *panels.values,
        copies=shape,
        breakpoints=breakpoints,
        about_start=about_start,
        sde_type=sde_type,
    )

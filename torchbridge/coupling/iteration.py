"""Sinkhorn's iteration at one temperature, with Anderson acceleration under a safeguard."""

import math
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

_MEMORY = 8


class Swept(Protocol):
    """What the iteration asks of a `GibbsKernel`, or of a sample of one."""

    @property
    def leeway(self) -> float: ...

    def is_exact_for(self, log_scalings: Tensor, mass: Tensor, tolerance: float) -> bool: ...

    def absorb(self, potential: Tensor, temperature: float, tolerance: float) -> None: ...

    def sweep(self, mass: Tensor, scaling: Tensor) -> tuple[Tensor, Tensor]: ...


class Columns(NamedTuple):
    """The columns' marginal, which is held at `mass` or drawn to it by a KL `penalty`.

    The `penalty` multiplies the KL divergence from `mass`.

    `lean` turns the iteration's potential into the dual variable of the whole cost.
    """

    mass: Tensor
    penalty: float
    lean: Tensor

    def wanted(self, potential: Tensor, x: Tensor, temperature: float) -> tuple[Tensor, Tensor]:
        """Return the marginal that log-scalings `x` should give, and their dual objective term."""
        if self.penalty == math.inf:
            return self.mass, -self.mass @ x
        log_mass = self.mass.log()
        logits = log_mass - (potential + temperature * (x - log_mass) + self.lean) / self.penalty
        return logits.softmax(0).clamp_min(1e-300), self.penalty / temperature * logits.logsumexp(0)


def iterate(
    kernel: Swept,
    mass_a: Tensor,
    target: Columns,
    potential: Tensor,
    temperature: float,
    goal: float,
    budget: int,
) -> tuple[Tensor, float, int]:
    """Iterate at one temperature, and return the best potential, its error and the sweeps made."""
    rows = mass_a.float()
    metric = target.mass.sqrt()
    damping = 1 / (1 + temperature / target.penalty)
    x = torch.zeros_like(potential)
    best = potential
    least = math.inf
    moves: list[Tensor] = []
    residuals: list[Tensor] = []
    ceiling = math.inf
    steps = 0
    absorbed = False
    while steps < budget and least > goal:
        if not absorbed:
            kernel.absorb(potential, temperature, goal)
        sums, columns = (part.double() for part in kernel.sweep(rows, x.exp().float()))
        steps += 1
        absorbed = True
        wanted, term = target.wanted(potential, x, temperature)
        error = float((columns - wanted).abs().sum())
        if error <= goal and temperature == 1 and not kernel.is_exact_for(x, wanted, goal):
            # The thinned kernel has been stretched, so the error has to be measured on a new one.
            best = potential = potential + x
            x = torch.zeros_like(x)
            absorbed = False
            moves = []
            residuals = []
            continue
        if error < least:
            best = potential + temperature * x
            least = error
        objective = float(mass_a @ sums.log() + term)
        if len(moves) > 1 and not objective <= ceiling + 1e-6:
            # A plain step always lowers the dual objective; the extrapolation did not.
            x = moves[-1]
            moves = moves[-1:]
            residuals = residuals[-1:]
        else:
            residual = damping * (wanted.log() - columns.log()).clamp(-20, 20)
            ceiling = objective
            moves = [*moves[-_MEMORY:], x + residual]
            residuals = [*residuals[-_MEMORY:], residual * metric]
            x = _extrapolate(moves, residuals)
        if x.abs().max() > kernel.leeway:
            potential = potential + temperature * x
            x = torch.zeros_like(x)
            absorbed = False
            moves = []
            residuals = []
    return best, least, steps


def _extrapolate(moves: list[Tensor], residuals: list[Tensor]) -> Tensor:
    """Take an Anderson step from the latest iterates and their residuals."""
    if len(moves) < 2:
        return moves[-1]
    changes = torch.stack(residuals).diff(dim=0)
    gram = changes @ changes.mT
    gram.diagonal().mul_(1 + 1e-6).add_(1e-300)
    leap = torch.linalg.solve(gram, changes @ residuals[-1]) @ torch.stack(moves).diff(dim=0)
    return moves[-1] - leap * (5 / leap.abs().max()).clamp_max(1)

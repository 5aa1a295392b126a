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
    """The columns' marginal: held at `mass`, or drawn to it by `penalty` times the KL divergence.

    `lean` turns the iteration's potential into the dual variable of the whole cost.
    """

    mass: Tensor
    penalty: float
    lean: Tensor

    def wanted(self, potential: Tensor, x: Tensor, temperature: float) -> tuple[Tensor, Tensor]:
        """The marginal that the log-scalings `x` should give, and their term of the dual objective."""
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
    """Iterate at one temperature. Returns the best potential met, its error and the number of sweeps."""
    rows, metric, damping = (
        mass_a.float(),
        target.mass.sqrt(),
        1 / (1 + temperature / target.penalty),
    )
    x, best, least = torch.zeros_like(potential), potential, math.inf
    moves: list[Tensor] = []
    residuals: list[Tensor] = []
    ceiling, steps, absorbed = math.inf, 0, False
    while steps < budget and least > goal:
        if not absorbed:
            kernel.absorb(potential, temperature, goal)
        sums, columns = (part.double() for part in kernel.sweep(rows, x.exp().float()))
        steps, absorbed = steps + 1, True
        wanted, term = target.wanted(potential, x, temperature)
        error = float((columns - wanted).abs().sum())
        if error <= goal and temperature == 1 and not kernel.is_exact_for(x, wanted, goal):
            # The thinned kernel has been stretched, so the error has to be measured on a new one.
            best = potential = potential + x
            x, absorbed, moves, residuals = torch.zeros_like(x), False, [], []
            continue
        if error < least:
            best, least = potential + temperature * x, error
        objective = float(mass_a @ sums.log() + term)
        if len(moves) > 1 and not objective <= ceiling + 1e-6:
            # A plain step always lowers the dual objective; the extrapolation did not.
            x, moves, residuals = moves[-1], moves[-1:], residuals[-1:]
        else:
            residual = damping * (wanted.log() - columns.log()).clamp(-20, 20)
            ceiling, moves = objective, [*moves[-_MEMORY:], x + residual]
            residuals = [*residuals[-_MEMORY:], residual * metric]
            x = _extrapolate(moves, residuals)
        if x.abs().max() > kernel.leeway:
            potential = potential + temperature * x
            x, absorbed = torch.zeros_like(x), False
            moves, residuals = [], []
    return best, least, steps


def _extrapolate(moves: list[Tensor], residuals: list[Tensor]) -> Tensor:
    if len(moves) < 2:
        return moves[-1]
    changes = torch.stack(residuals).diff(dim=0)
    gram = changes @ changes.mT
    gram.diagonal().mul_(1 + 1e-6).add_(1e-300)
    leap = torch.linalg.solve(gram, changes @ residuals[-1]) @ torch.stack(moves).diff(dim=0)
    return moves[-1] - leap * (5 / leap.abs().max()).clamp_max(1)

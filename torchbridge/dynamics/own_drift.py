"""A user's drift `f(t, x)`, in the data's units, and the fit of whatever parameters it has."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Generator, Tensor, nn

from torchbridge import _random
from torchbridge.dynamics import shooting
from torchbridge.dynamics.minimise import minimise
from torchbridge.dynamics.series import Series, StandardUnits
from torchbridge.dynamics.shooting import Leg

_ALONG_PATHS = 4
_SHOTS = 8
_MOST_CHECKED = 30


class OwnDrift:
    """A user's drift, wrapped so that it takes and returns standard units."""

    def __init__(
        self, function: Callable[[Tensor, Tensor], Tensor], units: StandardUnits, series: Series
    ) -> None:
        if not callable(function):
            raise ValueError("drift must be a function or a module, called as drift(t, x).")
        self.function = function
        self.units = units
        self.like = units.unit
        self.parameters: list[Tensor] = []
        if isinstance(function, nn.Module):
            self.like = next(function.parameters(), units.unit)
            self.parameters = [part for part in function.parameters() if part.requires_grad]
        legs = list(shooting.first_legs(series))
        try:
            self.find_parameters(legs)
        except RuntimeError:
            # A function that holds float32 tensors may not take float64.
            self.like = self.like.float()
            self.find_parameters(legs)
        if not self(series.times[0], series.clouds[0]).isfinite().all():
            raise ValueError("drift(t, x) is not finite at the first snapshot.")

    @torch.enable_grad()
    def find_parameters(self, legs: Sequence[Leg]) -> None:
        """Add the parameters that the drift uses anywhere on these paths.

        One call would not find them all, since the drift may branch on the time or the state.
        """
        found = {id(part): part for part in self.parameters}
        for leg in legs:
            for times, paths in (
                (leg.times, leg.paths),
                (_middles(leg.times), _middles(leg.paths)),
            ):
                for t, x in zip(times.tolist(), paths):
                    found |= {id(part): part for part in _leaves(self(t, x))}
        self.parameters = list(found.values())

    def __call__(self, t: float, x: Tensor) -> Tensor:
        centre, unit, origin, gap = self.units
        velocity = self.function(
            self.like.new_tensor(origin + gap * t), (centre + unit * x).to(self.like)
        )
        if not isinstance(velocity, Tensor) or velocity.shape != x.shape:
            found = (
                tuple(velocity.shape) if isinstance(velocity, Tensor) else type(velocity).__name__
            )
            raise ValueError(
                f"drift(t, x) must return a tensor of the shape of x, {tuple(x.shape)}, not"
                f" {found}."
            )
        return velocity.to(x) * (gap / unit)


def _middles(x: Tensor) -> Tensor:
    return (x[:-1] + x[1:]) / 2


def _leaves(result: Tensor) -> list[Tensor]:
    """Return the leaf tensors behind a result that require a gradient.

    This is how a plain function's parameters count too.
    """
    seen: set[Any] = set()
    found = []
    waiting = [result.grad_fn]
    while waiting:
        node = waiting.pop()
        if node is not None and node not in seen:
            seen.add(node)
            if hasattr(node, "variable"):
                found.append(node.variable)
            waiting += [earlier for earlier, _ in node.next_functions]
    return found


def _residuals(drift: OwnDrift, legs: Sequence[Leg]) -> Tensor:
    """Return the part of each path's displacement that the drift along it leaves unexplained."""
    moved = (torch.stack(list(map(drift, leg.times.tolist(), leg.paths))) for leg in legs)
    return torch.cat(
        [
            leg.paths[-1] - leg.paths[0] - torch.tensordot(leg.weights, v, 1)
            for leg, v in zip(legs, moved)
        ]
    )


def _path_loss(drift: OwnDrift, legs: Sequence[Leg]) -> Tensor:
    return _residuals(drift, legs).square().mean()


def fit(drift: OwnDrift, series: Series, generator: Generator | None) -> list[Leg]:
    """Change the parameters in place, and return the paths.

    Fitting along paths needs no good start. Shooting with noise then follows, so that diffusion is
    not taken for drift.
    """
    if not drift.parameters:
        legs = list(shooting.legs(drift, series))
        drift.find_parameters(legs)
        if not drift.parameters:
            return legs
    legs = list(shooting.first_legs(series))
    for _ in range(_ALONG_PATHS):
        minimise(drift.parameters, partial(_path_loss, drift, legs), 25)
        legs = list(shooting.legs(drift, series))
        drift.find_parameters(legs)
    grids = [shooting.grid(float(leg.times[0]), float(leg.times[-1])) for leg in legs]
    kicks = [_random.normal(leg.paths[1:].shape, leg.paths, generator) for leg in legs]
    spread = torch.stack([x.std(0, correction=0) for x in series.clouds]).mean(0)
    noise = spread.div(3).requires_grad_()

    def ends() -> list[Tensor]:
        return [
            shooting.push(drift, x, ts, noise * kick)[-1]
            for x, ts, kick in zip(series.starts, grids, kicks)
        ]

    def shooting_loss(goal: Tensor) -> Tensor:
        return (torch.cat(ends()) - goal).square().mean()

    for _ in range(_SHOTS):
        goal = torch.cat([shooting.partners(series, j, x) for j, x in enumerate(ends())])
        minimise([*drift.parameters, noise], partial(shooting_loss, goal), 6)
    return list(shooting.legs(drift, series))


def is_determined(drift: OwnDrift, legs: Sequence[Leg], generator: Generator | None) -> bool:
    """Return whether every change of the parameters changes some path.

    The answer is True without a test when there are very many parameters.
    """
    count = sum(part.numel() for part in drift.parameters)
    if not 0 < count <= _MOST_CHECKED:
        return True
    with torch.enable_grad():
        residuals = _residuals(drift, legs)
        if not residuals.requires_grad:
            return False
        probes = _random.normal((count + 3, *residuals.shape), residuals, generator)
        rows = [
            torch.autograd.grad(
                residuals, drift.parameters, probe, retain_graph=True, materialize_grads=True
            )
            for probe in probes
        ]
    slopes = torch.stack(
        [torch.cat([part.flatten().to(residuals) for part in row]) for row in rows]
    )
    directions = torch.nn.functional.normalize(slopes, dim=0, eps=1e-300)
    return bool(torch.linalg.svdvals(directions).min() > 1e-5)

"""A network with its units: from the statistic of `levels` to the expected standardised end."""

import math
from collections.abc import Iterator
from typing import NamedTuple, cast

import torch
from torch import Generator, Tensor, nn

from torchbridge import _random
from torchbridge._autocast import without_autocast
from torchbridge.data import crops
from torchbridge.data.batches import Batch
from torchbridge.denoising import sampler
from torchbridge.denoising.sampler import Move, Predict
from torchbridge.denoising.schedule import Levels
from torchbridge.denoising.variance import Errors
from torchbridge.diffusion.task import Shape, Task, Units
from torchbridge.linalg.blocks import apply
from torchbridge.networks.ema import Averaged
from torchbridge.networks.perceptron import Perceptron

# The weight of an example is the inverse of the variance still unknown, up to about this much. Our perceptron can
# resolve a few values far more finely, which their density needs.
_MOST_WEIGHT, _MOST_WEIGHT_OF_FEW, _FEW = 10.0, 300.0, 32
# The share of examples with no signal at all, which is the level that one evaluation uses: with a source, and without.
_BLIND = {True: 0.25, False: 0.03}


class Given(NamedTuple):
    """What is known of some targets: their `shape`; their flat `base` in the data's units; and the network's inputs."""

    shape: Shape
    base: Tensor
    source: Tensor | None
    condition: Tensor | None
    levels: Levels


class Predictor(Averaged):
    def __init__(self, network: nn.Module, task: Task, units: Units) -> None:
        super().__init__(network)
        self.task, self.units = task, units
        self.errors = Errors(task.classes + 1, 1 if task.of_images else math.prod(task.target)).to(self.like.device)

    def given(self, batch: Batch, shape: Shape, rows: int, levels: Levels) -> Given:
        """For targets of this shape. A conditional model that gets no condition gets the mark for none."""
        task, units, like = self.task, self.units, self.like
        source, condition = (crops.resized(x, shape[-2:]) if task.of_images else x for x in batch[1:])
        base = units.centre.to(getattr(torch, task.dtype))
        if task.anchored:
            base = base + cast(Tensor, source).to(base.device)
        if condition is None and task.conditional:
            own = cast(Shape, task.condition)
            none = like.new_zeros(rows, *((own[0], *shape[1:]) if task.is_map(own) else own or (1,)))
            condition = torch.full((rows,), task.classes, device=like.device) if task.classes else none
        elif condition is not None and not task.classes:
            condition = _with_features(units.standardised("condition", condition, like))
            # Only a missing condition is all zeros.
            condition = condition.where(condition != 0, 1e-4)
        source = None if source is None else _with_features(units.standardised("source", source, like))
        condition = None if condition is None else condition.to(like.device)
        return Given(shape, base.expand(rows, *shape).reshape(rows, -1), source, condition, levels)

    def without_condition(self, given: Given, rows: Tensor | None = None) -> Given:
        """With the mark for none in place of the condition, in all rows or in those of the mask."""
        own = cast(Tensor, given.condition)
        none = torch.full_like(own, self.task.classes)
        return given._replace(
            condition=none if rows is None else none.where(rows.to(own.device).reshape(-1, *[1] * (own.ndim - 1)), own)
        )

    def standardised(self, target: Tensor, given: Given) -> Tensor:
        residual = target.reshape(len(target), -1).to(given.base.device) - given.base
        return (residual / self.units.spread(residual.shape[1]).to(residual)).to(self.like.device, self.working_dtype)

    def in_data_units(self, end: Tensor, given: Given) -> Tensor:
        """Flat targets."""
        return torch.addcmul(given.base, self.units.spread(end.shape[1]).to(given.base), end.to(given.base))

    @property
    def working_dtype(self) -> torch.dtype:
        return torch.promote_types(self.like.dtype, torch.float32)

    def guess(self, network: nn.Module, progress: Tensor, s: Tensor, given: Given) -> Tensor:
        """With no signal the statistic is hidden, so that the guess there is one fixed expectation."""
        like, shape = self.like, (len(s), *(given.shape or (1,)))
        t = progress.to(like).expand(len(s))
        parts = {"source": given.source, "condition": given.condition}
        end = network(
            t, (s * (t > 0)[:, None]).to(like).reshape(shape), **{k: x for k, x in parts.items() if x is not None}
        )
        if not isinstance(end, Tensor) or end.shape not in (shape, s.shape):
            found = tuple(end.shape) if isinstance(end, Tensor) else f"a {type(end).__name__}"
            raise ValueError(
                f"network(t, x) must return a tensor of the shape of x, {shape}, but it returned {found}."
                " Wrap a diffusers model in tb.networks.Diffusers."
            )
        return given.levels.evened(progress, s, end.reshape(s.shape).to(s))

    def expecting(self, given: Given, guidance: Tensor | float = 1.0) -> Predict:
        """The average's guess, moved away from the one without the condition as `guidance` passes 1."""
        network = self.average.eval()
        if not isinstance(guidance, Tensor) and guidance == 1:
            return lambda progress, s: self.guess(network, progress, s, given)
        blind, seeing = self.expecting(self.without_condition(given)), self.expecting(given)
        return lambda progress, s: (guess := blind(progress, s)) + guidance * (seeing(progress, s) - guess)

    def moves(self, given: Given, evaluations: int, noise: float, guidance: float) -> Iterator[Move]:
        """One evaluation gives the expected end. Images get no noise after the last, where it would show as grain."""
        classes, errors = given.condition if self.task.classes else None, self.errors
        progress = sampler.spacing(evaluations, errors.gaussian(), given.levels.grid)
        for k, move in enumerate(given.levels.moves(progress, noise, given.base.shape[1])):
            plain = k + 1 == evaluations and (evaluations == 1 or self.task.of_images)
            yield move if plain else errors.doubting(move, float(progress[k]), classes, 1.0, noise)

    def loss(
        self, batch: Batch, levels: Levels, dropout: float, steps: int | None, generator: Generator | None
    ) -> Tensor:
        """Of the network after so many `steps` of training, or else of the average. Levels are spread evenly."""
        target, count = cast(Tensor, batch.target), batch.rows
        with torch.no_grad(), without_autocast():
            given, blind = self.given(batch, tuple(target.shape[1:]), count, levels), _BLIND[batch.source is not None]
            end, draws = self.standardised(target, given), _random.uniform((count + 1,), levels.grid.device, generator)
            if dropout and given.condition is not None:
                given = self.without_condition(given, draws[1:] < dropout)
            spaced = (_random.permutation(count, draws.device, generator) + draws[0]) / count
            progress = ((spaced - blind) / (1 - blind)).clamp_min(0)
            signal, noise = levels.at(progress)
            s = apply(signal, end, apply(noise, _random.normal(end.shape, end, generator)))
            fine = isinstance(self.network, Perceptron) and end.shape[1] <= _FEW
            weight = 1 / ((math.pi / 2 * progress).cos().square() + 1 / (_MOST_WEIGHT_OF_FEW if fine else _MOST_WEIGHT))
        network = self.average.eval() if steps is None else self.network
        squares = (self.guess(network, progress, s, given) - end).square()
        if steps is not None:
            self.errors.add(progress, squares, given.condition if self.task.classes else None, steps)
        return (weight.to(squares) * squares.mean(1)).mean()


def _with_features(x: Tensor) -> Tensor:
    return x[:, None] if x.ndim == 1 else x

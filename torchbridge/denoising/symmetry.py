"""Denoising an image after a shift or a mirroring, to average out a network's own errors."""

import math
from typing import NamedTuple

from torch import Tensor
from torch.nn import functional

from torchbridge import _random
from torchbridge.denoising.conditioning import Conditioning
from torchbridge.denoising.denoiser import Denoiser, Wrapper

# These cover each place in the grid of a network that halves the image three times.
_SHIFTS = [(0, 0, 0), (5, 1, 1), (3, 2, 5), (6, 3, 4), (1, 4, 6), (7, 5, 3), (2, 6, 7), (4, 7, 2)]
# A move suits a model if it raises the squared error at this level by no more than this factor.
_LEVEL = 0.7
_ALIKE = 1.15


class Move(NamedTuple):
    """Mirrors images along the `axes`, may transpose them, and pads the start of each axis."""

    shift: tuple[int, ...] = ()
    axes: tuple[int, ...] = ()
    transposed: bool = False

    def forward(self, x: Tensor) -> Tensor:
        x = x.flip(self.axes)
        x = x.mT if self.transposed else x
        if not self.shift:
            return x
        mode = "reflect" if min(x.shape[2:]) > max(self.shift) else "replicate"
        return functional.pad(x, [n for shift in self.shift[::-1] for n in (shift, 0)], mode)

    def back(self, x: Tensor) -> Tensor:
        for axis, shift in enumerate(self.shift, 2):
            x = x.narrow(axis, shift, x.shape[axis] - shift)
        return (x.mT if self.transposed else x).flip(self.axes)


class Moved(Wrapper):
    """Moves the noisy end with any images beside it, and moves the prediction back."""

    def __init__(self, inner: Denoiser, move: Move) -> None:
        super().__init__(inner)
        self.move = move

    def denoise(self, level: Tensor, noisy: Tensor, given: Conditioning) -> Tensor:
        images = self.move.forward(noisy.unflatten(1, given.shape))
        source, condition = (
            self.move.forward(x) if x is not None and x.ndim == images.ndim else x
            for x in (given.source, given.condition)
        )
        given = given._replace(shape=images.shape[1:], source=source, condition=condition)
        end = self.inner.denoise(level, images.flatten(1), given)
        return self.move.back(end.view_as(images)).flatten(1)


def symmetries(denoiser: Denoiser, end: Tensor, given: Conditioning) -> list[Move]:
    """Return the moves after which the denoiser restores these ends about as well as it did.

    So images that have a top and a bottom are not turned over.
    """
    angle = math.pi / 2 * _LEVEL
    white = _random.normal(end.shape, end, _random.seeded(0))
    noisy = math.sin(angle) * end + math.cos(angle) * white

    def error(move: Move) -> float:
        restored = Moved(denoiser, move).denoise(end.new_tensor(_LEVEL), noisy, given)
        return float((restored - end).square().mean())

    allowed = _ALIKE * error(Move())
    if error(Move((3,) * given.axes)) > allowed:
        return [Move()]
    flips = [axis for axis in range(-given.axes, 0) if error(Move(axes=(axis,))) <= allowed]
    turned = given.axes > 1 and error(Move(transposed=True)) <= allowed
    moves = []
    for k, shift in enumerate(_SHIFTS):
        axes = tuple(axis for axis in flips if k >> (-1 - axis) & 1)
        moves.append(Move(shift[-given.axes :], axes, turned and bool(k & 4)))
    return moves

"""Denoising an image after a shift or a mirroring, to average out a network's own errors."""

import math
from typing import NamedTuple

from torch import Tensor
from torch.nn import functional

from torchbridge import _random
from torchbridge.denoising.conditioning import Conditioning
from torchbridge.denoising.denoiser import Denoiser, Wrapper

# These cover each place in the grid of a network that halves the image three times.
_SHIFTS = [(0, 0), (1, 1), (2, 5), (3, 4), (4, 6), (5, 3), (6, 7), (7, 2)]
# A move suits a model if it raises the squared error at this level by no more than this factor.
_LEVEL = 0.7
_ALIKE = 1.15


class Move(NamedTuple):
    """Mirrors images along the `axes`, may transpose them, and pads them above and on the left."""

    shift: tuple[int, int] = (0, 0)
    axes: tuple[int, ...] = ()
    transposed: bool = False

    def forward(self, x: Tensor) -> Tensor:
        x = x.flip(self.axes)
        x = x.mT if self.transposed else x
        top, left = self.shift
        mode = "reflect" if min(x.shape[-2:]) > max(self.shift) else "replicate"
        return functional.pad(x, (left, 0, top, 0), mode)

    def back(self, x: Tensor) -> Tensor:
        top, left = self.shift
        x = x[..., top:, left:]
        return (x.mT if self.transposed else x).flip(self.axes)


class Moved(Wrapper):
    """Moves the noisy end with any images beside it, and moves the prediction back."""

    def __init__(self, inner: Denoiser, move: Move) -> None:
        super().__init__(inner)
        self.move = move

    def denoise(self, level: Tensor, noisy: Tensor, given: Conditioning) -> Tensor:
        images = self.move.forward(noisy.unflatten(1, given.shape))
        source, condition = (
            self.move.forward(x) if x is not None and x.ndim == 4 else x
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
    if error(Move((3, 3))) > allowed:
        return [Move()]
    across = error(Move(axes=(-1,))) <= allowed
    down = error(Move(axes=(-2,))) <= allowed
    turned = error(Move(transposed=True)) <= allowed
    moves = []
    for k, shift in enumerate(_SHIFTS):
        axes = [axis for axis, used in ((-1, across and k & 1), (-2, down and k & 2)) if used]
        moves.append(Move(shift, tuple(axes), turned and bool(k & 4)))
    return moves

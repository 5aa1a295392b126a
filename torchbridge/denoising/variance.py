"""How far a network's guesses miss the end, at each noise level: running means that it gathers as it trains.

A step towards the expected end drops the end's own variance, so that few steps give narrow samples. The sampler puts it
back as noise (compare Analytic-DPM, Bao et al. 2022), as far as the errors are Gaussian. Those of an image are not:
a few pixels make most of them, together. There a step carries its guess on instead.
"""

import math
from typing import Any

import torch
from torch import Tensor, nn

from torchbridge._autocast import without_autocast
from torchbridge.denoising.sampler import Move

_BINS = 64
# Past this size the values share one column, and then the classes one row.
_MOST_ENTRIES = 2**17
# The geometric mean of a squared standard normal.
_TYPICAL = math.exp(-0.5772156649) / 2


class Errors(nn.Module):
    """By class, level and value: sums of squared errors over the noise's variance, and of their logarithms."""

    sums: Tensor
    counts: Tensor

    def __init__(self, classes: int, values: int) -> None:
        super().__init__()
        classes = classes if classes * _BINS <= _MOST_ENTRIES // 16 else 1
        values = values if classes * _BINS * values <= _MOST_ENTRIES else 1
        self.register_buffer("sums", torch.zeros(classes * _BINS, 2, values, dtype=torch.float32))
        self.register_buffer("counts", torch.zeros(classes * _BINS, dtype=torch.float32))

    @torch.no_grad()
    def add(self, progress: Tensor, squares: Tensor, classes: Tensor | None, steps: int) -> None:
        """`squares` is `(N, values)`. About the last tenth of the `steps` so far is remembered."""
        progress, kept = progress.to(self.sums), 1 - 1 / (2 + steps / 10)
        ratios = squares.to(self.sums) / _noise_variance(progress)[:, None]
        parts = [ratios, ratios.add(1e-10).log_()]
        parts = [x.mean(1, keepdim=True) for x in parts] if self.sums.shape[-1] == 1 else parts
        rows = (progress * _BINS).long().clamp_max(_BINS - 1)
        if classes is not None and len(self.counts) > _BINS:
            rows = rows + _BINS * classes.to(rows.device)
        self.sums.mul_(kept).index_add_(0, rows, torch.stack(parts, 1).nan_to_num_(0, 0, 0))
        self.counts.mul_(kept).index_add_(0, rows, torch.ones_like(progress))

    @without_autocast()
    def _variances(self, progress: float) -> tuple[Tensor, Tensor]:
        """`(classes, values)`: the mean squared errors, and the variances that the typical errors suggest; 0 if unseen.

        The two agree for Gaussian errors. The second is far less if a few large errors make most of the first.
        """
        near = (1 - (torch.arange(_BINS).to(self.sums) + 0.5 - progress * _BINS).abs() / 2).clamp_min(0)
        sums = torch.einsum("cbkv,b->kcv", self.sums.unflatten(0, (-1, _BINS)), near)
        squares, logarithms = sums / (self.counts.view(-1, _BINS) @ near)[:, None]
        both = torch.stack([squares, torch.minimum(logarithms.exp() / _TYPICAL, squares)]).nan_to_num(0, 0, 0)
        # Near the end a network can be worse than reading the statistic as it stands, but the end's variance cannot.
        most = 1 / max(math.sin(math.pi / 2 * progress) ** 2, 1e-6)
        mean, typical = both.clamp_max(most) * _noise_variance(self.sums.new_tensor(progress))
        return mean, typical

    def gaussian(self, progress: float = 0.9) -> float | None:
        """From 0 to 1: how much of the squared error at this level is typical. None if nothing has been seen."""
        mean, typical = self._variances(progress)
        return float(typical.sum() / mean.sum()) if mean.any() else None

    def doubting(self, move: Move, progress: float, classes: Tensor | int | None, scale: float, share: float) -> Move:
        """The move, with this `share` of the end's typical variance in place of as much of its lead.

        The end is in units of `scale`, and is of these `classes`.
        """
        mean, typical = self._variances(progress)
        if not share or not typical.any():
            return move
        rows = 0 if classes is None or len(mean) == 1 else classes
        gaussian = (typical.sum(1, keepdim=True) / mean.sum(1, keepdim=True).clamp_min(1e-30))[rows]
        lead = (1 - share * gaussian) * torch.as_tensor(move.lead).to(gaussian)
        return move._replace(lead=lead, doubt=share * scale * typical.sqrt()[rows])

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any, **named: Any) -> None:
        """Files before format 3 have none."""
        for name, x in self.named_buffers():
            state_dict.setdefault(prefix + name, torch.zeros_like(x))
        super()._load_from_state_dict(state_dict, prefix, *rest, **named)


def _noise_variance(progress: Tensor) -> Tensor:
    return (math.pi / 2 * progress).cos().square() + 1e-6

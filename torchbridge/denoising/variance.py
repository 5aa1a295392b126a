"""The posterior variance of the end, estimated from a network's errors as it trains.

A step towards the expected end drops the end's own variance, so that few steps give narrow samples.
The sampler puts it back as noise (compare Analytic-DPM, Bao et al. 2022), as far as the errors are
Gaussian. Those of an image are not: a few pixels make most of them, together. There a step
extrapolates its prediction instead.
"""

import math
from typing import Any

import torch
from torch import Tensor, nn

from torchbridge._autocast import without_autocast
from torchbridge.denoising.sampler import SamplerStep
from torchbridge.denoising.schedule import noise_variance

BINS = 64
# Past this size the values share one column, and then the classes one row.
_MOST_ENTRIES = 2**17
# The geometric mean of a squared standard normal.
_TYPICAL = math.exp(-0.5772156649) / 2


class ErrorVariance(nn.Module):
    """Keeps running sums by class, level and value.

    They are of the squared errors over the noise's variance, and of the logarithms of those.
    """

    sums: Tensor
    counts: Tensor

    def __init__(self, classes: int, values: int) -> None:
        super().__init__()
        if classes * BINS > _MOST_ENTRIES // 16:
            classes = 1
        if classes * BINS * values > _MOST_ENTRIES:
            values = 1
        self.register_buffer("sums", torch.zeros(classes * BINS, 2, values, dtype=torch.float32))
        self.register_buffer("counts", torch.zeros(classes * BINS, dtype=torch.float32))

    @torch.no_grad()
    def add(self, level: Tensor, squares: Tensor, labels: Tensor | None, steps: int) -> None:
        """`squares` is `(N, values)`. About the last tenth of the `steps` so far is remembered."""
        level = level.to(self.sums)
        ratios = squares.float() / floored_variance(level).to(squares.device)[:, None]
        parts = [ratios, ratios.add(1e-10).log_()]
        if self.sums.shape[-1] == 1:
            parts = [x.mean(1, keepdim=True) for x in parts]
        rows = (level * BINS).long().clamp_max(BINS - 1)
        if labels is not None and len(self.counts) > BINS:
            rows = rows + BINS * labels.to(rows.device)
        kept = 1 - 1 / (2 + steps / 10)
        terms = torch.stack(parts, 1).nan_to_num_(0, 0, 0)
        self.sums.mul_(kept).index_add_(0, rows, terms.to(self.sums))
        self.counts.mul_(kept).index_add_(0, rows, torch.ones_like(level))

    def by_class(self) -> tuple[Tensor, Tensor]:
        """Return the sums `(classes, bins, values)`, and their counts `(classes, bins)`."""
        return self.sums[:, 0].unflatten(0, (-1, BINS)), self.counts.view(-1, BINS)

    @without_autocast()
    def _variances(self, level: float) -> tuple[Tensor, Tensor]:
        """Return the mean squared errors, and the variances that the typical errors suggest.

        Both are `(classes, values)`, and 0 where nothing was seen. They agree for Gaussian errors.
        The second is far less if a few large errors make most of the first.
        """
        distances = (torch.arange(BINS).to(self.sums) + 0.5 - level * BINS).abs()
        near = (1 - distances / 2).clamp_min(0)
        sums = torch.einsum("cbkv,b->kcv", self.sums.unflatten(0, (-1, BINS)), near)
        squares, logarithms = sums / (self.counts.view(-1, BINS) @ near)[:, None]
        suggested = torch.minimum(logarithms.exp() / _TYPICAL, squares)
        both = torch.stack([squares, suggested]).nan_to_num(0, 0, 0)
        # Near the end a network can do worse than take its input as it stands, but the end's
        # variance cannot be larger than that error.
        most = 1 / max(math.sin(math.pi / 2 * level) ** 2, 1e-6)
        mean, typical = both.clamp_max(most) * floored_variance(self.sums.new_tensor(level))
        return mean, typical

    def gaussian(self, level: float = 0.9) -> float | None:
        """Return the typical share of the squared error, or None if nothing has been seen."""
        mean, typical = self._variances(level)
        return float(typical.sum() / mean.sum()) if mean.any() else None

    def ratio(self, level: float, label: int | None) -> float:
        """Return the mean squared error over that for standard normal ends, or 0 if unseen."""
        mean = self._variances(level)[0]
        row = 0 if label is None or len(mean) == 1 else label
        return float(mean[row].mean() / floored_variance(mean.new_tensor(level)))

    def widened(
        self,
        step: SamplerStep,
        level: float,
        labels: Tensor | int | None,
        unit: float,
        share: float,
    ) -> SamplerStep:
        """Give a step this `share` of the typical variance, in place of as much extrapolation."""
        mean, typical = self._variances(level)
        if not share or not typical.any():
            return step
        rows = 0 if labels is None or len(mean) == 1 else labels
        rows = rows.to(mean.device) if isinstance(rows, Tensor) else rows
        gaussian = typical.sum(1, keepdim=True) / mean.sum(1, keepdim=True).clamp_min(1e-30)
        coefficient = torch.as_tensor(step.extrapolation).to(gaussian)
        return step._replace(
            extrapolation=(1 - share * gaussian[rows]) * coefficient,
            posterior_std=share * unit * typical.sqrt()[rows],
        )

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *rest: Any, **named: Any
    ) -> None:
        """Files before format 3 have none."""
        for name, x in self.named_buffers():
            state_dict.setdefault(prefix + name, torch.zeros_like(x))
        super()._load_from_state_dict(state_dict, prefix, *rest, **named)


def floored_variance(level: Tensor) -> Tensor:
    """Return what the squared errors at a level are divided by."""
    return noise_variance(level) + 1e-6

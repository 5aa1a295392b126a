"""The variance of the Gaussian ends for which an exact network would err as this one did.

The errors are recorded in bins of the mean level, and a value's own noise can fall by orders of
magnitude within one bin. So they are compared with the errors that standard normal ends would give
in the same bins, and only that ratio is used.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbridge.denoising.schedule import TABLE_STEPS, NoiseSchedule
from torchbridge.denoising.variance import BINS, ErrorVariance, floored_variance
from torchbridge.linalg.blocks import column, flat

# Bins up to this far from a level have a say in it.
_REACH = 3.0
# A ratio counts as 1 unless its logarithm is this many standard errors from 0.
_SIGNIFICANT = 2.5
# With less of its variance unknown than this, a value's errors say little of that variance.
_REVEALED = 1e-3
_LEAST, _MOST = 1e-6, 1e4


class EndVariance(NamedTuple):
    """Holds covariances as `blocks` `(classes, c, k, k)`, and which class the `rows` are of."""

    blocks: Tensor
    rows: Tensor | int

    @classmethod
    def standard(cls, schedule: NoiseSchedule) -> "EndVariance":
        ones = schedule.like.new_ones(1, 1, schedule.block_size)
        return cls(torch.diag_embed(ones), 0)

    @classmethod
    def implied(
        cls, errors: ErrorVariance, schedule: NoiseSchedule, level: float, labels: Tensor | None
    ) -> "EndVariance":
        """Estimate the variances near a level, for the classes among the `labels`."""
        sums, counts = (x.to(schedule.like) for x in errors.by_class())
        rows: Tensor | int = 0
        if labels is not None and len(counts) > 1:
            present, places = labels.to(counts.device).unique(return_inverse=True)
            sums, counts = sums[present], counts[present]
            rows = places if len(present) > 1 else 0
        variances = _variances(schedule, level, sums, counts)
        size = schedule.block_size
        if variances.shape[1] == 1:
            variances = variances.expand(-1, size)
        diagonals = column(variances, variances.shape[1] // size)[..., 0]
        return cls(torch.diag_embed(diagonals), rows)


def _variances(schedule: NoiseSchedule, level: float, sums: Tensor, counts: Tensor) -> Tensor:
    """Return `(classes, values)` variances, which are 1 where nothing was seen."""
    values = sums.shape[-1]
    moments = schedule.derived.get(("errors", values), lambda: _standard_errors(schedule, values))
    distances = (torch.arange(BINS).to(sums) + 0.5 - level * BINS).abs()
    near = (1 - distances / _REACH).clamp_min(0)

    # The first bin also holds the examples with no signal at all, which count as a last bin here.
    blind = (counts[:, :1] - counts[:, 1:].mean(1, keepdim=True)).clamp_min(0)
    counts = torch.cat([counts[:, :1] - blind, counts[:, 1:], blind], 1)
    weights = torch.cat([near, near[:1]])
    expected, weighted = (counts * weights) @ moments[:2]
    scatter = 2 * (counts * weights.square()) @ moments[2] / expected.square()

    log_ratio = (near @ sums / expected).clamp_min(_LEAST).log()
    believed = (1 - _SIGNIFICANT**2 * scatter / log_ratio.square()).clamp_min(0)
    ratio = (believed * log_ratio).exp()

    # Where the share n is unknown, ends of variance C give the ratio C / (n + C (1 - n)).
    unknown = weighted / expected
    variances = ratio * unknown / (1 - ratio * (1 - unknown)).clamp_min(unknown / 10)
    variances = variances.clamp(_LEAST, _MOST) ** (unknown / (unknown + _REVEALED))
    return variances.nan_to_num(1.0)


def _standard_errors(schedule: NoiseSchedule, values: int) -> Tensor:
    """Return `(3, bins + 1, values)`: what each bin would record for standard normal ends.

    These are the means of an example's record, of that times the value's noise variance, and of
    its square. The last bin is the level 0.
    """
    middles = (torch.arange(TABLE_STEPS).to(schedule.like) + 0.5) / TABLE_STEPS
    found = []
    for levels in [*middles.view(BINS, -1), 0 * middles[:1]]:
        unknown = schedule.at(levels).noise.square().sum(-1, keepdim=True)
        record = unknown / floored_variance(levels)[:, None, None, None]
        moments = torch.stack([record, record * unknown, record.square()]).mean(1)
        if values == 1:
            found.append(moments.mean((-3, -2)))
        else:
            found.append(flat(moments, values // schedule.block_size))
    return torch.stack(found, 1)

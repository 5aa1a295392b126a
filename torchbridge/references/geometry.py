"""Whether the features share one scale, as the components of an embedding do."""

import re

import torch

from torchbridge.data.snapshots import Snapshots

_COMPONENT = re.compile(r"(?:x_)?(pc|pca|umap|t-?sne|dc|diffmap|phate|scvi|harmony|lsi|latent)[ _.-]?\d+", re.I)
# Fewer columns than this could be in order of variance by chance.
_LEAST_UNNAMED = 10


def shared_unit(data: Snapshots) -> str | None:
    """Why the features are taken to share a unit, or None if they are not."""
    if data.dim == 1:
        return None
    if data.schema.shape:
        return "the points have a shape"
    if data.schema.shared_unit:
        return "they come from one matrix of an AnnData"
    kinds = {match and match[1].casefold() for match in map(_COMPONENT.fullmatch, data.columns)}
    if len(kinds) == 1 and None not in kinds:
        return "they are named as the components of an embedding"
    return "they look like principal components" if _look_principal(data) else None


def _look_principal(data: Snapshots) -> bool:
    """Centred and uncorrelated, with variances that fall. The bounds allow for snapshots that have been left out."""
    x = torch.cat([cloud[:: 1 + len(cloud) // 5000, :100] for cloud in data.points]).double()
    if x.shape[1] < _LEAST_UNNAMED or len(x) < 2 * x.shape[1]:
        return False
    spread, mean = torch.std_mean(x, 0)
    falling = (spread[1:] < 1.25 * spread[:-1].cummin(0).values).all() and 2 < spread[0] / spread[-1] < 100
    return bool(falling and (mean / spread).abs().median() < 0.2 and x.mT.corrcoef().abs().median() < 0.1)

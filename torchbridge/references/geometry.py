"""What the data's geometry says of its noise: shared scales of features, and stray values."""

import re

import torch
from torch import Tensor

from torchbridge.data.snapshots import Snapshots

_COMPONENT = re.compile(
    r"(?:x_)?(pc|pca|umap|t-?sne|dc|diffmap|phate|scvi|harmony|lsi|latent)[ _.-]?\d+", re.I
)
# Fewer columns than this could be in order of variance by chance.
_LEAST_UNNAMED = 10
# A value strays if it is this many times the width of the central 80% away from its snapshot's
# median.
_STRAY = 20
_FEWEST_FOR_STRAYS = 10


def shared_unit(data: Snapshots) -> str | None:
    """Return why the features are taken to share a unit, or None if they are not."""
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
    """Return whether the columns are centred and uncorrelated, with variances that fall.

    The bounds allow for snapshots that have been left out.
    """
    x = torch.cat([cloud[:: 1 + len(cloud) // 5000, :100] for cloud in data.points]).double()
    if x.shape[1] < _LEAST_UNNAMED or len(x) < 2 * x.shape[1]:
        return False
    spread, mean = torch.std_mean(x, 0)
    never_rising = (spread[1:] < 1.25 * spread[:-1].cummin(0).values).all()
    falling = never_rising and 2 < spread[0] / spread[-1] < 100
    centred = (mean / spread).abs().median() < 0.2
    return bool(falling and centred and x.mT.corrcoef().abs().median() < 0.1)


def count_columns(data: Snapshots) -> list[int]:
    """Return the columns that are never negative, and are whole numbers or often zero."""
    positive = torch.stack([(x >= 0).all(0) for x in data.points]).all(0)
    whole = torch.stack([(x == x.round()).all(0) for x in data.points]).all(0)
    zeros = torch.stack([(x == 0).sum(0) for x in data.points]).sum(0) / sum(map(len, data.points))
    return (positive & (whole | (zeros > 0.05))).nonzero()[:, 0].tolist()


def _width(ranked: Tensor) -> Tensor:
    """Return the width of the central 80% of each sorted column."""
    return ranked[len(ranked) - 1 - len(ranked) // 10] - ranked[len(ranked) // 10]


def _far_in_group(
    x: Tensor, mass: Tensor, codes: Tensor | None, far: Tensor, limit: Tensor
) -> Tensor:
    """Narrow the mask `far` to the values that are far from their own group's values too.

    No group loses all its rows.
    """
    if codes is None:
        return far
    far = far.clone()
    codes = codes.to(x.device)
    for code in codes[far.any(1) & (mass > 0)].unique():
        rows = (codes == code) & (mass > 0)
        ranked = x[rows].sort(0).values
        own = limit
        if len(ranked) >= _FEWEST_FOR_STRAYS:
            own = torch.maximum(limit, _STRAY * _width(ranked))
        strays = far[rows] & ((x[rows] - ranked[len(ranked) // 2]).abs() > own)
        far[rows] = strays & ~strays.any(1).all()
    return far


def without_strays(data: Snapshots, pooled: bool = False) -> tuple[Snapshots, list[str]]:
    """Drop the few rows that hold a value very far from all the others, and name them in a note.

    A small group that lies apart does not stray, unless the groups are `pooled`.
    """
    if min(map(len, data.points)) < _FEWEST_FOR_STRAYS:
        return data, []
    ranked = [x[:: 1 + len(x) // 2000].sort(0).values for x in data.points]
    widths = torch.stack(list(map(_width, ranked)))
    widths = torch.maximum(widths, widths.median(0).values)
    # A column that is mostly one value has no width to compare with.
    limits = (_STRAY * widths).where(widths > 0, torch.inf)
    far = [
        (x - order[len(order) // 2]).abs_() > limit
        for x, order, limit in zip(data.points, ranked, limits)
    ]
    if not pooled:
        far = [
            _far_in_group(x, mass, tags.groups, mask, limit)
            for x, mass, tags, mask, limit in zip(data.points, data.weights, data.tags, far, limits)
        ]
    few = torch.stack([mask.sum(0) for mask in far]).sum(0) <= max(3, 0.01 * sum(map(len, far)))
    places = [(mask & few).nonzero() for mask in far]
    rows = [
        (~(mask & few).any(1) & (mass > 0)).nonzero()[:, 0] for mask, mass in zip(far, data.weights)
    ]
    count = sum(map(len, places))
    if not count or any(2 * len(kept) < len(x) for kept, x in zip(rows, data.points)):
        return data, []
    named = [
        f"{float(data.points[k][row, column]):g} in {data.columns[column]!r}, row"
        f" {data.names[k][row]}, at {data.schema.clock.show(float(data.times[k]))}"
        for k, found in enumerate(places)
        for row, column in found[:3].tolist()
    ]
    listed = "; ".join(named[:3])
    if count > 3:
        listed += "; ..."
    note = f"{count} stray value(s) played no part in setting the reference: {listed}."
    return data.thinned_to(rows), [note]

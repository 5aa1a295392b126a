"""The parts of one cloud, which are the clusters that valleys of its density keep apart.

Each row's label numbers its part, from 0.
"""

import torch
from torch import Tensor

from torchbridge import _random

_MOST_PARTS = 12
_LEAST_POINTS = 12
_COMPONENTS = 4
_CENTRES = 6
_MOST_AXES = 100
# Kernel widths, in standard deviations along a direction.
_WIDTHS = (0.08, 0.16, 0.3)
# A valley is below this share of the peaks on both sides, and by this many standard errors.
_DEPTH = 0.75
_SURE = 4.0


def centres(x: Tensor, labels: Tensor) -> Tensor:
    counts = labels.bincount()
    sums = x.new_zeros(len(counts), x.shape[1]).index_add_(0, labels, x)
    return sums / counts.clamp_min(1)[:, None]


def find(x: Tensor) -> Tensor:
    """Cut the cloud at its clearest valley, and then each side in turn."""
    x = _dithered(x)
    labels = torch.zeros(len(x), dtype=torch.long)
    waiting = [0]
    count = 1
    while waiting and count < _MOST_PARTS:
        rows = (labels == waiting[0]).nonzero()[:, 0]
        beyond = _cut(x[rows])
        if beyond is None:
            waiting.pop(0)
        else:
            labels[rows[beyond]] = count
            waiting.append(count)
            count += 1
    return labels


def _dithered(x: Tensor) -> Tensor:
    """Add noise that fills the steps between the values of a count, since those are no valleys.

    Equal rows stay equal.
    """
    distinct, places = x.unique(dim=0, return_inverse=True)
    steps = x.new_zeros(x.shape[1])
    for feature, column in enumerate(distinct.mT):
        values, counts = column.unique(return_counts=True)
        gaps = values.diff()[torch.minimum(counts[:-1], counts[1:]) > 2]
        if len(gaps) > 1:
            steps[feature] = gaps.quantile(0.75)
    return x + (0.6 * steps * _random.normal(distinct.shape, x, _random.seeded(0)))[places]


def _views(x: Tensor) -> Tensor:
    """Project the cloud onto `V` directions, giving `(V, N)`.

    They are its features, its principal components and the lines between centres of k-means.
    """
    x = x - x.mean(0)
    x = x / x.std(0).clamp_min(1e-9)
    left, values, _ = torch.linalg.svd(x, full_matrices=False)
    leading = left[:, :_COMPONENTS] * values[:_COMPONENTS]
    means = leading[:1]
    for _ in range(_CENTRES - 1):
        means = torch.cat([means, leading[torch.cdist(leading, means).amin(1).argmax()][None]])
    for _ in range(5):
        means = centres(leading, torch.cdist(leading, means).argmin(1))
    first, second = torch.triu_indices(len(means), len(means), 1)
    # Whitening shows the valley between two long parts that lie side by side.
    lines = means[first] - means[second]
    whitened = lines / values[:_COMPONENTS].square().clamp_min(1e-6 * len(x))
    views = torch.cat([x[:, :_MOST_AXES], leading, leading @ lines.mT, leading @ whitened.mT], 1).mT
    views = views[views.std(1) > 1e-9]
    return views / views.std(1, keepdim=True)


def _cut(x: Tensor) -> Tensor | None:
    """Return a mask of the rows beyond the clearest valley, or None if there is no valley."""
    # Rows that were drawn twice are no further evidence.
    repeats = x.unique(dim=0, return_counts=True)[1]
    if len(repeats) < _LEAST_POINTS:
        return None
    views = _views(x)
    grid = torch.lerp(
        views.amin(1, True), views.amax(1, True), torch.linspace(0, 1, 64, dtype=x.dtype)
    )
    squares = (grid[:, :, None] - views[:, None]).float().square()
    best = _SURE
    found = None
    for width in _WIDTHS:
        kernels = (squares / (-2 * width**2)).clamp_min(-30).exp()
        counts = kernels.sum(-1) * (len(x) / repeats.square().sum())
        peaks = torch.minimum(counts.cummax(1).values, counts.flip(1).cummax(1).values.flip(1))
        # The root of such a count has a variance of 2 ** -2.5.
        clarity = 2**0.75 * (peaks.sqrt() - counts.sqrt()) * (counts < _DEPTH * peaks)
        most = float(clarity.max())
        if most > best:
            view, place = divmod(int(clarity.argmax()), grid.shape[1])
            best = most
            found = views[view] > grid[view, place]
    return found


def borrowed(x: Tensor, other: Tensor, labels: Tensor) -> Tensor | None:
    """Label `x` with the parts of the `other` cloud, or return None if they are not there.

    They must be in much the same arrangement, and as compact.

    That finds a part which is too small in `x` to make a valley of its own.
    """
    theirs = centres(other, labels)
    within = (other - theirs[labels]).square().mean(0).sqrt().clamp_min(1e-3)
    x = x / within
    theirs = theirs / within
    apart = torch.cdist(theirs, theirs).kthvalue(2).values
    largest = theirs[labels.bincount().argmax()]
    for shift in (0 * largest, x.median(0).values - largest):
        ours = theirs + shift
        odds = torch.zeros_like(apart)
        for _ in range(8):
            own = (torch.cdist(x, ours).square() / 2 - odds).argmin(1)
            counts = own.bincount(minlength=len(theirs))
            if not counts.all():
                break
            ours = centres(x, own)
            odds = counts.double().log()
        else:
            moved = ours - theirs
            # The mean of few points is off by chance.
            strayed = (moved - moved[counts.argmax()]).square().sum(1) - x.shape[1] / counts
            if (strayed < (apart / 4).square()).all() and (x - ours[own]).square().mean() < 1.5:
                return own
    return None

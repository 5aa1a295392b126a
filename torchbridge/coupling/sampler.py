"""Drawing a sparse sample of a kernel's entries from the tiles of one sweep, on the CPU.

An entry that carries the mass `P` is kept with probability `min(1, (P / level) ** _POWER)`, and
divided by that, so sums over the sample are unbiased. When the noise is small, that keeps every
entry that counts. Exponents are to base 2.
"""

from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from torchbridge.coupling.kernel import BLOCK, FLOOR
from torchbridge.coupling.sampled_kernel import SampledKernel
from torchbridge.coupling.sweeps import BITS, ROUGH

# The sample aims at this many entries for each point, within this number in all.
_EACH = 128
_MOST = 2**22
# But never at fewer for each point than this: such a sample falls apart.
_LEAST_EACH = 24
# With fewer points on one side, a sweep of the sample costs too much beside one of the kernel.
_LEAST_SIDE = 1000
# Below 1, the sample also holds the light entries that a better potential will turn to.
_POWER = 0.8
# A point with fewer entries than this is given as many more, however light they are.
_FEW = 32
# The level is set on this many rows, and lies at most this far below a row's mass.
_PROBED = 32
_DEEPEST = 1024
# The rows of a tile read one table of random numbers, this far apart.
_STAGGER = 61


class Tile(NamedTuple):
    """The `exponents` of some `rows` of a kernel, less a number for each row.

    They lie in these `columns`, or in all the columns if that is None.
    """

    rows: Tensor
    columns: Tensor | None
    exponents: Tensor


class _Entries(NamedTuple):
    rows: np.ndarray
    columns: np.ndarray
    exponents: np.ndarray


def sample_size(height: int, width: int) -> int:
    """Return the number of entries to aim at, or 0 if such a kernel is not worth sampling."""
    if min(height, width) < _LEAST_SIDE:
        return 0
    points = max(height, width)
    return min(_EACH * points, max(_MOST, _LEAST_EACH * points))


class Sampler:
    """A sampler of the kernel between `a` and `b` at `potential`, whose rows have this `mass`."""

    def __init__(
        self, a: Tensor, b: Tensor, mass: Tensor, potential: Tensor, generator: np.random.Generator
    ) -> None:
        self._a = a
        self._b = b
        self._potential = potential
        self._generator = generator
        self._size = sample_size(len(a), len(b))
        self._each = self._size // len(a)
        # Heavy rows get more entries.
        self._favour = (len(a) * mass).log2().clamp_min(-2).float()
        self.depth = self._depth_of_level()
        self._log_sums = torch.empty_like(mass)
        self._noise = self._weights = self._favour.new_empty(0)
        # Each row adds half of its share to this when its turn comes, so the sample is at most
        # twice its size.
        self._allowance = 3 * self._size // 2
        self._rows: list[np.ndarray] = []
        self._counts: list[np.ndarray] = []
        self._columns: list[np.ndarray] = []
        self._exponents: list[np.ndarray] = []

    def _depth_of_level(self) -> float:
        """Return how far below a row's mass the level must lie for a sample of the right size."""
        step = max(1, len(self._a) // _PROBED)
        shares = torch.addmm(self._potential, self._a[::step], self._b.mT)
        shares = shares.sub_(shares.amax(1, keepdim=True)).float().mul_(BITS)
        log_sums = shares.clamp_min(FLOOR).exp2_().sum(1, keepdim=True).log2_()
        shares -= log_sums - self._favour[::step, None]
        entry_depths = shares.neg_().clamp_(0, _DEEPEST).round_().int().flatten()
        counts = entry_depths.bincount(minlength=_DEEPEST + 1).float()
        depths = torch.arange(_DEEPEST + 1, dtype=counts.dtype, device=counts.device)
        sizes = (_POWER * (depths[:, None] - depths)).clamp_(FLOOR, 0).exp2_() @ counts
        return float(np.interp(self._each * len(shares), sizes.numpy(), depths.numpy()))

    def room_for(self, exponents: Tensor) -> Tensor:
        """Return a buffer for the weights of a tile, since `take` still needs its exponents."""
        if len(self._weights) < exponents.numel():
            self._weights = exponents.new_empty(len(exponents) * len(self._b))
        return self._weights[: exponents.numel()].view_as(exponents)

    def _thresholds(self, shape: torch.Size) -> np.ndarray:
        needed = _STAGGER * shape[0] + len(self._b)
        if len(self._noise) < 2 * needed:
            uniform = torch.from_numpy(1 - self._generator.random(2 * needed, np.float32))
            self._noise = uniform.log2_().div_(_POWER)
        offset = int(self._generator.integers(needed))
        return self._noise.as_strided(shape, (_STAGGER, 1), offset).numpy()

    def take(self, tile: Tile, tops: Tensor, sums: Tensor) -> None:
        """Sample a tile, and overwrite its exponents.

        The exponents have had `tops` taken off, and give the row `sums`.
        """
        rows = tile.rows.numpy()
        log_sums = np.log2(sums.numpy())
        self._log_sums.numpy()[rows] = tops.numpy() + log_sums
        lift = self.depth + self._favour.numpy()[rows]
        scores = tile.exponents.add_(torch.from_numpy(lift - log_sums)[:, None]).numpy()
        thresholds = self._thresholds(tile.exponents.shape)
        self._allowance += self._each // 2 * len(rows)
        places = np.flatnonzero(scores > thresholds)
        cut = 1.0
        while len(places) + len(rows) > self._allowance:
            scores -= cut
            lift -= cut
            places = np.flatnonzero(scores > thresholds)
            cut = 2 * cut
        firsts = np.arange(len(rows) + 1) * scores.shape[1]
        counts = np.diff(np.searchsorted(places, firsts))
        if not counts.all():
            empty = np.flatnonzero(counts == 0)
            places = np.sort(np.append(places, firsts[empty] + scores[empty].argmax(1)))
            counts = counts.clip(1)
        exponents = scores.ravel().take(places)
        columns = places - firsts[:-1].repeat(counts)
        exponents -= _POWER * np.minimum(exponents, 0) + lift.repeat(counts)
        self._allowance -= len(places)
        self._rows.append(rows)
        self._counts.append(counts)
        if tile.columns is not None:
            columns = tile.columns.numpy().take(columns)
        self._columns.append(columns.astype(np.int32))
        self._exponents.append(exponents)

    def finish(self) -> SampledKernel:
        starts = np.append(0, np.concatenate(self._counts).cumsum()).astype(np.int32)
        shape = len(self._a), len(self._b)
        drawn = csr_array(
            (np.concatenate(self._exponents), np.concatenate(self._columns), starts), shape
        )
        self._columns = []
        self._exponents = []
        drawn = drawn[np.concatenate(self._rows).argsort()]
        return SampledKernel(self._potential, _with_entries(drawn, self._links(drawn)))

    def _links(self, drawn: csr_array) -> _Entries:
        """Return further entries for the points that have few.

        Without them the sample falls into islands whose masses do not balance, and whose potentials
        run away.
        """
        few = min(_FEW, self._size // max(drawn.shape) // 3)
        left = torch.cat(
            [BITS * self._a, -self._log_sums[:, None], torch.ones_like(self._a[:, :1])], 1
        )
        right = torch.cat(
            [self._b, torch.ones_like(self._b[:, :1]), BITS * self._potential[:, None]], 1
        )
        if self._log_sums.abs().max() + self._potential.abs().max() < ROUGH:
            left = left.float()
            right = right.float()
        rows = np.flatnonzero(np.diff(drawn.indptr) < few)
        columns = np.flatnonzero(np.bincount(drawn.indices, minlength=len(right)) < few)
        across = self._heavy(left, rows, right, few)
        down = self._heavy(right, columns, left, few)
        turned = _Entries(rows=down.columns, columns=down.rows, exponents=down.exponents)
        return _Entries(*map(np.concatenate, zip(across, turned)))

    def _heavy(self, left: Tensor, rows: np.ndarray, right: Tensor, count: int) -> _Entries:
        """For `rows` of `left @ right.mT`, find the greatest entry in each part of the columns.

        The columns are split at random into `count` parts.
        """
        length = -(-len(right) // count)
        order = np.resize(self._generator.permutation(len(right)), count * length)
        shuffled = right[order].mT.contiguous()
        step = max(1, BLOCK // len(order))
        columns = np.empty((len(rows), count), np.int64)
        exponents = np.empty((len(rows), count), np.float32)
        for first in range(0, len(rows), step):
            block = (left[rows[first : first + step]] @ shuffled).view(-1, count, length).numpy()
            best = block.argmax(2)
            columns[first : first + step] = order[best + length * np.arange(count)]
            exponents[first : first + step] = np.take_along_axis(block, best[..., None], 2)[..., 0]
        return _Entries(rows.repeat(count), columns.ravel(), exponents.ravel())


def _with_entries(matrix: csr_array, entries: _Entries) -> csr_array:
    """Put `entries` into a matrix with sorted rows, in place of any that it has there."""
    height, width = matrix.shape
    keys = (np.arange(height) * width).repeat(np.diff(matrix.indptr))
    keys += matrix.indices
    wanted, which = np.unique(entries.rows * width + entries.columns, return_index=True)
    places = np.searchsorted(keys, wanted)
    known = keys.take(places, mode="clip") == wanted
    matrix.data[places[known]] = entries.exponents[which[known]]
    places = places[~known]
    new = which[~known]
    added = np.bincount(entries.rows[new], minlength=height).cumsum()
    starts = matrix.indptr + np.append(0, added).astype(np.int32)
    exponents = np.insert(matrix.data, places, entries.exponents[new])
    columns = np.insert(matrix.indices, places, entries.columns[new])
    return csr_array((exponents, columns, starts), matrix.shape)

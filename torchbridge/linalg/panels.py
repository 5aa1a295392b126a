"""Error-controlled piecewise polynomials for the coefficients of a time-varying system.

A user's function is called a few times a panel, however many transitions are then asked for.
"""

import warnings
from collections.abc import Callable, Sequence
from functools import cache
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from torchbridge.errors import PrecisionWarning
from torchbridge.linalg.blocks import constant
from torchbridge.linalg.gramians import gauss_legendre

_NODES = 14
_MOST_PANELS = 4096
_SHORT = 1 / 256


@cache
def to_legendre(size: int) -> np.ndarray:
    """Return the matrix from values at `size` Gauss nodes to Legendre coefficients."""
    nodes, _ = gauss_legendre(size)
    return np.linalg.inv(np.polynomial.legendre.legvander(2 * nodes - 1, size - 1))


class Panels:
    """Piecewise polynomials between the `edges` `(P + 1,)`.

    Each of the `values` has shape `(P, nodes, ...)`, and holds a polynomial's values at the Gauss
    nodes.
    """

    def __init__(self, edges: Tensor, values: Sequence[Tensor]) -> None:
        self.edges = edges
        self.values = list(values)
        self._analysis = constant(edges, to_legendre(_NODES))

    def __call__(self, panel: Tensor, t: Tensor) -> list[Tensor]:
        """Evaluate at the times `(q, N)`, each row of which lies in the matching `panel` `(q,)`."""
        low = self.edges[panel, None]
        high = self.edges[panel + 1, None]
        weights = _legendre((t - low) / (high - low)) @ self._analysis
        return [torch.einsum("qnp,qp...->qn...", weights, part[panel]) for part in self.values]

    def at(self, t: Tensor) -> list[Tensor]:
        """Evaluate at the times `(q,)`. An edge belongs to the panel after it."""
        panel = torch.bucketize(t.detach().contiguous(), self.edges[1:-1], right=True)
        return [part[:, 0] for part in self(panel, t[:, None])]


def fit_panels(
    function: Callable[[Tensor], Sequence[Tensor]],
    edges: Sequence[float],
    like: Tensor,
    *,
    patient: bool = False,
) -> Panels:
    """Interpolate `function`, from a vector of times to stacked tensors, between the `edges`.

    A small error that halving a panel does not reduce is taken for noise. A singularity just
    outside the panel looks the same at first, so a `patient` fit, which is worth its cost if it is
    kept, believes that only of short panels.
    """
    nodes = constant(like, gauss_legendre(_NODES)[0])
    analysis = constant(like, to_legendre(_NODES))
    span = edges[-1] - edges[0]
    # Gauss nodes stop short of the edges; two probes catch a jump that hides there.
    places = torch.cat([nodes, constant(like, [1e-9, 1 - 1e-9])])
    probe = _legendre(places[-2:]) @ analysis
    pending = [(low, high, np.inf) for low, high in pairwise(edges)][::-1]
    kept = []
    unresolved = 0.0
    while pending:
        low, high, parent_error = pending.pop()
        times = low + (high - low) * places
        inside = times.clamp(np.nextafter(low, high), np.nextafter(high, low))
        values = function(inside)
        tolerance = max(1e-13, *(10 * torch.finfo(part.dtype).eps for part in values))
        error = max(_error(part.detach().double(), analysis, probe) for part in values)
        keep_halving = patient and high - low > _SHORT * span
        stalled = parent_error / 4 < error < 1e-5 and not keep_halving
        narrow = high - low < max(1e-14 * span, 1e-14 * abs(high))
        if error > tolerance and not stalled and not narrow:
            middle = (low + high) / 2
            pending += [(middle, high, error), (low, middle, error)]
        else:
            kept.append((low, [part[:_NODES].double() for part in values]))
            noisy = error > 10 * tolerance
            unresolved += noisy * error * (high - low) / span
        if len(kept) + len(pending) > _MOST_PANELS + len(edges):
            raise ValueError(
                f"The system's coefficients vary too fast or too roughly near t = {low:.6g} to"
                " integrate. Smooth them, or list their jumps in breakpoints."
            )
    if unresolved > 1e-9:
        warnings.warn(
            "The system's coefficients are noisy beyond their dtype, which limits the precision"
            " of its transitions. Compute them in float64 throughout.",
            PrecisionWarning,
            stacklevel=2,
        )
    stacks = [torch.stack(parts) for parts in zip(*(values for _, values in kept))]
    starts = [low for low, _ in kept]
    return Panels(constant(like, [*starts, edges[-1]]), stacks)


def _legendre(u: Tensor) -> Tensor:
    x = 2 * u - 1
    rows = [torch.ones_like(x), x]
    for n in range(1, _NODES - 1):
        rows.append(((2 * n + 1) * x * rows[-1] - n * rows[-2]) / (n + 1))
    return torch.stack(rows, -1)


def _error(values: Tensor, analysis: Tensor, probe: Tensor) -> float:
    """Return the worst interpolation error of an entry, relative to that entry's own size."""
    values = values.flatten(1)
    size = values.abs().amax(0)
    size = size.clamp_min(1e-3 * float(size.max()) + 1e-300)
    tail = (analysis[-2:] @ values[:_NODES]).abs().amax(0)
    missed = (probe @ values[:_NODES] - values[_NODES:]).abs().amax(0) / 10
    return float((torch.maximum(tail, missed) / size).max())

"""The reference law of a path's positions at the snapshots, and of its hidden state given them.

Positions are the first `observed` components of each copy. A whole path's positions are laid end to
end, `(*, K * d)`, and so are its hidden components. The prior on the first state is wide.
"""

import torch
from torch import Generator, Tensor

from torchbridge import _random
from torchbridge.linalg.blocks import affine, apply, column, eye
from torchbridge.linalg.factors import thin_qr, tria
from torchbridge.linalg.steps import Whitened
from torchbridge.systems.derived import Dense
from torchbridge.systems.linear import LinearSystem

# The prior's standard deviation, in units of what the noise builds up over the whole span.
_WIDE = 1e5


class PositionLaw:
    """The joint Gaussian law of the first `dim` states at `times`, in square-root form."""

    def __init__(self, system: LinearSystem, times: Tensor, dim: int) -> None:
        kernel = (system if dim % system.copies == 0 else Dense(system)).current_flow()
        times = kernel.time(times)
        self.count = len(times)
        self.dim = dim
        self.copies = kernel.copies
        self.observed = p = dim // kernel.copies
        self.steps = kernel.step(times[:-1], times[1:])
        k = kernel.size
        # With no more positions than state components, the wide prior would leave them independent.
        prior = system.hidden_prior()
        self.constrained = self.count * p > k or prior is not None

        whitened = kernel.whitened(times[:-1], times[1:])
        width = max(whitened.start.shape[1], whitened.end.shape[1])
        rows = times.new_zeros(width, self.count, k, self.count, k)
        for j in range(self.count - 1):
            rows[:, j + 1, :, j] = -whitened.start[j]
            rows[:, j + 1, :, j + 1] = whitened.end[j]
        # Components that the positions cannot determine get the noise's own spread as their prior.
        spread = kernel.step(times[0], times[-1]).factor.norm(dim=-1)
        spread[:, : self.count * p] *= _WIDE
        if prior is not None:
            spread = torch.minimum(spread, column(prior, kernel.copies)[:width, :, 0])
        rows[:, 0, p:, 0, p:] = torch.diag_embed(1 / spread[:, p:])
        rows = rows.flatten(1, 2)
        Q, R = thin_qr(torch.cat([rows[..., p:].flatten(-2), rows[..., :p].flatten(-2)], -1))

        hidden = self.count * (k - p)
        self.root = R[:, hidden:, hidden:]
        self.hidden_factor = torch.linalg.solve_triangular(
            R[:, :hidden, :hidden], eye(hidden, R), upper=True
        )
        self.hidden_gain = -self.hidden_factor @ R[:, :hidden, hidden:]
        self.shift = self.hidden_shift = None
        if whitened.shift is not None:
            shift = Q[:, k:].mT @ whitened.shift.movedim(0, 1).flatten(1, 2)
            self.shift = shift[:, hidden:]
            self.hidden_shift = self.hidden_factor @ shift[:, :hidden]

    def pairwise(self, j: int) -> Whitened:
        """Return the positions' transition from snapshot `j` to the next, at zero hidden state."""
        step = self.steps.at(j)
        p = self.observed
        shift = None if step.shift is None else step.shift[:, :p]
        return step._replace(
            matrix=step.matrix[:, :p, :p], factor=tria(step.factor[:, :p]), shift=shift
        ).whitened()

    def given_others(self, j: int) -> Whitened:
        """Return the law of the position at snapshot `j` given a whole path.

        The path's own entry at snapshot `j` is ignored.
        """
        mine = slice(j * self.observed, (j + 1) * self.observed)
        basis, own = thin_qr(self.root[..., mine])
        others = -basis.mT @ self.root
        others[..., mine] = 0
        shift = None if self.shift is None else basis.mT @ self.shift
        return Whitened(others, own, shift, own.diagonal(dim1=-2, dim2=-1).abs().log().sum(-1))

    def complete(self, positions: Tensor, generator: Generator | None) -> Tensor:
        """Draw full states `(K, paths, n)` given the positions `(paths, K * d)`."""
        mean = affine(self.hidden_shift, (self.hidden_gain, positions))
        hidden = mean + apply(self.hidden_factor, _random.normal(mean.shape, mean, generator))
        parts = [part.unflatten(-1, (self.count, -1)) for part in (positions, hidden)]
        return torch.cat(parts, -1).movedim(1, 0)

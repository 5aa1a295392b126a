"""Closed forms for chains of integrators, such as Brownian motion and the double integrator."""

import torch
from torch import Tensor

from torchbridge import _derivatives
from torchbridge.linalg.blocks import constant, eye
from torchbridge.linalg.hermite import chain_constants
from torchbridge.linalg.pinning import Feedback, Pinned
from torchbridge.linalg.steps import Step, Whitened
from torchbridge.systems.constant import ConstantKernel
from torchbridge.systems.transition_kernel import Coefficients


class ChainKernel(ConstantKernel):
    """The transition kernel of a chain of integrators.

    Every quantity is its value on the unit interval times a power of the duration.
    """

    def __init__(self, order: int, copies: int, scale: Tensor) -> None:
        like = scale.new_zeros((), dtype=torch.float64)
        shifts = eye(order + 1, like)[None, 1:]
        super().__init__(Coefficients(shifts[..., :-1], shifts[..., -1:], None), copies, scale)
        constants = chain_constants(order)
        self.unit = {name: constant(like, value) for name, value in constants._asdict().items()}
        self.gain = constants.gain[0].tolist()
        self.target = constants.target[0].tolist()
        self.degrees = torch.arange(2 * order, dtype=like.dtype, device=like.device)
        self.rows = self.degrees[: order + 1, None]
        self.columns = self.degrees[:order]
        # How the state and the control scale with the duration, for each of x0, x1 and the noise.
        noise_powers = like.new_full((order,), order - 0.5)
        self.powers = torch.cat([self.columns, self.columns, noise_powers]) - self.rows

    def own_step(self, s: Tensor, t: Tensor) -> Step:
        h = (t - s)[..., None, None, None]
        rows = self.rows[:-1]
        matrix = self.unit["matrix"] * h ** (self.columns - rows).clamp_min(0)
        return Step(matrix, self.unit["factor"] * h ** (self.size - 0.5 - rows), None)

    def own_whitened(self, s: Tensor, t: Tensor) -> Whitened:
        units = (t - s)[..., None, None, None] ** (self.columns + 0.5 - self.size)
        end = self.unit["end"] * units
        start = self.unit["start"] * units
        log_det = end.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        return Whitened(start, end, None, log_det)

    def own_feedback(self, t: Tensor, t1: Tensor) -> Feedback:
        units = (t1 - t)[..., None, None, None] ** (self.columns - self.size)
        return Feedback(self.unit["gain"] * units, self.unit["target"] * units, None)

    def drift(self, t: float, t1: float, x: Tensor, x1: Tensor) -> Tensor:
        k = self.size
        left = t1 - t
        gain = self.gain
        target = self.target
        parts = x.chunk(k, -1)
        pins = x1.chunk(k, -1)
        push = (pins[0] - parts[0]).mul_(gain[0] / left**k)
        for j in range(1, k):
            power = left ** (k - j)
            push.add_(pins[j], alpha=target[j] / power)
            push.sub_(parts[j], alpha=gain[j] / power)
        return torch.cat([*parts[1:], push], -1) if k > 1 else push

    def kick(self, t: float | Tensor, v: Tensor) -> Tensor:
        return torch.constant_pad_nd(v * self.per_copy(1, v), ((self.size - 1) * self.copies, 0))

    def own_targets(self, t0: Tensor, t: Tensor, t1: Tensor) -> tuple[Pinned, Pinned]:
        k = self.size
        h = t1 - t0
        gone = ((t - t0) / h)[..., None]
        left = ((t1 - t) / h)[..., None]
        monomials = gone**self.degrees * left ** self.degrees.flip(0)
        features = torch.cat([monomials, monomials * (gone / left.clamp_min(1e-30)).sqrt()], -1)
        table = torch.tensordot(features, self.unit["table"], 1) * h[..., None, None] ** self.powers

        def law(rows: Tensor) -> Pinned:
            return Pinned(rows[..., :k], rows[..., k : 2 * k], None, rows[..., 2 * k :])

        state_rows, control_rows = table[..., None, :, :].split([k, 1], -2)
        return law(state_rows), law(control_rows)

    def own_pin(self, t0: Tensor, t: Tensor, t1: Tensor) -> Pinned:
        return self.own_targets(t0, t, t1)[0]

    def own_matching(self, t0: float, t: Tensor, t1: float, dtype: torch.dtype) -> list[Tensor]:
        def interleaved() -> Tensor:
            scaled = self.unit["table"] * (t1 - t0) ** self.powers
            return scaled.view(2, 2 * self.size, -1).transpose(0, 1).flatten(0, 1)

        table = self.remember(("table", t1 - t0), interleaved)
        left = t1 - t
        # Each monomial is left^degree times a power of the odds, and the noise's have a further
        # half power.
        root = ((t - t0) / left).sqrt()
        weights = [(left / (t1 - t0)) ** (2 * self.size - 1)]
        while len(weights) < len(table):
            weights.append(weights[-1] * root)
        blocks = torch.stack(weights).view(len(table), -1).mT @ table
        return [blocks.to(dtype).view(*t.shape, 1, self.size + 1, 3 * self.size)]

    def brownian_targets(
        self, t0: float, t: Tensor, t1: float, x0: Tensor, x1: Tensor, noise: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return states on Brownian bridges and their controls, without forming a matrix."""
        h = t1 - t0
        sigma = self.per_copy(1, x0)
        gone = ((t - t0) / h).to(x0)[..., None]
        left = (t1 - t).to(x0)[..., None]
        spread = (gone * left).sqrt()
        move = x1 - x0
        x = torch.addcmul(x0, gone, move).addcmul_(spread * sigma, noise)
        speed = move / (h * sigma) if _derivatives.tracked(x) else move.div_(h * sigma)
        return x, speed.addcmul_(spread / left, noise, value=-1)

"""The inner loop of bridge matching: states on bridges and their controls, a time for each pair."""

import torch
from torch import Tensor

from torchbridge import _derivatives
from torchbridge.linalg import tables
from torchbridge.linalg.blocks import apply, apply_by_columns, eye, flat, join, product
from torchbridge.systems.chain import ChainKernel
from torchbridge.systems.scalar import ScalarKernel
from torchbridge.systems.tabulated import TabulatedKernel
from torchbridge.systems.transition_kernel import TransitionKernel

# With fewer times than this, computing each one exactly is about as quick as a table.
_TABLE_FROM = 100
# One table serves one duration. A caller whose durations never repeat gains nothing from more.
_MOST_TABLES = 32


def draw_targets(
    kernel: TransitionKernel,
    t0: float,
    t: Tensor,
    t1: float,
    x0: Tensor,
    x1: Tensor,
    noise: Tensor,
    shifted: bool = True,
) -> tuple[Tensor, Tensor]:
    """Return states on the bridges from `x0` to `x1`, made from `noise`, and their controls.

    `x0`, `x1` and `noise` have one shape, with which `t` broadcasts. Unless `shifted`, the offset
    is left out.
    """
    k = kernel.size
    copies = kernel.copies
    scale = kernel.scale
    if isinstance(kernel, ChainKernel) and k == 1:
        return kernel.brownian_targets(t0, t, t1, x0, x1, noise)
    if isinstance(kernel, ScalarKernel):
        return kernel.scalar_targets(t0, t, t1, x0, x1, noise, shifted)
    closed_form = kernel.own_matching(t0, t, t1, x0.dtype)
    blocks, *shifts = closed_form or matching_blocks(kernel, t0, t, t1, x0.dtype)
    if scale is not None and len(scale) > 1:
        noise = noise * kernel.per_copy(k, noise)
    if scale is not None:
        key = ("rescale", x0.dtype, x0.device)
        blocks = blocks.to(x0) * kernel.remember(key, lambda: _rescale(kernel).to(x0))
    if k <= 3 and copies >= 8:
        state_rows, control_rows = blocks.to(x0).split([k, kernel.inputs], -2)
        x = apply_by_columns(state_rows, (x0, x1, noise))
        control = apply_by_columns(control_rows, (x0, x1, noise))
    else:
        both = apply(blocks, torch.cat([x0, x1, noise], -1))
        x, control = both.split([k * copies, kernel.inputs * copies], -1)
        x = x.contiguous()
        control = control.contiguous()
    if scale is not None and len(scale) > 1:
        control = control / kernel.per_copy(kernel.inputs, x)
    if shifts and shifted:
        moved, pushed = shifts[0].split([k, kernel.inputs], -2)
        x = x + flat(moved, copies).to(x)
        control = control + flat(kernel.per_noise(pushed.to(kernel.like)), copies).to(x)
    return x, control


def _rescale(kernel: TransitionKernel) -> Tensor:
    """Return what a scale shared by the copies does to each entry.

    Separate scales are applied to the vectors instead.
    """
    assert kernel.scale is not None
    one = kernel.like.new_ones(())
    scale = kernel.scale.reshape(()) if len(kernel.scale) == 1 else one
    rows = torch.cat([one.expand(kernel.size), (1 / scale).expand(kernel.inputs)])
    return rows[:, None] * torch.cat([one.expand(2 * kernel.size), scale.expand(kernel.size)])


def _exact(
    kernel: TransitionKernel, t0: float, t: Tensor, t1: float, aligned: bool
) -> list[Tensor]:
    """Return the matrices from `x0`, `x1`, the noise and 1 to the state, then to the control."""
    state, control = kernel.own_targets(kernel.time(t0), t, kernel.time(t1))
    turn = kernel.align(state.factor) if aligned else eye(kernel.size, kernel.like)
    parts = []
    for law in (state, control):
        matrices = (
            kernel.from_user(law.start),
            kernel.from_user(law.end),
            product(law.factor, turn),
            law.shift,
        )
        present = [matrix for matrix in matrices if matrix is not None]
        if law is state:
            present = [kernel.to_user(matrix) for matrix in present]
        parts += present
    return parts


def _merged(parts: list[Tensor]) -> list[Tensor]:
    """Join the results of `_exact` into one matrix, and one shift if there is any."""
    state = parts[: len(parts) // 2]
    control = parts[len(parts) // 2 :]
    matrix = join([join(state[:3]), join(control[:3])], -2)
    shifts = [join(pair, -2) for pair in zip(state[3:], control[3:])]
    return [matrix, *shifts]


def matching_blocks(
    kernel: TransitionKernel, t0: float, t: Tensor, t1: float, dtype: torch.dtype
) -> list[Tensor]:
    """Return one matrix from `(x0, x1, noise)` to `(state, control)` at unit scale.

    Its shift follows it, if there is one.
    """
    if isinstance(kernel, TabulatedKernel):
        return _tabulated_blocks(kernel, t0, t, t1, dtype)

    # The factor is tabulated as it is in the own basis, where it is smooth. That rotates the noise,
    # not the law.
    def exact_at(fractions: Tensor) -> list[Tensor]:
        return _exact(kernel, 0.0, fractions * (t1 - t0), t1 - t0, False)

    wanted = (
        kernel.steady
        and not kernel.is_large
        and t.numel() >= _TABLE_FROM
        and not _derivatives.tracked(t)
        and dtype in tables.TOLERANCE
    )
    kept: dict[tuple, tables.InterpolationTable | None] = kernel.remember("tables", dict)
    if wanted and (t1 - t0, dtype) not in kept and len(kept) < _MOST_TABLES:
        kept[t1 - t0, dtype] = tables.tabulate(exact_at, _merged, dtype, kernel.like)
    table = kept.get((t1 - t0, dtype)) if wanted else None
    if table is None:
        return _merged(_exact(kernel, t0, t, t1, True))
    logit = ((t - t0) / (t1 - t)).log().flatten()
    inside = logit.clamp(tables.LOWEST, tables.HIGHEST)
    return _completed(kernel, t0, t, t1, table(inside), logit != inside)


def _tabulated_blocks(
    kernel: TabulatedKernel, t0: float, t: Tensor, t1: float, dtype: torch.dtype
) -> list[Tensor]:
    """Return `matching_blocks` for a tabulated system.

    An exact transition costs milliseconds here, so a table serves batches of every size.
    """
    key = (t0, t1, dtype)
    wanted = not (_derivatives.tracked(t) or _derivatives.transforming())
    if (
        wanted
        and dtype in tables.TOLERANCE
        and key not in kernel.tables
        and len(kernel.tables) < _MOST_TABLES
    ):
        knots = kernel.time([t0, *(time for time in kernel.breakpoints if t0 < time < t1), t1])
        kernel.tables[key] = tables.tabulate_stretches(
            lambda t: _exact(kernel, t0, t, t1, False), _merged, dtype, knots
        )
    table = kernel.tables.get(key) if wanted else None
    if table is None:
        return _merged(_exact(kernel, t0, t, t1, True))
    return _completed(kernel, t0, t, t1, *table(t.flatten().contiguous()))


def _completed(
    kernel: TransitionKernel, t0: float, t: Tensor, t1: float, parts: list[Tensor], beyond: Tensor
) -> list[Tensor]:
    """Give a table's results the shape of `t`, and exact values at times `beyond` its reach."""
    if beyond.any():
        exact_parts = _merged(_exact(kernel, t0, t.flatten()[beyond], t1, False))
        for part, exact in zip(parts, exact_parts):
            part[beyond] = exact.to(part.dtype)
    return [part.view(*t.shape, *part.shape[1:]) for part in parts]

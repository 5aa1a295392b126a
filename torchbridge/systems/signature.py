"""A short record of a system's values, by which a fit notices that they have changed."""

import hashlib
from collections.abc import Sequence

import torch

from torchbridge import _derivatives
from torchbridge.systems.linear import LinearSystem

# A digest of tensors, or some numbers that function coefficients give.
Signature = str | list[float]

_FRACTIONS = (0.137, 0.521, 0.883)


def signature(system: LinearSystem, times: Sequence[float]) -> Signature:
    """Tensors count in single precision, so a cast changes nothing. Functions are tried among the `times`."""
    tensors = system.flow_inputs()
    with torch.no_grad(), _derivatives.outside_transforms():
        if tensors is not None:
            digest = hashlib.blake2b(digest_size=8)
            for tensor in tensors:
                digest.update(tensor.detach().cpu().float().contiguous().numpy().tobytes())
            return digest.hexdigest()
        flow, found = system.current_flow(), []
        tried = [
            flow.coefficients(flow.time(times[0] + u * (times[-1] - times[0]))) for u in _FRACTIONS
        ]
        for values in [torch.stack(part).flatten() for part in zip(*tried) if part[0] is not None]:
            found += [
                float(values.norm()),
                float(values @ torch.arange(1, len(values) + 1).to(values).sin()),
            ]
        return found


def is_same(then: Signature, now: Signature) -> bool:
    """Functions may round differently on another machine. A function cannot be compared with tensors."""
    if isinstance(then, str) or isinstance(now, str):
        return then == now or type(then) is not type(now)
    pairs = zip(zip(then[::2], then[1::2]), zip(now[::2], now[1::2]))
    return len(then) == len(now) and all(
        max(abs(a - c), abs(b - d)) <= 1e-4 * a for (a, b), (c, d) in pairs
    )

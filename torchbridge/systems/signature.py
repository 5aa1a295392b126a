"""A short record of a system's values, by which a fit notices that they have changed."""

import hashlib
from collections.abc import Sequence

import torch

from torchbridge import _derivatives
from torchbridge.systems.in_basis import in_modes
from torchbridge.systems.linear import LinearSystem

# A digest of tensors, or some numbers that function coefficients give.
Signature = str | list[float]

_FRACTIONS = (0.137, 0.521, 0.883)


def signature(system: LinearSystem, times: Sequence[float]) -> Signature:
    """Return a digest of the system's tensors, or probe its functions among the `times`.

    Tensors count in single precision, so a cast changes nothing.
    """
    tensors = system.flow_inputs()
    with torch.no_grad(), _derivatives.outside_transforms():
        if tensors is not None:
            digest = hashlib.blake2b(digest_size=8)
            for tensor in tensors:
                digest.update(tensor.detach().cpu().float().contiguous().numpy().tobytes())
            return digest.hexdigest()
        kernel = in_modes(system)[0].current_flow()
        probes = [times[0] + u * (times[-1] - times[0]) for u in _FRACTIONS]
        tried = [kernel.coefficients(kernel.time(time)) for time in probes]
        found = []
        for part in zip(*tried):
            if part[0] is None:
                continue
            values = torch.stack(part).flatten()
            direction = torch.arange(1, len(values) + 1).to(values).sin()
            found += [float(values.norm()), float(values @ direction)]
        return found


def is_same(then: Signature, now: Signature) -> bool:
    """Whether two signatures agree, as far as they can be compared.

    Functions may round differently on another machine, so they have a tolerance. A function cannot
    be compared with tensors, and passes.
    """
    if isinstance(then, str) or isinstance(now, str):
        return then == now or type(then) is not type(now)
    if len(then) != len(now):
        return False
    return all(
        max(abs(norm - new_norm), abs(projection - new_projection)) <= 1e-4 * norm
        for norm, projection, new_norm, new_projection in zip(
            then[::2], then[1::2], now[::2], now[1::2]
        )
    )

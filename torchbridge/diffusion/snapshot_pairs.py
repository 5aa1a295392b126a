"""`Snapshots` as the examples of a `DiffusionBridge`."""

import torch
from torch import Tensor

from torchbridge.data.snapshots import Snapshots


def as_pairs(data: Snapshots) -> dict[str, Tensor | None]:
    """`from_noise` gives targets, and two snapshots of one size give pairs. Groups are classes."""
    even = all(torch.allclose(mass, mass[:1]) for mass in data.weights)
    if len(data) != 2 or len(data.points[0]) != len(data.points[1]) or not even:
        raise ValueError(
            "DiffusionBridge takes Snapshots only as pairs: two of one size, without weights."
        )
    return {
        "target": data.points[1],
        "source": None if data.schema.noise else data.points[0],
        "condition": data.tags[1].groups,
    }

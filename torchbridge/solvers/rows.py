"""The rows of the data that a model keeps, to say who goes where."""

from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Generator, Tensor, nn

from torchbridge import _random
from torchbridge.data.contents import Contents
from torchbridge.data.groups import members
from torchbridge.data.schema import Schema
from torchbridge.data.snapshots import Snapshots
from torchbridge.data.tags import Tags, values_of
from torchbridge.solvers.groups import Groups
from torchbridge.solvers.laws.tensors import Tensors
from torchbridge.storage import descriptions


class Places(NamedTuple):
    """Rows by their places in a snapshot, for where names may repeat."""

    values: Tensor


class KeptRows(nn.Module):
    """Every row, whether or not it was fitted. `places` are the numbers by which the laws know them."""

    def __init__(
        self,
        points: Sequence[Tensor],
        masses: Sequence[Tensor],
        names: Sequence[Tensor],
        places: Sequence[Tensor],
        labels: Sequence[Tensor] = (),
        groups: Sequence[Tensor] = (),
    ) -> None:
        super().__init__()
        self.points, self.masses, self.names = Tensors(points), Tensors(masses), Tensors(names)
        self.places, self.labels, self.groups = Tensors(places), Tensors(labels), Tensors(groups)

    @classmethod
    def of(cls, data: Snapshots, device: torch.device) -> "KeptRows":
        def own(tensors: Sequence[Tensor | None]) -> list[Tensor]:
            return [x.detach().to(device, copy=True) for x in tensors if x is not None]

        return cls(
            points=own(data.flattened().points),
            masses=own(data.weights),
            names=own([_packed(tags.names) for tags in data.tags]),
            places=own([tags.places for tags in data.tags]),
            labels=own([tags.labels for tags in data.tags]),
            groups=own([tags.groups for tags in data.tags]),
        )

    def snapshots(self, times: Sequence[float], schema: Schema) -> Snapshots:
        tags = [
            Tags(
                names=_unpacked(self.names[j]),
                places=self.places[j].cpu(),
                groups=self.groups[j].cpu() if self.groups else None,
                labels=self.labels[j].cpu() if self.labels else None,
            )
            for j in range(len(times))
        ]
        knots = torch.tensor(times, dtype=torch.float64)
        return Snapshots.of_contents(Contents(knots, list(self.points), list(self.masses), tags, schema))


def from_rows(
    groups: Groups, data: Snapshots, rows: object, group: object, times: Tensor, n: int, generator: Generator | None
) -> Tensor:
    """`n` paths that start in turn from chosen rows of the snapshot at or before the earliest time."""
    knots = data.times.to(times)
    j = int(torch.bucketize(times.min(), knots[1:], right=True))
    chosen = _chosen(data, j, rows)
    chosen = chosen.repeat(-(-n // len(chosen)))[:n]
    x, tags = data.points[j][chosen].double(), data.tags[j].take(chosen)
    codes = tags.groups
    if codes is not None and data.schema.common is not None:
        codes = _heirs(groups, data, j, codes, group, times, generator)
    return groups.each(
        codes, times, lambda law, mine: law.from_rows(tags.places[mine], x[mine], knots[j], times, generator)
    )


def _heirs(
    groups: Groups, data: Snapshots, j: int, codes: Tensor, group: object, times: Tensor, generator: Generator | None
) -> Tensor:
    """The codes, with common rows given to `group`, or dealt among the groups that they start and that last."""
    common = groups.names.index(data.schema.common)
    mine = codes == common
    if group is not None:
        return torch.where(mine, cast(Tensor, groups.codes(group, codes.shape)), codes)
    lasting = groups.followed(float(times.min()), float(times.max()))
    tags = cast(Tensor, data.tags[j].groups)
    heirs = [code for code in lasting if (tags[members(data, code)[j].cpu()] == common).any()]
    if not heirs or not mine.any():
        return codes
    picks = _random.resample(torch.tensor([groups.shares[j][code] for code in heirs]), int(mine.sum()), generator)
    return codes.masked_scatter(mine, torch.tensor(heirs)[picks])


def _chosen(data: Snapshots, j: int, rows: object) -> Tensor:
    """The places in snapshot `j` of rows given by name, or by a mask."""
    if isinstance(rows, Places):
        return rows.values
    names, given = data.names[j], np.atleast_1d(values_of(rows))
    if given.dtype == bool and given.shape == names.shape:
        found = given.nonzero()[0].tolist()
    else:
        places = dict(zip(names.tolist()[::-1], range(len(names) - 1, -1, -1)))
        for name in [name for name in given.tolist() if name not in places][:1]:
            raise ValueError(f"The snapshot at {data.schema.clock.show(float(data.times[j]))} has no row {name!r}.")
        found = [places[name] for name in given.tolist()]
    if not found:
        raise ValueError("rows chooses no row.")
    return torch.tensor(found)


def _packed(names: np.ndarray) -> Tensor:
    return torch.from_numpy(names) if names.dtype.kind == "i" else descriptions.encode({"names": names})


def _unpacked(tensor: Tensor) -> np.ndarray:
    return np.array(descriptions.decode(tensor)["names"]) if tensor.dtype == torch.uint8 else tensor.cpu().numpy()

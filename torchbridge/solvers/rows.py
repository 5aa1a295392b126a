"""The rows of the data that a model keeps, to say who goes where."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Generator, Tensor, nn

from torchbridge import _random
from torchbridge.data.contents import Contents
from torchbridge.data.groups import members
from torchbridge.data.schema import Schema
from torchbridge.data.snapshots import Snapshots
from torchbridge.data.tags import Tags, as_names, find, values_of
from torchbridge.solvers.groups import Groups
from torchbridge.solvers.laws.tensors import Tensors
from torchbridge.storage import descriptions
from torchbridge.systems.frames import Frame


class Places(NamedTuple):
    """Rows by their places in a snapshot, for where names may repeat."""

    values: Tensor


class KeptRows(nn.Module):
    """Every row of the data, whether or not it was fitted.

    `places` are the numbers by which the laws know the rows.
    """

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
        self.points = Tensors(points)
        self.masses = Tensors(masses)
        self.names = Tensors(names)
        self.places = Tensors(places)
        self.labels = Tensors(labels)
        self.groups = Tensors(groups)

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
        return Snapshots.of_contents(
            Contents(knots, list(self.points), list(self.masses), tags, schema)
        )


def from_rows(
    groups: Groups,
    data: Snapshots,
    frame: Frame,
    rows: object,
    group: object,
    times: Tensor,
    n: int,
    generator: Generator | None,
) -> Tensor:
    """Draw `n` paths of modes that start in turn from chosen rows of a snapshot.

    That snapshot is the one at or before the earliest time.
    """
    knots = data.times.to(times)
    j = int(torch.bucketize(times.min(), knots[1:], right=True))
    chosen = _chosen(data, j, rows)
    chosen = chosen.repeat(-(-n // len(chosen)))[:n]
    x = frame.to_modes(data.points[j][chosen].double(), knots[j])
    tags = data.tags[j].take(chosen)
    codes = tags.groups
    if codes is not None and data.schema.common is not None:
        codes = _heirs(groups, data, j, codes, group, times, generator)
    return groups.each(
        codes,
        times,
        lambda law, mine: law.from_rows(tags.places[mine], x[mine], knots[j], times, generator),
    )


def _heirs(
    groups: Groups,
    data: Snapshots,
    j: int,
    codes: Tensor,
    group: object,
    times: Tensor,
    generator: Generator | None,
) -> Tensor:
    """Return the codes with the common rows reassigned.

    They are given to `group`, or else dealt among the groups that they start and that last.
    """
    common = groups.names.index(data.schema.common)
    mine = codes == common
    if group is not None:
        chosen = groups.codes(group, codes.shape)
        assert chosen is not None
        return torch.where(mine, chosen, codes)
    lasting = groups.followed(float(times.min()), float(times.max()))
    tags = data.tags[j].groups
    assert tags is not None
    heirs = [code for code in lasting if (tags[members(data, code)[j].cpu()] == common).any()]
    if not heirs or not mine.any():
        return codes
    shares = torch.tensor([groups.shares[j][code] for code in heirs])
    picks = _random.resample(shares, int(mine.sum()), generator)
    return codes.masked_scatter(mine, torch.tensor(heirs)[picks])


def _chosen(data: Snapshots, j: int, rows: Any) -> Tensor:
    """Return the places in snapshot `j` of rows that are given by name, or by a mask."""
    if isinstance(rows, Places):
        return rows.values
    given = np.atleast_1d(values_of(rows))
    snapshot = f"snapshot at {data.schema.clock.show(float(data.times[j]))}"
    found: Sequence[int | None]
    holds_flags = given.dtype == object and any(isinstance(x, bool | np.bool_) for x in given.flat)
    if given.dtype == bool or holds_flags:
        index = rows.index if hasattr(rows, "iloc") else None
        found = _marked(data, j, given, index, snapshot)
    else:
        found = find(given.tolist(), data.names[j].tolist())
        if None in found:
            raise ValueError(f"The {snapshot} has no row {given.tolist()[found.index(None)]!r}.")
    if not found:
        raise ValueError("rows chooses no row.")
    return torch.tensor(found)


def _marked(data: Snapshots, j: int, mask: np.ndarray, index: object, snapshot: str) -> list[int]:
    """Return the places that a mask marks.

    It is read by name if its `index` holds the snapshot's names, and else by order.
    """
    names = data.names[j].tolist()
    if mask.shape != (len(names),):
        raise ValueError(
            f"A mask needs one entry for each of the {len(names)} rows of the {snapshot}, but has"
            f" the shape {mask.shape}. Take that snapshot's part of it, or give the rows' names."
        )
    if mask.dtype != bool and not all(isinstance(x, bool | np.bool_) for x in mask):
        raise ValueError("The mask has missing values; fill them with True or False.")
    own = names if index is None else as_names(values_of(index)).tolist()
    marked = mask.astype(bool).nonzero()[0].tolist()
    if own == names:
        return marked
    if set(own) == set(names):
        if len(set(names)) < len(names):
            raise ValueError(
                f"The mask is in another order than the {snapshot}, whose names repeat; reorder it."
            )
        chosen = {own[place] for place in marked}
        return [place for place, name in enumerate(names) if name in chosen]
    # A Series that was given no index counts from 0, which says nothing of its rows.
    counting = hasattr(index, "step") and own == list(range(len(own)))
    if not counting and any(set(own) == set(other.tolist()) for other in data.names):
        raise ValueError(
            "The mask's index names the rows of another snapshot, but paths start from the"
            f" {snapshot}."
        )
    return marked


def _packed(names: np.ndarray) -> Tensor:
    if names.dtype.kind == "i":
        return torch.from_numpy(names)
    return descriptions.encode({"names": names})


def _unpacked(tensor: Tensor) -> np.ndarray:
    if tensor.dtype != torch.uint8:
        return tensor.cpu().numpy()
    return as_names(values_of(descriptions.decode(tensor)["names"]))

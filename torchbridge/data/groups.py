"""Find which rows each group has, and what share of each snapshot.

A group has its own rows. If the data names a *common* group, that group's rows also stand for every
other group at the snapshots before its first own one. Rows without weight belong to none.
"""

from collections.abc import Hashable, Sequence
from typing import Protocol

import torch
from torch import Tensor

from torchbridge.data.schema import Schema
from torchbridge.data.tags import Tags, place_of_name
from torchbridge.readers.number_text import option


class Tagged(Protocol):
    """Both `Snapshots` and their `Contents` have these attributes."""

    @property
    def weights(self) -> Sequence[Tensor]: ...

    @property
    def tags(self) -> Sequence[Tags]: ...

    @property
    def schema(self) -> Schema: ...


def _common_code(schema: Schema) -> int | None:
    return None if schema.common is None else schema.groups.index(schema.common)


def _own_rows(data: Tagged, code: int) -> list[Tensor]:
    return [
        ((tags.groups.to(mass.device) == code) & (mass > 0)).nonzero()[:, 0]
        for tags, mass in zip(data.tags, data.weights)
        if tags.groups is not None
    ]


def _own_shares(data: Tagged) -> Tensor:
    """Return the weight `(K, G)` of each group's own rows. The data must have groups."""
    count = len(data.schema.groups)
    pairs = zip(data.tags, data.weights)
    return torch.stack(
        [tags.groups.bincount(mass.cpu(), count) for tags, mass in pairs if tags.groups is not None]
    )


def _beginnings(own: Tensor) -> Tensor:
    """Return each group's first snapshot.

    It is 0 for a group that has no rows at all, which therefore borrows none.
    """
    return (own > 0).byte().argmax(0)


def members(data: Tagged, code: int) -> list[Tensor]:
    """Return the rows of the group with index `code`, own or borrowed.

    There is one tensor of increasing indices for each snapshot.
    """
    rows = _own_rows(data, code)
    common = _common_code(data.schema)
    if common is None:
        return rows
    first = next((k for k, own in enumerate(rows) if len(own)), 0)
    return _own_rows(data, common)[:first] + rows[first:]


def shares(data: Tagged) -> list[list[float]]:
    """Return each group's share of each snapshot as `[snapshot][code]`, or [] without groups.

    The weight of the common rows is divided among the groups that borrow them, and the common group
    itself if it goes on, in proportion to their shares at the next snapshot that each is in. Where
    it is all handed on, the common group has none.
    """
    if not data.schema.groups:
        return []
    found = _own_shares(data)
    common = _common_code(data.schema)
    if common is None:
        return found.tolist()
    beginnings = _beginnings(found)
    upcoming = torch.zeros_like(found[0])
    for k in reversed(range(len(found))):
        claims = upcoming * (beginnings > k)
        claims[common] = upcoming[common]
        if claims.any():
            inherited = found[k, common] * (claims / claims.sum())
            found[k, common] = 0.0
            found[k] += inherited
        upcoming = found[k].where(found[k] > 0, upcoming)
    return found.tolist()


def with_common(data: Tagged, name: Hashable | None) -> Schema:
    """Return the data's schema with this common group, which has to start another group."""
    if name is None:
        return data.schema
    if not data.schema.groups:
        raise ValueError(
            f"{option('common')} names a group, but there are none."
            " Give --group (groups= in Python) too."
        )
    code = place_of_name(name, data.schema.groups, "group")
    own = _own_shares(data)
    name = data.schema.groups[code]
    beginnings = _beginnings(own)
    if not own[: int(beginnings.max()), code].any():
        raise ValueError(
            f"No other group begins after a snapshot that holds {name!r},"
            " so its rows would start none."
            f" Leave out {option('common')}, or name the group that comes first."
        )
    return data.schema._replace(common=name)

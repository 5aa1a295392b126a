"""Which rows each group has, and what share of each snapshot.

A group has its own rows. If the data names a *common* group, that group's rows also stand for every other group at the
snapshots before its first own one. Rows without weight belong to none.
"""

from collections.abc import Hashable, Sequence
from typing import Protocol

import torch
from torch import Tensor

from torchbridge.data.schema import Schema
from torchbridge.data.tags import Tags, place_of_name
from torchbridge.readers.number_text import option


class Tagged(Protocol):
    """What `Snapshots` and their `Contents` both have."""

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
    """`(K, G)`, for data that has groups."""
    count, pairs = len(data.schema.groups), zip(data.tags, data.weights)
    return torch.stack(
        [tags.groups.bincount(mass.cpu(), count) for tags, mass in pairs if tags.groups is not None]
    )


def _beginnings(own: Tensor) -> Tensor:
    """Each group's first snapshot. It is 0 for a group that has no rows at all, which therefore borrows none."""
    return (own > 0).byte().argmax(0)


def members(data: Tagged, code: int) -> list[Tensor]:
    """For each snapshot, the increasing indices of the rows of the group at the place `code`, own or borrowed."""
    rows, common = _own_rows(data, code), _common_code(data.schema)
    if common is None:
        return rows
    first = next((k for k, own in enumerate(rows) if len(own)), 0)
    return _own_rows(data, common)[:first] + rows[first:]


def shares(data: Tagged) -> list[list[float]]:
    """Each group's share of each snapshot, `[snapshot][code]`; empty without groups.

    The weight of the common rows is divided among the groups that borrow them, and the common group itself if it goes
    on, in proportion to their shares at the next snapshot that each is in. Where it is all handed on, the common group
    has none.
    """
    if not data.schema.groups:
        return []
    found, common = _own_shares(data), _common_code(data.schema)
    if common is None:
        return found.tolist()
    beginnings, upcoming = _beginnings(found), torch.zeros_like(found[0])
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
    """The data's schema with this common group, which has to start another."""
    if name is None:
        return data.schema
    if not data.schema.groups:
        raise ValueError(
            f"{option('common')} names a group, but there are none. Give --group (groups= in Python) too."
        )
    code, own = place_of_name(name, data.schema.groups, "group"), _own_shares(data)
    name, beginnings = data.schema.groups[code], _beginnings(own)
    if not own[: int(beginnings.max()), code].any():
        raise ValueError(
            f"No other group begins after a snapshot that holds {name!r}, so its rows would start none."
            f" Leave out {option('common')}, or name the group that comes first."
        )
    return data.schema._replace(common=name)

"""Groups, which mass never leaves: each has a law of its own, and a share of each snapshot."""

import warnings
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Generator, Tensor

from torchbridge import _checks, _random
from torchbridge.data import tags
from torchbridge.data.schema import Schema
from torchbridge.solvers.laws.law import Law

# Rows of a batch that belong to one group.
Members = Tensor | slice


class Groups(NamedTuple):
    """`shares[k][code]` is a group's share of snapshot `k`. Data without groups has one law, and no names or shares.

    A group's code is its place among the schema's groups.
    """

    schema: Schema
    times: tuple[float, ...]
    laws: Sequence[Law | None]
    shares: Sequence[Sequence[float]]

    @property
    def names(self) -> tuple[Hashable, ...]:
        return self.schema.groups

    def law(self, code: int) -> Law:
        law = self.laws[code]
        if law is None:
            raise ValueError(f"The group {self.names[code]!r} is in fewer than two snapshots, so it has no paths.")
        return law

    def is_followed(self, code: int, first: float, last: float) -> bool:
        law, slack = self.laws[code], 1e-6 * (self.times[-1] - self.times[0])
        return law is not None and law.timeline.times[0] - slack <= first and last <= law.timeline.times[-1] + slack

    def followed(self, first: float, last: float) -> dict[int, float]:
        """The groups that are followed from `first` to `last`, with their shares at `first`, bridged across holes."""
        found = {}
        for code in [code for code in range(len(self.names)) if self.is_followed(code, first, last)]:
            known = [(time, shares[code]) for time, shares in zip(self.times, self.shares) if shares[code]]
            found[code] = float(np.interp(first, *np.transpose(known))) if known else 0.0
        return found

    def codes(self, group: object, batch: Sequence[int]) -> Tensor | None:
        """The code of each state's group, flat; or None for data without groups."""
        if group is None and not self.names:
            return None
        if not self.names:
            raise ValueError("This model has no groups to choose among.")
        if group is None:
            raise ValueError("This model has groups, so say which: pass group=, or use model.for_group(group).")
        codes = tags.places(group, self.names, "group")
        if _checks.batch_shape(group=codes.shape, states=batch) != tuple(batch):
            raise ValueError(f"group must be one group, or one for each state: shape {tuple(batch)}.")
        return codes.expand(batch).flatten()

    def each(self, codes: Tensor | None, times: Tensor, call: Callable[[Law, Members], Tensor]) -> Tensor:
        """`call(law, rows)` for the flat rows of each group, joined in order along the last axis but one."""
        if codes is None:
            return call(self.law(0), slice(None))
        parts = []
        for code in codes.unique().tolist():
            law = self.law(code)
            if not self.is_followed(code, *(float(time.detach()) for time in times.aminmax())):
                first, last = (self.schema.clock.show(law.timeline.times[end]) for end in (0, -1))
                raise ValueError(f"The group {self.names[code]!r} is followed only from {first} to {last}.")
            parts.append(call(law, codes == code))
        return torch.cat(parts, -2)[..., codes.argsort(stable=True).argsort(), :]

    def drawn(self, times: Tensor, n: int, generator: Generator | None) -> Tensor | None:
        """Codes for `n` paths, in their proportions at the earliest time."""
        if not self.names:
            return None
        shares = self.followed(float(times.min()), float(times.max()))
        if not shares:
            raise ValueError("No group is followed through all of those times; ask for fewer at once.")
        for code in {code for time in times.tolist() for code in self.followed(time, time)} - set(shares):
            message = f"The group {self.names[code]!r} is not there at all of those times, so it is left out."
            warnings.warn(message, stacklevel=3)
        return torch.tensor(list(shares))[_random.resample(torch.tensor(list(shares.values())), n, generator)]

    def sample(self, codes: Tensor | None, times: Tensor, n: int, generator: Generator | None) -> Tensor:
        """`n` paths, each of which stays in the group that `codes` gives it."""
        return self.each(codes, times, lambda law, mine: law.sample(times, len(torch.arange(n)[mine]), generator))

"""Groups, which mass never leaves: each has a law of its own, and a share of each snapshot."""

from collections.abc import Callable, Hashable, Sequence
from itertools import pairwise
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
    """The groups of a fit, with their laws and their shares of the snapshots.

    `shares[k][code]` is a group's share of snapshot `k`. Data without groups has one law, and no
    names or shares.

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
        if law is None and self.names[code] == self.schema.common:
            raise ValueError(
                f"The group {self.names[code]!r} only starts the others; ask for one of those."
            )
        if law is None:
            raise self.no_paths(code)
        return law

    def no_paths(self, code: int) -> ValueError:
        return ValueError(
            f"The group {self.names[code]!r} is in fewer than two snapshots, so it has no paths."
        )

    def is_followed(self, code: int, first: float, last: float) -> bool:
        law = self.laws[code]
        slack = 1e-6 * (self.times[-1] - self.times[0])
        return (
            law is not None
            and law.timeline.times[0] - slack <= first
            and last <= law.timeline.times[-1] + slack
        )

    def followed(self, first: float, last: float) -> dict[int, float]:
        """Return the groups followed from `first` to `last`, with their shares at `first`.

        A share is interpolated across the snapshots that the group is missing from.
        """
        found = {}
        for code in range(len(self.names)):
            if not self.is_followed(code, first, last):
                continue
            known = [
                (time, shares[code])
                for time, shares in zip(self.times, self.shares)
                if shares[code]
            ]
            found[code] = float(np.interp(first, *np.transpose(known))) if known else 0.0
        return found

    def codes(self, group: object, batch: Sequence[int]) -> Tensor | None:
        """Return the code of each state's group, flattened, or None for data without groups."""
        if group is None and not self.names:
            return None
        if not self.names:
            raise ValueError("This model has no groups to choose among.")
        if group is None:
            raise ValueError(
                "This model has groups, so say which: pass group=, or use model.for_group(group)."
            )
        codes = tags.places(group, self.names, "group")
        if _checks.batch_shape(group=codes.shape, states=batch) != tuple(batch):
            raise ValueError(
                f"group must be one group, or one for each state: shape {tuple(batch)}."
            )
        return codes.expand(batch).flatten()

    def each(
        self, codes: Tensor | None, times: Tensor, call: Callable[[Law, Members], Tensor]
    ) -> Tensor:
        """Run `call(law, rows)` on the flat rows of each group, and join the results.

        They are joined in the rows' order, along the last axis but one.
        """
        if codes is None:
            return call(self.law(0), slice(None))
        parts = []
        for code in codes.unique().tolist():
            law = self.law(code)
            if not self.is_followed(code, *(float(time.detach()) for time in times.aminmax())):
                if len(law.timeline.times) < 2:
                    raise self.no_paths(code)
                first, last = (self.schema.clock.show(law.timeline.times[end]) for end in (0, -1))
                raise ValueError(
                    f"The group {self.names[code]!r} is followed only from {first} to {last}."
                )
            parts.append(call(law, codes == code))
        return torch.cat(parts, -2)[..., codes.argsort(stable=True).argsort(), :]

    def shares_at(self, time: float) -> Tensor:
        """Return each group's share `(G,)` of the population at this time.

        At a snapshot that is the snapshot's own, and it is linear from one snapshot to the next.
        """
        bridged = self.followed(time, time)
        found = torch.zeros(len(self.names), dtype=torch.float64)
        if not bridged:
            raise ValueError(
                f"No group is followed at {self.schema.clock.show(time)}. If the rows of one group"
                " are the start of the others, name it with common= (--common)."
            )
        for code in bridged:
            found[code] = np.interp(time, self.times, [shares[code] for shares in self.shares])
        if not found.any():
            found[list(bridged)] = found.new_tensor(list(bridged.values()))
        return found / found.sum()

    def drawn(self, times: Tensor, n: int, generator: Generator | None) -> Tensor | None:
        """Draw the group codes `(len(times), n)` of `n` paths.

        When the shares change, as few paths as possible change their group.
        """
        if not self.names:
            return None
        distinct, places = times.detach().cpu().unique(return_inverse=True)
        shares = [self.shares_at(time) for time in distinct.tolist()]
        present = torch.tensor(list(self.followed(float(distinct[0]), float(distinct[0]))))
        codes = [present[_random.resample(shares[0][present], n, generator)]]
        comb = None
        for before, now in pairwise(shares):
            if torch.allclose(before, now, rtol=1e-9, atol=0):
                codes.append(codes[-1])
                continue
            if comb is None:
                comb = _random.uniform((), now.device, generator)
            edges = (now.cumsum(0) * n + comb).floor().clamp_max(n).long()
            edges[int(now.nonzero().max()) :] = n
            codes.append(_reassigned(codes[-1], edges.diff(prepend=0 * edges[:1])))
        return torch.stack(codes)[places]

    def sample(
        self, codes: Tensor | None, times: Tensor, n: int, generator: Generator | None
    ) -> Tensor:
        """Draw `n` paths in the groups given by `codes`, which is `(n,)` or `(len(times), n)`."""
        if codes is None or codes.ndim == 1:
            return self.each(
                codes,
                times,
                lambda law, mine: law.sample(times, len(torch.arange(n)[mine]), generator),
            )
        paths = None
        for code in codes.unique().tolist():
            mine = codes == code
            when = mine.any(1)
            which = mine.any(0)
            own = self.law(code).sample(times[when], int(which.sum()), generator)
            if paths is None:
                paths = own.new_empty(len(times), n, own.shape[-1])
            paths[mine] = own[mine[when][:, which]]
        assert paths is not None
        return paths


def _reassigned(codes: Tensor, counts: Tensor) -> Tensor:
    """Reassign paths so that the codes have these `counts`.

    Paths are in random order, so each group's last ones are those that leave it.
    """
    had = codes.bincount(minlength=len(counts))
    order = codes.argsort(stable=True)
    rank = order.argsort() - (had.cumsum(0) - had)[codes]
    arrivals = torch.arange(len(counts)).repeat_interleave((counts - had).clamp_min(0))
    return codes.masked_scatter(rank >= counts[codes], arrivals)

"""Groups, which mass never leaves: a model hands each group's rows to a member that knows no other."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Generator, Tensor, nn

from torchbridge import _checks, _random
from torchbridge._progress import track
from torchbridge.data import tags
from torchbridge.data.contents import Provenance
from torchbridge.data.snapshots import Snapshots
from torchbridge.solvers.fitted import Fitted


class Grouped(Fitted):
    """By default the members are models of the same kind, each fitted to its group's own snapshots."""

    members: Any

    def _blank(self) -> Any:
        """An unfitted model with the same system and settings."""
        return type(self)(self.system, **self._settings)  # type: ignore[call-arg]

    def _adopt(self, data: Snapshots) -> Snapshots:
        data = super()._adopt(data)
        self._modules.pop("members", None)
        show, notes = self._schema.clock.show, []
        for code, name in enumerate(self._schema.groups):
            if missing := [show(time) for time, shares in zip(self.times, self._shares) if not shares[code]]:
                first, last = self._span(code)
                fate = f"It is followed from {show(first)} to {show(last)}" if first < last else "It is left out"
                notes.append(f"The group {name!r} is missing at {', '.join(missing)}. {fate}.")
        if notes:
            self.report["notes"] = [*self.report.get("notes", []), *notes]
        if self._schema.groups and all(first == last for first, last in map(self._span, range(len(self._shares[0])))):
            raise ValueError("No group is in two snapshots, so there is nothing to couple.")
        return data

    def _fit_members(self, data: Snapshots, generator: Generator | None, progress: bool) -> Self:
        """For adopted data that has groups."""
        self.members, data = nn.ModuleList(), data.changed(provenance=Provenance({}, {}, part=True))
        for code in track(range(len(self._schema.groups)), "Coupling groups", progress):
            part = data.of_group(code)
            self.members.append(self._blank() if part is None else self._blank().fit(part, generator=generator))
        self.report["groups"] = {str(name): member.report for name, member in zip(self._schema.groups, self.members)}
        self.report["converged"] = all(member.report.get("converged", True) for member in self.members)
        return self

    def _make_room(self, decisions: dict[str, Any], state: dict[str, Tensor], was_fitted: bool) -> None:
        super()._make_room(decisions, state, was_fitted)
        self._modules.pop("members", None)
        if any(name.startswith("members.") for name in state):
            self.members = nn.ModuleList(self._blank() for _ in self._schema.groups)

    def _member(self, code: int) -> Self:
        """The model of the group at this place among the groups."""
        if not self.members[code].times:
            raise ValueError(f"The group {self._groups[code]!r} is in fewer than two snapshots, so it has no paths.")
        return self.members[code]

    def _span(self, code: int) -> tuple[float, float]:
        """The first and the last time at which a group is there."""
        present = [time for time, shares in zip(self.times, self._shares) if shares[code]] or [self.times[0]]
        return present[0], present[-1]

    def group_shares(self, first: float, last: float) -> dict[Any, float]:
        """The groups that are followed from `first` to `last`, with their shares of the population at `first`."""
        found, slack = {}, 1e-6 * (self.times[-1] - self.times[0])
        for code, name in enumerate(self._groups):
            begin, end = self._span(code)
            if begin < end and begin - slack <= first and last <= end + slack:
                known = [(time, shares[code]) for time, shares in zip(self.times, self._shares) if shares[code]]
                found[name] = float(np.interp(first, *np.transpose(known)))
        return found

    @property
    def _groups(self) -> tuple[Any, ...]:
        """The groups among which a call has to choose."""
        return self.data_schema.groups

    def for_group(self, group: Any) -> Self:
        """The model of one group alone, for torchsde and for whatever else takes no `group`."""
        return self._member(int(self._codes(group, ())))

    def _codes(self, group: Any, batch: Sequence[int]) -> Tensor:
        """The place of each state's group, flat."""
        if not self._groups:
            raise ValueError("This model has no groups to choose among.")
        if group is None:
            raise ValueError("This model has groups, so say which: pass group=, or use model.for_group(group).")
        codes = tags.places(group, self._groups, "group")
        if _checks.batch_shape(group=codes.shape, states=batch) != tuple(batch):
            raise ValueError(f"group must be one group, or one for each state: shape {tuple(batch)}.")
        return codes.expand(batch).flatten()

    def _by_group(self, group: Any, batch: Sequence[int], times: Tensor, call: Callable[[Any, Any], Tensor]) -> Tensor:
        """`call(model, rows)` for the flat rows of each group, joined in order along the last axis but one."""
        if group is None and not self._groups:
            return call(self, slice(None))
        codes = self._codes(group, batch)
        parts = []
        for code in codes.unique().tolist():
            member, (first, last) = self._member(code), self._span(code)
            slack, show = 1e-6 * (last - first), self._schema.clock.show
            if times.min() < first - slack or times.max() > last + slack:
                raise ValueError(
                    f"The group {self._groups[code]!r} is followed only from {show(first)} to {show(last)}."
                )
            parts.append(call(member, codes == code))
        return torch.cat(parts, -2)[..., codes.argsort(stable=True).argsort(), :]

    def _some_groups(self, times: Tensor, n: int, generator: Generator | None) -> list[Any]:
        """Groups for `n` paths, in their proportions at the earliest time."""
        shares = self.group_shares(float(times.min()), float(times.max()))
        if not shares:
            raise ValueError("No group is followed through all of those times; ask for fewer at once.")
        for name in {name for time in times.tolist() for name in self.group_shares(time, time)} - set(shares):
            warnings.warn(f"The group {name!r} is not there at all of those times, so it is left out.", stacklevel=3)
        names = list(shares)
        return [names[i] for i in _random.resample(torch.tensor(list(shares.values())), n, generator).tolist()]

"""Who goes where: the rows that a model keeps, and their plans, fates and growth."""

import warnings
from collections.abc import Iterator
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbridge import _limits, _random
from torchbridge.data.contents import Contents, Provenance
from torchbridge.data.snapshots import Snapshots
from torchbridge.data.tags import Tags, values_of
from torchbridge.solvers import lifting
from torchbridge.solvers.grouped import Grouped
from torchbridge.solvers.laws import kinship
from torchbridge.storage import descriptions


class Places(NamedTuple):
    """Rows by their places in a snapshot, for where names may repeat."""

    values: Tensor


class Traced(Grouped):
    """The answers are those of the Sinkhorn plans under the model's system, for which it needs every row.

    A solver that has no other use for the rows keeps them only if they have labels.
    """

    _keeps_rows = False

    def _adopt(self, data: Snapshots) -> Snapshots:
        before = getattr(data, "provenance", None)
        whole = None if before is None else before.whole
        if isinstance(data, Snapshots) and whole is None and not (before and before.part):
            data = whole = data.numbered()
        adopted = super()._adopt(data)
        kept = whole is not None and not data.schema.noise and (self._keeps_rows or data.schema.labels)
        whole = whole.flattened() if whole is not None and kept else None
        device = adopted.points[0].device
        self._keep("row", [x.to(device) for x in whole.points] if whole else [])
        self._keep("rowmass", [mass.to(device) for mass in whole.weights] if whole else [])
        self._keep("rowname", [_packed(tags.names).to(device) for tags in whole.tags] if whole else [])
        for name in ("labels", "groups"):
            values = [getattr(tags, name) for tags in whole.tags] if whole else []
            self._keep(f"row{name}", [x.to(device) for x in values if x is not None])
        return adopted

    @property
    def has_growth(self) -> bool:
        return bool(self._settings.get("growth"))

    def kept_rows(self) -> Snapshots:
        """Every row of the data, with its name, label and group."""
        self._knots()
        if "row_0" not in self._buffers:
            raise ValueError(
                "This model keeps no rows. SinkhornBridge does when it is fitted to snapshots, and the other solvers do"
                " if the snapshots have labels."
            )
        if "rows" not in self._derived:
            places, tags = range(len(self.times)), []
            for j in places:
                codes = (self._buffers.get(f"row{name}_{j}") for name in ("groups", "labels"))
                names = _unpacked(self.get_buffer(f"rowname_{j}"))
                tags.append(Tags(names, torch.arange(len(names)), *(None if x is None else x.cpu() for x in codes)))  # type: ignore[arg-type]
            points, weights = ([self.get_buffer(f"{name}_{j}") for j in places] for name in ("row", "rowmass"))
            contents = Contents(self._knots().cpu(), points, [mass.double() for mass in weights], tags, self._schema)
            self._derived["rows"] = Snapshots.of_contents(contents)
        return self._derived["rows"]

    def _chosen_rows(self, j: int, rows: Any) -> Tensor:
        """The places in snapshot `j` of rows given by name, or by a mask."""
        if isinstance(rows, Places):
            return rows.values
        names, given = self.kept_rows().names[j], np.atleast_1d(values_of(rows))
        if given.dtype == bool and given.shape == names.shape:
            found = given.nonzero()[0].tolist()
        else:
            places = dict(zip(names.tolist()[::-1], range(len(names) - 1, -1, -1)))
            for name in [name for name in given.tolist() if name not in places][:1]:
                raise ValueError(f"The snapshot at {self._schema.clock.show(self.times[j])} has no row {name!r}.")
            found = [places[name] for name in given.tolist()]
        if not found:
            raise ValueError("rows chooses no row.")
        return torch.tensor(found)

    def _tracer(self) -> Any:
        """A `SinkhornBridge` fitted to the rows, or to a subsample of them."""
        if "tracer" not in self._derived:
            whole, generator = self.kept_rows(), _random.seeded(0)
            few = whole.subsample(lifting.coupling_budget(whole), generator=generator)
            few = few.changed(provenance=Provenance({}, {}, part=True))
            sinkhorn = import_module("torchbridge").SinkhornBridge(self.system)
            self._derived["tracer"] = sinkhorn.fit(few, generator=generator)
        return self._derived["tracer"]

    def _couplings(self, *places: int) -> Iterator[tuple[kinship.Coupling, list[int], list[Tensor]]]:
        """For each group at all these snapshots: its coupling, their places in that, and its rows in each."""
        whole, tracer = self.kept_rows(), self._tracer()
        for code, name in enumerate(self._groups or [None]):
            rows = [torch.arange(len(whole.points[k])) for k in places]
            if self._groups:
                rows = [index[whole.tags[k].groups == code] for index, k in zip(rows, places)]
            member = tracer.members[code] if self._groups else tracer
            if all(self.times[k] in member.times for k in places):
                yield member.row_coupling(), [member.times.index(self.times[k]) for k in places], rows
            elif len(rows[0]):
                warnings.warn(
                    f"The group {name!r} is not coupled at those times; its rows get no answer.", stacklevel=3
                )

    @torch.no_grad()
    def plan(self, s: Any, t: Any) -> Tensor:
        """The coupling `(N_s, N_t)` of the rows of the snapshots at the times `s` and `t`, in float64. It sums to 1.

        Its marginals are the snapshots' weights. With growth, the earlier one's is each row's share of the descendants.
        With groups, each has its share of the earlier snapshot, or with growth of the later one.
        """
        whole = self.kept_rows()
        first, last = sorted(places := [whole.place_of(s), whole.place_of(t)])
        if first == last:
            raise ValueError("A plan joins two different snapshots.")
        size = len(whole.points[first]), len(whole.points[last])
        _limits.check_values(4 * size[0] * size[1], "The plan's working memory", "Use fates, which takes any size.")
        plan = whole.weights[0].new_zeros(size)
        for coupling, (i, k), rows in self._couplings(first, last):
            sides = [
                kinship.Side(whole.points[j][mine].double(), whole.weights[j][mine], mine)
                for j, mine in zip((first, last), rows)
            ]
            share = sides[coupling.grows].mass.sum()
            plan[rows[0][:, None], rows[1]] = share * kinship.plan(coupling, i, k, *sides)
        plan = plan.div_(plan.sum().clamp_min(1e-300))
        return plan if places[0] == first else plan.mT

    @torch.no_grad()
    def fates(self, s: Any, t: Any) -> Any:
        """A DataFrame with a row for each row at the time `s`, under its name, and a column for each label at `t`.

        An entry is the share of that row's descendants that have the label, or of its ancestors if `t` is earlier. The
        time taken is linear in the rows. A row whose group is missing at `t` gets NaN, with a warning.
        """
        import pandas as pd

        if not self.data_schema.labels:
            raise ValueError("Fates need labels: give Snapshots labels=, or the command --label.")
        whole = self.kept_rows()
        here, there = whole.place_of(s), whole.place_of(t)
        labels: Any = whole.tags[there].labels
        present, codes = labels.unique(return_inverse=True)
        _limits.check_values(len(present) * len(whole.points[here]), "The fates", "Use fewer labels.")
        identity = torch.eye(len(present)).to(whole.weights[0])
        found = (
            identity[codes] if here == there else identity.new_full((len(whole.points[here]), len(present)), torch.nan)
        )
        for coupling, (i, k), (rows, _) in self._couplings(here, there) if here != there else ():
            side = kinship.Side(whole.points[here][rows].double(), whole.weights[here][rows], rows)
            found[rows] = coupling.carry(i, k, identity[codes[coupling.places[k].cpu()]], side)
        columns = [self._schema.labels[code] for code in present.tolist()]
        return pd.DataFrame(found.cpu().numpy(), whole.names[here], columns)

    @torch.no_grad()
    def growth(self, t: Any) -> Tensor:
        """The logarithm of growth per unit of time `(N,)`, of each row of the snapshot at `t`, until the next snapshot.

        Rows of the last snapshot get their ancestors' rate. Without `sizes`, rates are relative: the population, or
        each group, as a whole keeps its size.
        """
        if not self.has_growth:
            raise ValueError(
                "This model was fitted without growth; use SinkhornBridge or interpolate with growth=True."
            )
        whole = self.kept_rows()
        here = whole.place_of(t)
        found = torch.full_like(whole.weights[here], torch.nan)
        for coupling, (i,), (rows,) in self._couplings(here):
            side = kinship.Side(whole.points[here][rows].double(), whole.weights[here][rows], rows)
            found[rows] = coupling.rates(i, side)
        return found


def _packed(names: np.ndarray) -> Tensor:
    return torch.from_numpy(names) if names.dtype.kind == "i" else descriptions.encode({"names": names})


def _unpacked(tensor: Tensor) -> np.ndarray:
    return np.array(descriptions.decode(tensor)["names"]) if tensor.dtype == torch.uint8 else tensor.cpu().numpy()

"""What a model keeps of its fit, and how that goes into a `state_dict` or a file and comes back."""

from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchbridge import _devices
from torchbridge._files import PathLike
from torchbridge._layout import FLAT, Layout
from torchbridge.data.schema import Schema
from torchbridge.data.snapshots import Snapshots, check_snapshots
from torchbridge.storage import archive, descriptions
from torchbridge.storage.classes import describe_system
from torchbridge.systems.flow import Flow
from torchbridge.systems.linear import LinearSystem, check_system
from torchbridge.systems.sde import LinearSDE

_DTYPES = {name: getattr(torch, name) for name in ("float16", "bfloat16", "float32", "float64")}


class Transient(dict[Any, Any]):
    """Results that follow from the fit, and that a copy or a pickle works out again."""

    def __reduce__(self) -> tuple[type, tuple]:
        return Transient, ()


class Fitted(LinearSDE):
    """Its `state_dict` is the whole fit, and loads into a model that has never seen the data."""

    _method: ClassVar[str] = ""
    # Settings that a `state_dict` has to share with the model that takes it.
    _structural: ClassVar[tuple[str, ...]] = ()

    def _setup(self, system: LinearSystem, **settings: Any) -> None:
        self.system = check_system(system)
        self._set_sde_type(system.sde_type)
        self._settings = settings
        self._forget()

    def _forget(self) -> None:
        self.times: tuple[float, ...] = ()
        self.report: dict[str, Any] = {}
        self._constants: dict[int, float] = {}
        self._counts: list[int] = []
        # For each snapshot, the share of its mass in each group.
        self._shares: list[list[float]] = []
        self._derived: dict[Any, Any] = Transient()

    def _adopt(self, data: Snapshots) -> Snapshots:
        """Check the data against the system and take on its description. Returns it flat, without weightless points."""
        own, shape = self.system.state_layout(), check_snapshots(data).schema.shape
        if data.dim > self.system.state_dim:
            raise ValueError(
                f"The snapshots have {data.dim} features, but the system has only {self.system.state_dim} states."
                f" Build it with dim={shape or data.dim}."
            )
        if shape and not own.is_flat and shape != own.shape_of(data.dim):
            raise ValueError(f"The points have the shape {shape}, but the system was built for {own.shape}.")
        self._describe(data.times.tolist(), data.schema, data.points[0].dtype)
        if (device := self._flow().like.device).type != "cpu":
            data = data.changed(
                points=[x.to(device) for x in data.points], weights=[w.to(device) for w in data.weights]
            )
        if data.provenance is not None:
            self._constants, self.report = dict(data.provenance.constants), dict(data.provenance.report)
            self._counts = list(data.provenance.counts)
        for tags, mass in zip(data.tags, data.weights):
            if tags.groups is not None:
                self._shares.append(tags.groups.bincount(mass.cpu(), len(data.schema.groups)).tolist())
        return data.flattened().subsample(max(map(len, data.points)))

    def _describe(self, times: Sequence[float], schema: Schema, dtype: torch.dtype) -> None:
        with torch.no_grad():
            self._flow().check_controllable(times[0], times[-1])
        self._forget()
        self.times, self._schema, self._data_dtype = tuple(times), schema, dtype
        self._dim = len(schema.columns)

    def _apply(self, fn: Any, recurse: bool = True) -> Any:
        """What the fit worked out keeps its precision, beside the system. A dtype is for networks and results."""
        self._derived.clear()
        here = self.system.get_buffer("_place").device
        device, dtype = _devices.target_of(fn, here)
        exact = device if _devices.has_float64(device) else torch.device("cpu")
        spared = {id(x) for x in self._exact_tensors()}
        moved = device != here or dtype is not None
        if self.times and dtype is not None:
            self._data_dtype = dtype
        return super()._apply(lambda x: x.to(exact) if moved and id(x) in spared else fn(x), recurse)

    def _exact_tensors(self) -> list[Tensor]:
        return [*self.buffers(), *self.parameters()]

    def _keep(self, name: str, tensors: Sequence[Tensor]) -> None:
        """Hold one fitted tensor for each snapshot or interval, as buffers."""
        for stale in [key for key in self._buffers if key.rpartition("_")[0] == name]:
            del self._buffers[stale]
        for j, tensor in enumerate(tensors):
            self.register_buffer(f"{name}_{j}", tensor.contiguous())

    def _kept(self, name: str, j: int) -> Tensor:
        return self.get_buffer(f"{name}_{j}").double()

    def _flow(self) -> Flow:
        return self.system.current_flow()

    def _knots(self) -> Tensor:
        if not self.times:
            raise ValueError(f"This {type(self).__name__} has not been fitted; call fit(data) first.")
        return self._flow().time(list(self.times))

    @property
    def data_schema(self) -> Schema:
        """The names and the spelling of times of the data that was fitted."""
        self._knots()
        return self._schema

    def state_layout(self) -> Layout:
        """The system's, or else that of the data."""
        own = self.system.state_layout()
        if not own.is_flat or not self.times:
            return own
        return Layout(self._schema.shape, self.system.state_dim // self._dim) if self._schema.shape else FLAT

    def _decisions(self) -> dict[str, Any]:
        """What the solver decided while fitting, as plain data."""
        return {}

    def _description(self) -> dict[str, Any]:
        """All but the system and the tensors."""
        built = {"method": self._method, "settings": self._settings, "sde_type": self.sde_type}
        if not self.times:
            return built | {"times": []}
        return built | {
            "times": self.times,
            "schema": self._schema.record(),
            "dtype": str(self._data_dtype).removeprefix("torch."),
            "constants": self._constants,
            "counts": self._counts,
            "shares": self._shares,
            "fit": self._decisions(),
            "report": self.report,
        }

    def get_extra_state(self) -> Tensor:
        # The last loss differs among the ranks of one model.
        report = {name: value for name, value in self.report.items() if name != "loss"}
        return descriptions.encode(self._description() | {"report": report})

    def set_extra_state(self, state: Tensor) -> None:
        """It was taken on before the tensors, whose shapes depend on it."""

    def _check_fits(self, description: dict[str, Any]) -> None:
        if description["method"] != self._method:
            raise ValueError(f"The saved model was fitted by {description['method']}, and this one is {self._method}.")
        self._check_settings(description, self._structural)

    def _check_settings(self, description: dict[str, Any], names: Sequence[str]) -> None:
        for name in names:
            ours, theirs = self._settings[name], description["settings"].get(name, self._settings[name])
            if descriptions.plain(ours) != theirs:
                raise ValueError(f"The saved model has {name}={theirs!r}, but this one has {name}={ours!r}.")

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any, **named: Any) -> None:
        """Take on the description, and make room for the tensors that torch then copies in."""
        if prefix + descriptions.KEY not in state_dict:
            state_dict[prefix + descriptions.KEY] = descriptions.encode(self._description_of_first_format())
        state = {key.removeprefix(prefix): value for key, value in state_dict.items() if key.startswith(prefix)}
        description = descriptions.decode(state.pop(descriptions.KEY))
        self._check_fits(description)
        self._set_sde_type(description["sde_type"])
        if description["times"]:
            was_fitted = bool(self.times)
            self._describe(
                description["times"], Schema.from_record(description["schema"]), _DTYPES[description["dtype"]]
            )
            self._constants = {int(index): value for index, value in description["constants"].items()}
            self._counts, self._shares, self.report = (
                description["counts"],
                description["shares"],
                description["report"],
            )
            self._make_room(description["fit"], state, was_fitted)
        else:
            self._forget()
            self._clear()
        super()._load_from_state_dict(state_dict, prefix, *rest, **named)

    def _description_of_first_format(self) -> dict[str, Any]:
        """What to assume of tensors that come without a description: that they are of a fit like this one."""
        return self._description()

    def _make_room(self, decisions: dict[str, Any], state: dict[str, Tensor], was_fitted: bool) -> None:
        """Give the model the buffers and modules that `state` fills."""
        own = {name: tensor for name, tensor in state.items() if "." not in name and name not in self._parameters}
        # Partial tensors, as from strict=False, leave the others as they are.
        if own:
            self._drop_kept()
        for name, tensor in own.items():
            if name in self._buffers or name.rpartition("_")[2].isdigit():
                self.register_buffer(name, torch.empty_like(tensor, device=self._flow().like.device))

    def _clear(self) -> None:
        """Drop all the tensors of a fit."""
        self._drop_kept()

    def _drop_kept(self) -> None:
        for name in [name for name in self._buffers if name.rpartition("_")[2].isdigit()]:
            del self._buffers[name]

    def _record(self) -> dict[str, Any]:
        self._knots()
        return descriptions.plain(self._description()) | {"system": describe_system(self.system)}

    def save(self, path: PathLike) -> None:
        """Write the fitted model, atomically, for `tb.load`. An existing file is replaced."""
        archive.write(path, self._record(), self.state_dict())

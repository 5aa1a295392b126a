"""A linear system conditioned on any number of observations."""

from numbers import Number
from typing import Any

import torch
from torch import Tensor

from torchbridge import _checks
from torchbridge._checks import Times
from torchbridge.bridges import observations
from torchbridge.bridges.conditioned import Conditioned
from torchbridge.bridges.observations import Observation
from torchbridge.systems.linear import LinearSystem, check_system
from torchbridge.systems.slots import store
from torchbridge.systems.transition_kernel import TransitionKernel


class WaypointBridge(Conditioned):
    r"""A system given $y_j = C_j x(t_j) + \text{noise}_j$ at several times.

    It is a module and a torchsde SDE. The prior on the first state is flat. To start from a known
    state, observe it wholly and exactly.

    Args:
        system: The reference process.
        times: Two or more increasing times.
        values: `(len(times), *batch, p)`, or a list with one `(*batch, p_j)` for each time.
        observe: The matrix $C$, `(p, n)` or one copy's block; None for the whole state; or a list
            with one of those for each time.
        noise: A standard deviation, a tensor with one for each of the `p` values, or a covariance
            matrix; None for exact; or a list with one of those for each time.
        sde_type: `"ito"` or `"stratonovich"`; by default the system's.

    Examples:
        The mean through exact positions is the natural cubic spline.

        >>> import torchbridge as tb
        >>> times, positions = [0, 1, 2], [[0], [1], [0]]
        >>> spline = tb.WaypointBridge(tb.Langevin(1), times, positions, observe=[[1, 0]])
        >>> spline.mean(0.5)
        tensor([0.6875, 1.1250], dtype=torch.float64)
    """

    def __init__(
        self,
        system: LinearSystem,
        times: Times,
        values: Any,
        observe: Any = None,
        noise: Any = None,
        *,
        sde_type: str | None = None,
    ) -> None:
        size = check_system(system).state_dim // system.copies
        copies = system.copies
        knots = _checks.fixed_times(times, "times")
        if len(knots) < 2:
            raise ValueError("times must hold at least two waypoints.")
        given = {
            "values": _entries(values, "values", len(knots), isinstance(values, list | tuple)),
            "observe": _entries(observe, "observe", len(knots), _is_list_of_settings(observe)),
            "noise": _entries(noise, "noise", len(knots), _is_list_of_settings(noise)),
        }
        stacked = given["values"].get("values")
        if stacked is not None and (stacked.ndim < 2 or len(stacked) != len(knots)):
            raise ValueError(
                f"values must have shape ({len(knots)}, *batch, p), but its shape is"
                f" {tuple(stacked.shape)}."
            )
        apart = True
        batches = {}
        layout = system.state_layout()
        for j, (y, C, spread) in enumerate(_rows(given, len(knots))):
            length = observations.observed_size(C, size, copies)
            observations.check_weight(spread, "noise", length, copies)
            flat_values, _ = layout.take(y, f"values[{j}]", length)
            batches[flat_values.shape[:-1]] = f"values[{j}]"
            apart = apart and observations.keeps_copies_apart(C, spread, size, copies)
        _checks.batch_shape(**{name: shape for shape, name in batches.items()})

        observed = [y for y, _, _ in _rows(given, len(knots))]
        super().__init__(system, knots, apart, sde_type, layout.like(*observed))
        self._names = {kind: tuple(entries) for kind, entries in given.items()}
        for entries in given.values():
            for name, value in entries.items():
                store(self, name, value)
        with torch.no_grad():
            self._kernel().check_controllable(self.t0, self.t1)
            self._smoother().transitions  # noqa: B018 (finds an undetermined first state now)

    def _given(self) -> dict[str, dict[str, Any]]:
        return {
            kind: {name: getattr(self, name) for name in names}
            for kind, names in self._names.items()
        }

    def _inputs(self) -> list[Tensor]:
        return [
            value
            for entries in self._given().values()
            for value in entries.values()
            if value is not None
        ]

    def _observations(self, kernel: TransitionKernel) -> list[Observation]:
        rows = _rows(self._given(), len(self._knots))
        return [
            observations.observation(
                self._layout.flat(y), C, noise, None, kernel.size, kernel.copies
            )
            for y, C, noise in rows
        ]

    def log_evidence(self) -> Tensor:
        """Return the values' log-density `(*batch,)`, with a flat prior on the first state.

        The first state is integrated out. If it is known, the result is the log-density of the
        later values given it.
        """
        return self._smoother().log_evidence.to(self._dtype())


def _is_list_of_settings(value: Any) -> bool:
    """Whether this is a list with an entry for each time, not one matrix as nested lists."""
    if not isinstance(value, list | tuple):
        return False
    return not all(
        isinstance(row, list | tuple) and all(isinstance(x, Number) for x in row) for row in value
    )


def _entries(value: Any, name: str, count: int, listed: bool) -> dict[str, Any]:
    """Check an argument, and name its entries: one for each time if it is `listed`."""
    if listed and len(value) != count:
        raise ValueError(
            f"{name} is a list of {len(value)}, but a list needs one entry for each of the {count}"
            " times. Pass a tensor to share it among them."
        )
    entries = {name: value}
    if listed:
        entries = {f"{name}_{j}": entry for j, entry in enumerate(value)}
    return {
        key: None if entry is None else _checks.finite(entry, name)
        for key, entry in entries.items()
    }


def _rows(
    given: dict[str, dict[str, Any]], count: int
) -> list[tuple[Tensor, Tensor | None, Tensor | None]]:
    """Return the values, the matrix and the noise of each waypoint."""

    def each(kind: str) -> Any:
        if kind not in given[kind]:
            return given[kind].values()
        shared = given[kind][kind]
        return shared if kind == "values" else [shared] * count

    return list(zip(each("values"), each("observe"), each("noise")))

"""A linear system conditioned on any number of observations."""

import math
import warnings
from collections.abc import Sequence
from numbers import Number
from typing import Any

import torch
from torch import Tensor, nn

from torchbridge import _checks, _derivatives
from torchbridge._checks import Times
from torchbridge.bridges import modes, observations
from torchbridge.bridges.conditioned import Conditioned
from torchbridge.bridges.observations import Observation
from torchbridge.systems.linear import LinearSystem, check_system
from torchbridge.systems.slots import store
from torchbridge.systems.transition_kernel import TransitionKernel


class WaypointBridge(Conditioned):
    r"""A system given $y_j = C_j x(t_j) + \text{noise}_j$ at several times.

    It is a module and a torchsde SDE. The prior on the first state is flat. To start from a known
    state, observe it wholly and exactly. After the last time the system runs on freely, so later
    times give forecasts.

    A system in a basis is bridged mode by mode, also if whole frames are missing. Missing pixels,
    or an `observe` or a `noise` that differs by pixel, mix the modes, and so need a small grid.

    Args:
        system: The reference process.
        times: Two or more increasing times.
        values: `(len(times), *batch, p)`, or a list with one `(*batch, p_j)` for each time.
            NaN marks a missing value.
        observe: The matrix $C$, `(p, n)` or one copy's block; None for the whole state; or a list
            or an array `(len(times), p, n)` with one of those for each time.
        noise: A standard deviation, a tensor with one for each of the `p` values, or a covariance
            matrix; None for exact; or a list or an array with one of those for each time. An array
            that can be read both ways is shared by all times, with a warning.
        sde_type: `"ito"` or `"stratonovich"`; by default the system's.

    Examples:
        The mean through exact positions is the natural cubic spline.

        >>> import torchbridge as tb
        >>> times, positions = [0, 1, 2], [[0], [1], [0]]
        >>> spline = tb.WaypointBridge(tb.Langevin(1), times, positions, observe=[[1, 0]])
        >>> spline.mean(0.5)
        tensor([0.6875, 1.1250], dtype=torch.float64)
    """

    _open_ended = True
    # The arguments that are one array, with an entry for each time.
    _stacked: tuple[str, ...] = ("values",)
    _has_gaps = False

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
        timed = _timed(given, len(knots), size, copies)
        rows = _rows(given, timed, len(knots))
        apart = True
        batches = {}
        layout = system.state_layout()
        for j, (y, C, spread) in enumerate(rows):
            length = observations.observed_size(C, size, copies)
            observations.check_weight(spread, "noise", length, copies)
            flat_values, _ = layout.take(y.nan_to_num(), f"values[{j}]", length)
            batches[flat_values.shape[:-1]] = f"values[{j}]"
            apart = apart and modes.keeps_apart(system, layout.flat(y), C, spread)
        _checks.batch_shape(**{name: shape for shape, name in batches.items()})

        observed = [y for y, _, _ in rows]
        super().__init__(system, knots, apart, sde_type, layout.like(*observed))
        self._names = {kind: tuple(entries) for kind, entries in given.items()}
        self._stacked = timed
        self._has_gaps = any(map(observations.has_gaps, given["values"].values()))
        for name, value in given["values"].items():
            if isinstance(value, nn.Parameter):
                self.register_parameter(name, value)
            else:
                self.register_buffer(name, value)
        for name, value in (given["observe"] | given["noise"]).items():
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
        inputs = [
            value
            for entries in self._given().values()
            for value in entries.values()
            if value is not None
        ]
        # NaN differs from itself, which a cache would take for a change.
        return [x.nan_to_num(math.inf) for x in inputs] if self._has_gaps else inputs

    def _observations(self, kernel: TransitionKernel) -> list[Observation]:
        rows = _rows(self._given(), self._stacked, len(self._knots))
        return [
            observations.observation(
                self._layout.flat(y), C, noise, None, kernel.size, kernel.copies
            )
            for y, C, noise in rows
        ]

    def log_evidence(self) -> Tensor:
        """Return the values' log-density `(*batch,)`, with a flat prior on the first state.

        The first state is integrated out. If it is known, the result is the log-density of the
        later values given it. Missing values do not count.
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
    if name == "values":
        return {key: _checked_values(entry) for key, entry in entries.items()}
    return {
        key: None if entry is None else _checks.finite(entry, name)
        for key, entry in entries.items()
    }


def _checked_values(value: Any) -> Tensor:
    values = _checks.as_tensor(value, "values")
    if not _derivatives.is_mapped(values) and values.isinf().any():
        raise ValueError("values contains infinity; every value must be finite, or NaN if missing.")
    return values


def _timed(given: dict[str, dict[str, Any]], count: int, size: int, copies: int) -> tuple[str, ...]:
    """Return the names of the arguments that are one array, with an entry for each time."""
    timed = ["values"]
    observe = given["observe"].get("observe")
    if observe is not None and observe.ndim == 3:
        if len(observe) != count:
            raise ValueError(
                f"observe has the shape {tuple(observe.shape)}, but a stack of matrices needs one"
                f" for each of the {count} times."
            )
        timed.append("observe")
    noise = given["noise"].get("noise")
    if noise is None or noise.ndim == 0:
        return tuple(timed)
    lengths = {
        observations.observed_size(C, size, copies) for _, C, _ in _rows(given, timed, count)
    }
    allowed = [observations.weight_shapes(length, copies) for length in lengths]
    shared = all(noise.shape in shapes for shapes in allowed)
    each = len(noise) == count and all(noise.shape[1:] in shapes for shapes in allowed)
    if not shared and not each:
        raise ValueError(
            f"noise must be a number, or have shape (p,) or (p, p) to match the p = {max(lengths)}"
            f" values observed, or have one of those for each of the {count} times; but its shape"
            f" is {tuple(noise.shape)}."
        )
    if not shared:
        timed.append("noise")
    elif each and (noise.ndim > 1 or noise.requires_grad or (noise != noise[0]).any()):
        meaning = "one covariance matrix" if noise.ndim > 1 else "one entry for each value"
        warnings.warn(
            f"noise has the shape {tuple(noise.shape)} and there are {count} times. It is read as"
            f" {meaning}, shared by all times. Pass list(noise) for an entry for each time, or"
            f" [noise] * {count} to share it without this warning.",
            stacklevel=3,
        )
    return tuple(timed)


def _rows(
    given: dict[str, dict[str, Any]], timed: Sequence[str], count: int
) -> list[tuple[Tensor, Tensor | None, Tensor | None]]:
    """Return the values, the matrix and the noise of each waypoint."""

    def each(kind: str) -> Any:
        if kind not in given[kind]:
            return given[kind].values()
        shared = given[kind][kind]
        return shared if kind in timed else [shared] * count

    return list(zip(each("values"), each("observe"), each("noise")))

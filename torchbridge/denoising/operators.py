"""A user's operator, checked to be linear, as a map of flat rows that has an adjoint."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchbridge import _random
from torchbridge._autocast import without_autocast
from torchbridge.denoising.measurement import Measurement

# An operator may differ from a linear one by this share, which allows for reduced precision.
_SLACK = {torch.float32: 2e-3, torch.float64: 1e-5}
_NOT_LINEAR = "The measurement's operator must be linear, but"


class CopiedInferenceTensors(TorchFunctionMode):
    """Lets autograd pass through code that holds tensors made under `torch.inference_mode`."""

    def __torch_function__(
        self, func: Callable, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        named = {name: _copied(x) for name, x in (kwargs or {}).items()}
        return func(*map(_copied, args), **named)


def _copied(x: Any) -> Any:
    if type(x) in (list, tuple):
        return type(x)(map(_copied, x))
    return x.clone() if isinstance(x, Tensor) and x.is_inference() else x


def _real_rows(x: Tensor) -> Tensor:
    """Flatten each row, with a complex number as two real ones."""
    if x.is_complex():
        x = torch.view_as_real(x.resolve_conj())
    return x.reshape(len(x), -1)


def _length(x: Tensor) -> float:
    return float(x.detach().cpu().double().norm())


class FlatOperator:
    """Applies a measurement's operator to `rows` flat targets of this `shape`.

    Attributes:
        value: The measured value, as real flat rows.
        value_rows: The number of rows that the value was given with.
        noise: The standard deviation of each of those numbers.
        dtype: The precision that the operator takes: the value's, or else the other.
        rounding: The relative precision of the value.
    """

    def __init__(self, measurement: Measurement, shape: tuple[int, ...], rows: int) -> None:
        self.function = measurement.operator
        self.shape = (rows, *shape)
        value = measurement.value
        self.device = value.device
        is_double = value.dtype in (torch.float64, torch.complex128)
        output = self._first_output(is_double)
        if value.is_complex() and not output.is_complex():
            raise ValueError("The measurement's value is complex, but its operator's is real.")
        own = output.shape[1:]
        if output.shape[:1] != (rows,) or value.shape not in (output.shape, (1, *own), own):
            raise ValueError(
                f"The measurement's operator takes targets {self.shape} to {tuple(output.shape)},"
                f" which does not fit its value {tuple(value.shape)}. It must keep a row for each"
                " target. If the targets have another size, give the Measurement shape=."
            )
        self.value_rows = rows if value.shape == output.shape else 1
        kinds = [x.dtype for x in (value, output) if x.is_floating_point() or x.is_complex()]
        self.rounding = max(torch.finfo(kind).eps for kind in (*kinds, self.dtype))
        kind = torch.promote_types(output.dtype, self.dtype)
        self.value = _real_rows(value.to(output.device, kind).expand(output.shape).clone())
        self.noise = measurement.noise / math.sqrt(2 if output.is_complex() else 1)

    def _first_output(self, is_double: bool) -> Tensor:
        """Find the precision in which the operator runs."""
        errors = []
        for self.dtype in [torch.float32, torch.float64][:: -1 if is_double else 1]:
            try:
                output = self._call(torch.zeros(self.shape))
            except (RuntimeError, ValueError, IndexError, TypeError) as error:
                errors.append(error)
                continue
            if not isinstance(output, Tensor):
                raise ValueError(
                    "The measurement's operator must be a torch function that returns one tensor,"
                    f" but it returned a {type(output).__name__}."
                )
            return output
        raise ValueError(
            f"The measurement's operator does not fit targets of the shape {self.shape}:"
            f" {errors[0]} If they have another size, give the Measurement shape=."
        ) from errors[0]

    @without_autocast()
    def _call(self, x: Tensor) -> Tensor:
        # The operator gets a copy, as it may work in place.
        return self.function(x.to(self.device, self.dtype, copy=True).reshape(self.shape))

    def __call__(self, x: Tensor) -> Tensor:
        return _real_rows(self._call(x)).to(x)

    def checked_adjoint(self, centre: Tensor, spread: float) -> Callable[[Tensor], Tensor]:
        """Return the adjoint, or refuse an operator that is not linear near these targets."""
        generator = _random.seeded(0)
        a, b = (spread * _random.normal(centre.shape, centre, generator) for _ in range(2))
        slack = _SLACK[torch.float64 if self.rounding < 1e-10 else torch.float32]
        slack = max(slack, 4 * self.rounding)
        self._check_linear(centre + a, b, slack)
        self._check_rows(b, slack)
        adjoint = self._adjoint(a)
        image = self(b)
        # Both sides of <H b, v> = <b, H' v> are positive for v = H b.
        unit = image / (_length(image) or 1.0)
        direct = _length(image)
        if not abs(float((b * adjoint(unit)).sum()) - direct) <= 5 * slack * direct:
            raise ValueError(
                "The measurement's operator must be differentiable, but its gradient is not its"
                " adjoint. Use torch functions throughout, and detach nothing."
            )
        return adjoint

    def _check_linear(self, a: Tensor, b: Tensor, slack: float) -> None:
        of_a = self(a)
        of_b = self(b)
        of_zero = self(0 * a)
        if not all(x.isfinite().all() for x in (of_a, of_b, of_zero)):
            raise ValueError(f"{_NOT_LINEAR} it gives values that are not finite.")
        if _length(self(b) - of_b) > slack * _length(of_b) or _length(self(0 * a) - of_zero):
            raise ValueError(
                f"{_NOT_LINEAR} it is random. Draw any mask once, outside it, and give noise as"
                " noise=."
            )
        if of_zero.any():
            raise ValueError(
                f"{_NOT_LINEAR} it does not take 0 to 0. Subtract any offset from the operator and"
                " from the value."
            )
        for weight in (1.0, 1000.0):
            miss = _length(self(-a - weight * b) + of_a + weight * of_b)
            if not miss <= slack * (_length(of_a) + weight * _length(of_b)):
                raise ValueError(
                    f"{_NOT_LINEAR} it does not keep sums and multiples, as happens with abs,"
                    " clamp or rounding."
                )

    def _check_rows(self, x: Tensor, slack: float) -> None:
        """Any two rows differ in some bit of their numbers, so each is once silent alone."""
        whole = self(x)
        numbers = torch.arange(len(x), device=x.device)[:, None]
        for bit in range((len(x) - 1).bit_length()):
            kept = (numbers >> bit) & 1
            if _length(self(kept * x) - kept * whole) > slack * _length(whole):
                raise ValueError(
                    "The measurement's operator mixes the rows of a batch, but each row must"
                    " measure its own target. Check the axes that it acts on."
                )

    def _adjoint(self, x: Tensor) -> Callable[[Tensor], Tensor]:
        """A linear map has the same derivative everywhere, so one graph serves every call."""
        refusal = (
            "The measurement's operator must be differentiable, as autograd gives its adjoint."
            " Use torch functions throughout, and detach nothing."
        )

        def adjoint(v: Tensor) -> Tensor:
            return torch.autograd.grad(image, x, v, retain_graph=True)[0]

        try:
            with torch.enable_grad(), CopiedInferenceTensors():
                x = x.detach().requires_grad_()
                image = self(x)
            adjoint(image.detach())
        except RuntimeError as error:
            raise ValueError(refusal) from error
        return adjoint

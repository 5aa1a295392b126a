"""What a user knows of how some targets were measured."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchbridge import _checks


class Measurement:
    """Says that `value = operator(target) + noise * white`, for a known linear operator.

    Give it to `DiffusionBridge.generate` for samples that agree with it, or to `estimate` for the
    best single answer. The model needs no training for the operator.

    Args:
        operator: A linear torch function from targets `(N, *shape)` to a real or complex tensor
            `(N, ...)`. It always gets the whole batch, so it may hold a mask for each row, but it
            may not mix rows. Autograd gives its adjoint.
        value: What was measured: a row for each target, or one for all.
        noise: The standard deviation of the white Gaussian noise, in the value's units. Complex
            noise has half its variance in each part, as in `torch.randn_like`. With 0, results
            meet the measurement.
        shape: The shape of one target, if it is not the value's and the model takes any size.

    Examples:
        >>> import torch, torchbridge as tb
        >>> model = tb.DiffusionBridge(tb.Brownian(2), steps=10).fit({"target": torch.randn(99, 2)})
        >>> seen = tb.Measurement(lambda x: x.sum(1), torch.tensor([3.0]))
        >>> model.generate(measurement=seen, n=2).sum(1).round(decimals=3)
        tensor([3., 3.])
    """

    def __init__(
        self,
        operator: Callable[[Tensor], Tensor],
        value: Tensor,
        noise: float = 0.0,
        shape: Sequence[int] | None = None,
    ) -> None:
        if not callable(operator):
            raise ValueError(
                f"The operator must be a function of a batch, not a {type(operator).__name__}."
                " For a matrix A, give lambda x: x @ A.T."
            )
        self.operator = operator
        self.value = _checked_value(value)
        self.noise = _checked_noise(noise)
        self.shape = None if shape is None else _checked_shape(shape)


def _checked_value(value: object) -> Tensor:
    try:
        x = torch.as_tensor(value).detach()
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"The measurement's value must be a tensor: {error}") from error
    if not x.isfinite().all():
        raise ValueError(
            "The measurement's value must be finite. Where nothing was measured, let the operator"
            " and the value both be 0."
        )
    return x


def _checked_noise(noise: object) -> float:
    number = _checks.as_tensor(noise, "The measurement's noise")
    if number.numel() != 1:
        raise ValueError(
            "The measurement's noise must be one number. Where it varies, divide the operator and"
            " the value by it, and give noise=1."
        )
    if not 0 <= float(number) < math.inf:
        raise ValueError(f"The measurement's noise must be finite and 0 or more, not {noise!r}.")
    return float(number)


def _checked_shape(shape: Sequence[int] | int) -> tuple[int, ...]:
    sides = shape if isinstance(shape, Sequence) else [shape]
    return tuple(_checks.count(side, "Each side of the measurement's shape") for side in sides)

"""A sparse sample of a kernel's entries, which stands in for the kernel between its sweeps. It is on the CPU."""

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from torchbridge.coupling.kernel import FLOOR
from torchbridge.coupling.sweeps import BITS, LEEWAY


class SampledKernel:
    """`exponents` holds the entries, to base 2, as they were at `potential`. None of its rows is empty."""

    leeway = LEEWAY

    def __init__(self, potential: Tensor, exponents: csr_array) -> None:
        self._potential, self._exponents = potential, exponents
        self._weights = csr_array(
            (np.empty_like(exponents.data), exponents.indices, exponents.indptr), exponents.shape
        )
        self._turned = self._weights.T

    def is_exact_for(self, log_scalings: Tensor, mass: Tensor, tolerance: float) -> bool:
        """No entry of the sample is ever left out."""
        return True

    def absorb(self, potential: Tensor, temperature: float, tolerance: float) -> None:
        change = (BITS * (potential - self._potential)).float()
        values, starts = torch.from_numpy(self._weights.data), self._weights.indptr
        torch.index_select(change, 0, torch.from_numpy(self._weights.indices), out=values)
        values += torch.from_numpy(self._exponents.data)
        values -= torch.from_numpy(
            np.maximum.reduceat(values.numpy(), starts[:-1]).repeat(np.diff(starts))
        )
        values.div_(temperature).clamp_min_(BITS * FLOOR).exp2_()

    def sweep(self, mass: Tensor, scaling: Tensor) -> tuple[Tensor, Tensor]:
        sums = torch.from_numpy(self._weights @ scaling.numpy())
        return sums, torch.from_numpy(self._turned @ (mass / sums).numpy()) * scaling

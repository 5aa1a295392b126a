"""A sparse sample of a kernel's entries, which stands in for it between sweeps, on the CPU."""

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from torchbridge.coupling.kernel import FLOOR
from torchbridge.coupling.sweeps import BITS, LEEWAY


class SampledKernel:
    """A sparse sample of a Gibbs kernel, none of whose rows is empty.

    `exponents` holds the entries, to base 2, as they were at `potential`.
    """

    leeway = LEEWAY

    def __init__(self, potential: Tensor, exponents: csr_array) -> None:
        self._potential = potential
        self._exponents = exponents
        self._weights = csr_array(
            (np.empty_like(exponents.data), exponents.indices, exponents.indptr), exponents.shape
        )
        self._turned = self._weights.T

    def is_exact_for(self, log_scalings: Tensor, mass: Tensor, tolerance: float) -> bool:
        """No entry of the sample is ever left out."""
        return True

    def absorb(self, potential: Tensor, temperature: float, tolerance: float) -> None:
        change = (BITS * (potential - self._potential)).float()
        values = torch.from_numpy(self._weights.data)
        starts = self._weights.indptr
        torch.index_select(change, 0, torch.from_numpy(self._weights.indices), out=values)
        values += torch.from_numpy(self._exponents.data)
        row_maxima = np.maximum.reduceat(values.numpy(), starts[:-1])
        values -= torch.from_numpy(row_maxima.repeat(np.diff(starts)))
        values.div_(temperature).clamp_min_(BITS * FLOOR).exp2_()

    def sweep(self, mass: Tensor, scaling: Tensor) -> tuple[Tensor, Tensor]:
        sums = torch.from_numpy(self._weights @ scaling.numpy())
        return sums, torch.from_numpy(self._turned @ (mass / sums).numpy()) * scaling

"""Errors of the mean, gain and covariance against the paper's formulas in 250-digit arithmetic."""

import sys
from pathlib import Path

import numpy as np
import torch
from common import table

import torchbridge as tb

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from oracle import Exact, chain, errors, masses, random_pair, rotated, second_order

SHORT, ALL = (1e-3, 1.0), (1e-3, 1.0, 1e3)
CASES = {
    "double integrator": ([chain(2)], ALL),
    "chain of 6 integrators": ([chain(6)], ALL),
    "friction 50": ([second_order(0, 50)], ALL),
    "unstable, x'' = 400 x": ([second_order(-400, 0)], (*SHORT, 5.0)),
    "oscillator, 1,000 rad per unit time": ([second_order(1e6, 0)], (*SHORT, 10.0)),
    "4 damped masses, noise on one": ([masses(4, 0.1)], ALL),
    "rotated chains of 4 and 6": ([rotated(*chain(4)), rotated(*chain(6))], ALL),
    "random dense, n = 8, 1 or 3 inputs": ([random_pair(8, m, m) for m in (1, 3)], (*SHORT, 10.0)),
    "random stable, n = 8, 1 input": ([random_pair(8, 1, 0, stable=True)], ALL),
}


def row(name: str) -> list[str]:
    pairs, lengths = CASES[name]
    found = []
    for A, B in pairs:
        for T in lengths:
            exact, (x0, x1) = Exact(A, B, T), torch.randn(2, len(A))
            for dtype in (torch.float64, torch.float32):
                bridge = tb.Bridge(tb.LinearSystem(A, B), x0.to(dtype), x1.to(dtype), 0.0, T)
                # A long chain's moments near a pin lie outside the range of float32.
                parts = (
                    (2**-20, 2**-10, 0.5, 1 - 2**-10, 1 - 2**-20)
                    if dtype == torch.float64
                    else (0.1, 0.5)
                )
                if dtype == torch.float64 or T == 1:
                    found += [
                        (dtype == torch.float64, *errors(bridge, exact, T * part, x0, x1))
                        for part in parts
                    ]
    results = np.array(found)
    worst = [*results[results[:, 0] == 1, 1:].max(0), results[results[:, 0] == 0, 1:].max()]
    return [name, f"{min(lengths):g} to {max(lengths):g}", *(f"{error:.0e}" for error in worst)]


torch.manual_seed(0)
table(["system", "interval", "mean", "gain", "covariance", "float32, worst"], map(row, CASES))

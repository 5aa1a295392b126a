import numpy as np
import pytest
import torch
from oracle import Exact, chain, errors, masses, random_pair, rotated, second_order

import torchbridge as tb

CASES = {
    "chain of 6": (chain(6), 1.0),
    "friction 50, long": (second_order(0, 50), 1e3),
    "unstable": (second_order(-400, 0), 1.0),
    "very unstable": (second_order(-400, 0), 4.0),
    "fast oscillator": (second_order(1e6, 0), 1.0),
    "coupled masses, short": (masses(3), 1e-3),
    "rotated chain, long": (rotated(*chain(5)), 1e3),
    "dense, one input": (random_pair(8, 1, 0), 1.0),
    "dense, two inputs, growing": (random_pair(5, 2, 2), 10.0),
    "dense, stable, long": (random_pair(4, 1, 3, stable=True), 1e3),
}


def worst(system, A, B, T, offset=None, dtype=torch.float64):
    x0, x1 = torch.randn(2, len(A), dtype=dtype)
    bridge, exact = tb.Bridge(system, x0, x1, 0.0, T), Exact(A, B, T, offset)
    return np.max(
        [errors(bridge, exact, T * part, x0, x1) for part in (2**-20, 0.03, 0.4, 1 - 2**-20)]
    )


@pytest.mark.parametrize("name", CASES)
def test_general_path(name):
    (A, B), T = CASES[name]
    offset = np.linspace(-1, 2, len(A))
    assert worst(tb.LinearSystem(A, B, offset), A, B, T, offset) < 1e-9


@pytest.mark.parametrize("T", [1e-3, 1.0, 1e3])
@pytest.mark.parametrize(
    ("system", "pair"),
    [
        (tb.IntegratorChain(1, 6), chain(6)),
        (tb.Langevin(1, friction=100, mass=2, sigma=2), second_order(0, 50)),
        (tb.OrnsteinUhlenbeck(1, 3.0), ([[-3.0]], [[1.0]])),
    ],
)
def test_named_systems(system, pair, T):
    assert worst(system, *pair, T) < 1e-9


@pytest.mark.parametrize("pair", [chain(4), second_order(-400, 0), random_pair(3, 1, 0)])
def test_float32_states(pair):
    assert worst(tb.LinearSystem(*pair), *pair, 1.0, dtype=torch.float32) < 1e-5


def test_lost_precision_is_announced():
    A, B = chain(13)
    with pytest.warns(tb.PrecisionWarning, match="nearly uncontrollable"):
        tb.Bridge(tb.LinearSystem(A, B), np.zeros(13), np.ones(13)).mean(0.5)
    with pytest.warns(tb.PrecisionWarning, match="fastest time scale"):
        tb.Langevin(1, stiffness=1e16).transition(0.0, 1.0)
    shear, (A, B) = np.random.default_rng(1).normal(size=(3, 3)), chain(3)
    with pytest.warns(tb.PrecisionWarning, match="its basis"):
        tb.LinearSystem(shear @ A @ np.linalg.inv(shear), shear @ B).transition(0.0, 1e3)


def test_a_stiff_bridge_reverses_over_a_long_interval():
    bridge = tb.Bridge(tb.Langevin(1, friction=50.0), [0.0, 1.0], [2.0, -1.0], 0.0, 1e3)
    torch.testing.assert_close(bridge.reverse().mean(400.0), bridge.mean(600.0))
    assert bridge.reverse().gain(400.0).isfinite().all()

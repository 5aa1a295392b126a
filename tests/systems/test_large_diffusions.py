"""A diffusion matrix that no memory could hold is never formed."""

import pytest
import torch
import torchsde

import torchbridge as tb

SIZE = 200_000


def large_sdes():
    system = tb.Brownian(SIZE, 2.0)
    bridge = tb.Bridge(system, torch.zeros(SIZE), torch.zeros(SIZE))
    return [(system, 2**0.5), (tb.LinearSystem(0.0, 2.0, copies=SIZE), 2**0.5), (bridge, 1.0)]


@pytest.mark.parametrize("index", range(3))
def test_torchsde_solves_it_and_the_matrix_is_refused(index):
    sde, spread = large_sdes()[index]
    start = torch.zeros(1, SIZE)
    end = torchsde.sdeint(sde, start, [0.0, 0.5], dt=0.05, method="srk")[-1]
    assert float(end.std()) == pytest.approx(spread, rel=0.01)
    with pytest.raises(ValueError, match=r"tb\.sdeint"):
        sde.g(0.0, start)
    with pytest.raises(ValueError, match="too many to form"):
        torchsde.sdeint(sde, start, [0.0, 0.5], dt=0.25, logqp=True)

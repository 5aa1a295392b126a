"""States with a shape give the same numbers as flat ones."""

import pytest
import torch
from helpers import randn

import torchbridge as tb

SHAPE = (2, 3, 4)
PAIRS = {
    "langevin": lambda dim: tb.Langevin(dim, friction=0.3),
    "matrices": lambda dim: tb.LinearSystem(
        [[0.1, 1], [-1, 0]], [[0.2], [1]], [0.1, 0.3], copies=dim
    ),
}


def seeded():
    return torch.Generator().manual_seed(0)


CALLS = {
    "free paths": lambda s, a, b: s.sample(a, [0, 0.5], generator=seeded()),
    "mean": lambda s, a, b: tb.Bridge(s, a, b).mean(0.3),
    "paths": lambda s, a, b: tb.Bridge(s, a, b).sample([0.3, 1.0], (2,), generator=seeded()),
    "reversed": lambda s, a, b: tb.Bridge(s, a, b).reverse().mean(0.3),
    "reversed and soft": lambda s, a, b: tb.Bridge(s, a, b, terminal_cost=2.0).reverse().mean(0.3),
    "control": lambda s, a, b: tb.Bridge(s, a, b).control(0.3, a),
    "score": lambda s, a, b: tb.Bridge(s, a, b).score(0.3, a),
    "waypoints": lambda s, a, b: tb.WaypointBridge(s, [0, 1, 2], torch.stack([a, b, a])).mean(1.3),
    "solved": lambda s, a, b: tb.sdeint(tb.Bridge(s, a, b), a, [0, 0.5], 0.1, generator=seeded()),
    "targets": lambda s, a, b: tb.matching_targets(s, a, b, generator=seeded()).control,
    "converted": lambda s, a, b: tb.convert(s, b, 0.3, a, "end", "velocity"),
    "generated": lambda s, a, b: tb.generate(s, lambda t, x: x.tanh(), a, 3, generator=seeded()),
}


@pytest.mark.parametrize("system", PAIRS)
@pytest.mark.parametrize("call", CALLS)
def test_a_shape_changes_no_number(system, call):
    x0, x1 = randn(2, 5, 4, 3, 4)
    shaped = CALLS[call](PAIRS[system](SHAPE), x0, x1)
    flat = CALLS[call](PAIRS[system](24), x0.flatten(1), x1.flatten(1))
    assert shaped.shape[-2:] == SHAPE[1:] and torch.equal(shaped.flatten(-3), flat)
    assert torch.equal(CALLS[call](PAIRS[system](SHAPE), x0.flatten(1), x1.flatten(1)), flat)


def test_velocities_follow_positions_on_the_first_axis():
    system, x = tb.Langevin(SHAPE, sigma=torch.full(SHAPE, 1e-9)), randn(4, 3, 4)
    assert system.state_shape == (4, 3, 4)
    torch.testing.assert_close(system.sample(x, [0, 1])[1, :2], x[:2] + x[2:])


def test_a_wrong_shape_is_named():
    with pytest.raises(
        ValueError, match=r"\(\*batch, 4, 3, 4\) or \(\*batch, 2, 3, 4\).*\(5, 2, 4, 3\)"
    ):
        tb.matching_targets(tb.Langevin(SHAPE), randn(5, 2, 4, 3), randn(5, *SHAPE))

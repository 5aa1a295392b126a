"""Targets from positions, conversions and both samplers, against bridges and Gaussian formulas."""

from itertools import pairwise

import pytest
import torch
from helpers import F64, SYSTEMS, close, conditioned, joint_law, randn, tensor

import torchbridge as tb

DEGENERATE = ["double_integrator", "langevin", "chain", "dense", "varying"]


def positions_of(system):
    return torch.eye(system.state_dim, dtype=F64)[: system.copies]


@pytest.mark.parametrize("name", DEGENERATE)
def test_targets_to_positions_are_those_of_the_bridge_with_a_free_end(name):
    system = SYSTEMS[name]()
    x0, x1 = randn(system.state_dim), randn(system.copies)
    bridge = tb.Bridge(system, x0, x1, observe=positions_of(system))
    t, x, control, _, _ = tb.matching_targets(system, x0.expand(7, -1), x1)
    close(control, bridge.control(t, x), 1e-6)
    many = tb.matching_targets(system, x0.expand(40_000, -1), x1, 0.6).x
    close(many.mean(0), bridge.mean(0.6), 0.02)
    close(many.T.cov(), bridge.covariance(0.6), 0.02)


@pytest.mark.parametrize(
    ("system", "variance"), [(tb.Langevin(1), 1), (tb.Langevin(1, 2, sigma=4, thermal=True), 4)]
)
def test_the_first_velocity_knows_nothing_of_the_end(system, variance):
    x0, x1 = randn(2, 40_000, 1)
    first = tb.matching_targets(system, x0, 3 * x1, 0.0).x
    close(torch.cat([first, x1], 1).T.cov(), tensor([1, variance, 1]).diag(), 0.04)


class Exact:
    """Standard normal starts, paired independently with ends from `N(mean, covariance)`."""

    def __init__(self, system, mean, covariance):
        self.system, self.mean, self.covariance = system, mean, covariance

    def joint(self, t):
        """The mean of the state at `t`, its covariance, and its covariance with the end."""
        n, d = self.system.state_dim, len(self.mean)
        mean, covariance = joint_law(
            self.system, [0.0, t, 1.0], torch.zeros(n, dtype=F64), torch.eye(n, dtype=F64)
        )
        H = torch.eye(3 * n, dtype=F64)[[*range(n), *range(2 * n, 2 * n + d)]]
        gain = torch.linalg.solve(H @ covariance @ H.T, H @ covariance).T[n : 2 * n]
        centre, rest, _ = conditioned(mean, covariance, H, torch.cat([0 * mean[:n], self.mean]))
        spread = (
            rest[n : 2 * n, n : 2 * n]
            + gain @ torch.block_diag(torch.eye(n), self.covariance) @ gain.T
        )
        return centre[n : 2 * n], spread, gain[:, n:] @ self.covariance

    def __call__(self, t, x):
        centre, spread, cross = self.joint(float(t.flatten()[0]))
        return self.mean + (x - centre) @ torch.linalg.solve(spread, cross)


def exact(system, size):
    root = tensor([[0.9, 0.0], [0.5, 0.6]])[:size, :size]
    return Exact(system, tensor([1.0, -2.0])[:size], root @ root.T)


@pytest.mark.parametrize("method", ["bridge", "ode"])
@pytest.mark.parametrize(
    ("name", "size"), [("double", 1), ("double", 2), ("varying", 1), ("brownian", 2)]
)
def test_generation_reaches_the_law_as_the_steps_grow(name, size, method):
    system = tb.Langevin(1, sigma=2.0) if name == "double" else SYSTEMS[name]()
    predict, errors = exact(system, size), []
    for steps in (4, 12, 36):
        x = tb.generate(system, predict, randn(30_000, system.copies), steps, method)
        errors.append(
            tb.metrics.bures_wasserstein(
                x.mean(0), x.T.cov().view(size, -1), predict.mean, predict.covariance
            )
        )
    assert errors[0] > errors[1] > errors[2] and errors[2] < 0.04


def test_the_ode_follows_the_converted_velocity():
    system, x0 = tb.Langevin(1, friction=0.5), randn(6, 2)
    predict, x, grid = exact(system, 1), x0, 1 - torch.linspace(1, 0.05, 100, dtype=F64) ** 2

    def velocity(t, x):
        return tb.convert(system, predict(t, x), t, x, "end", "velocity")

    for s, t in pairwise(grid):
        x = x + (t - s) * velocity((s + t) / 2, x + (t - s) / 2 * velocity(s, x))
    close(tb.generate(system, predict, x0, 100, "ode"), predict(grid[-1], x), 0.01)


@pytest.mark.parametrize("size", [1, 2])
def test_the_score_of_the_exact_guess_is_that_of_the_marginal(size):
    predict, x = exact(SYSTEMS["varying"](), size), randn(5, 2)
    centre, spread, _ = predict.joint(0.4)
    score = tb.convert(predict.system, predict(tensor(0.4), x), 0.4, x, "end", "score")
    close(score, torch.linalg.solve(spread, (centre - x).T).T, 1e-7)


@pytest.mark.parametrize("name", SYSTEMS)
def test_conversions_match_the_bridge_and_invert(name):
    system = SYSTEMS[name]()
    (x0, x), end, t = (
        randn(2, 4, system.state_dim),
        randn(4, system.copies),
        tensor([0.2, 0.4, 0.6, 0.9]),
    )
    bridge = tb.Bridge(system, x0, end, observe=positions_of(system))
    known = {"end": end, "control": bridge.control(t, x), "score": bridge.score(t, x)}
    drifts = [
        (
            bridge.f(s, x)
            - (bridge.g(s, x) @ bridge.g(s, x).mT @ known["score"][..., None])[..., 0] / 2
        )
        for s in t
    ]
    known["velocity"] = torch.stack([drift[i] for i, drift in enumerate(drifts)])
    for source, value in known.items():
        for to, expected in known.items():
            close(
                tb.convert(system, value, t, x, source, to, x0=x0, end_dim=system.copies),
                expected,
                1e-5,
            )


def test_what_cannot_be_converted_or_generated_is_named():
    system, x = tb.Langevin(1), randn(3, 2)
    with pytest.raises(ValueError, match="control does not determine the end"):
        tb.convert(system, x[:, :1], 0.5, x, "control", "end")
    with pytest.raises(ValueError, match="score does not determine the end"):
        tb.convert(system, x, 0.0, x, "score", "end")
    with pytest.raises(ValueError, match=r"predict\(t, x\) must have shape"):
        tb.generate(system, lambda t, x: x.T, x)
    assert tb.generate(system, lambda t, x: x[:, :1], x, 1, "ode", state=True).shape == (3, 2)

"""Each published bridge against its own formulas.

They are on its own clock, which runs from the target to the source.
"""

import math

import pytest
import torch
import torchsde
from helpers import F64, close, randn, tensor, within

import torchbridge as tb

SOURCE, TARGET = tensor([0.7]), tensor([-1.3])


def ddbm(log_scale, variance, s, end):
    """The weights of the source and the target, and the variance, from signal-to-noise ratios."""
    scale, last = log_scale(s).exp(), log_scale(end).exp()
    ratio = (last**2 / variance(end)) / (scale**2 / variance(s))
    return 1 - s / end, ratio * scale / last, scale * (1 - ratio), variance(s) * (1 - ratio)


def ddbm_vp(beta_min=0.1, beta_d=2.0):
    def log_scale(s):
        return -beta_d * s**2 / 4 - beta_min * s / 2

    return ddbm(
        log_scale,
        lambda s: -(2 * log_scale(s)).expm1(),
        torch.linspace(1e-4, 0.9999, 41, dtype=F64),
        tensor(1),
    )


def ddbm_ve(sigma_max=80.0):
    return ddbm(
        lambda s: 0 * s,
        torch.square,
        torch.linspace(0.002, sigma_max - 0.01, 41, dtype=F64),
        tensor(sigma_max),
    )


def i2sb(beta_max=0.3, linear_start=1e-4, steps=1000):
    half = (
        torch.linspace(linear_start**0.5, (beta_max / steps) ** 0.5, steps, dtype=F64)[: steps // 2]
        ** 2
    )
    sums = torch.cat([half, half.flip(0)]).cumsum(0)
    gone, left, total = sums[:-1], sums[-1] - sums[:-1], sums[-1]
    return (
        1 - torch.arange(1, steps, dtype=F64) / steps,
        gone / total,
        left / total,
        gone * left / total,
    )


def goub(sigma=30 / 255, eps=0.005, steps=100, cost=math.inf):
    """With a finite `cost`, the weights are UniDB's."""
    c = (
        (torch.arange(steps + 2, dtype=F64) / (steps + 2) + 0.008) / 1.008 * math.pi / 2
    ).cos() ** 2
    sums = (1 - c[2:] / c[0]).cumsum(0)
    decay = (sums / sums[-1] * math.log(eps)).exp()[:-1]
    gone, left, total = (sigma**2 * (1 - factor**2) for factor in (decay, eps / decay, eps))
    target = decay * (1 / cost + left) / (1 / cost + total)
    return 1 - torch.arange(1, steps, dtype=F64) / steps, 1 - target, target, gone * left / total


CASES = [
    *((oracle, {}) for oracle in (ddbm_vp, ddbm_ve, i2sb, goub)),
    (ddbm_vp, {"beta_min": 0.2, "beta_d": 19.9}),
    (ddbm_ve, {"sigma_max": 3.0}),
    (i2sb, {"beta_max": 1.0, "linear_start": 2e-4, "steps": 50}),
    (goub, {"sigma": 0.2, "eps": 0.01, "steps": 30}),
]


def matches(actual, expected, tolerance):
    torch.testing.assert_close(actual.double().flatten(), expected, atol=1e-13, rtol=tolerance)


@pytest.mark.parametrize(("oracle", "constants"), CASES)
def test_means_and_variances(oracle, constants):
    system, (t, source, target, variance) = (
        getattr(tb.schedules, oracle.__name__)(1, **constants),
        oracle(**constants),
    )
    origin = SOURCE * system.about_start
    bridge, mean = (
        tb.Bridge(system, SOURCE - origin, TARGET - origin),
        source * SOURCE + target * TARGET,
    )
    close(bridge.mean(t).flatten() + origin, mean, 1e-10)
    matches(bridge.covariance(t), variance, 1e-9)
    matches(bridge.reverse().covariance(1 - t), variance, 1e-9)
    for dtype, tolerance in ((F64, 1e-9), (torch.float32, 1e-5)):
        drawn = tb.matching_targets(
            system, (SOURCE - origin).to(dtype), (TARGET - origin).to(dtype), t
        )
        assert drawn.x.dtype == drawn.control.dtype == dtype
        close(drawn.x.flatten() + origin, mean + variance.sqrt() * drawn.noise.flatten(), tolerance)


def test_unidb_is_a_soft_pin_at_the_source():
    t, _, target, _ = goub(cost=50.0)
    spread = (50.0 + (255 / 30) ** 2) ** -0.5
    bridge = tb.WaypointBridge(
        tb.schedules.goub(1), [0, 1], [0 * SOURCE, TARGET - SOURCE], noise=[spread, None]
    )
    close(bridge.mean(t).flatten(), target * (TARGET - SOURCE))


@pytest.mark.parametrize("name", tb.schedules.__all__)
def test_images_through_solvers_and_samplers(name):
    system = getattr(tb.schedules, name)((2, 3, 3)).float()
    assert (
        system.about_start == (name == "goub")
        and system.current_flow().cells.panels.values[1].shape[-3] == 1
    )
    x0, x1 = torch.randn(2, 200, 2, 3, 3)
    for method in ("bridge", "ode"):
        close(tb.generate(system, lambda t, x: x1, x0, 4, method), x1, 1e-4)
    bridge = tb.Bridge(system, x0[0].flatten(), x1[0].flatten())
    solved = torchsde.sdeint(
        bridge, bridge.x0.expand(200, -1), torch.tensor([0.0, 0.5]), dt=0.01, method="euler"
    )[-1]
    standard = (solved - bridge.mean(0.5)) / bridge.covariance(0.5)[0, 0].sqrt()
    assert abs(standard.mean()) < 0.1 and abs(standard.std() - 1) < 0.1
    back = tb.sdeint(bridge.reverse(), bridge.x1.expand(200, -1), [0.0, 0.5, 1.0], dt=0.02)
    standard = (back[1] - bridge.mean(0.5)) / bridge.covariance(0.5)[0, 0].sqrt()
    within(torch.stack([standard.mean(), standard.std()]), [0, 1], 0.1)
    assert back.isfinite().all()


@pytest.mark.parametrize(
    ("name", "solver"),
    [
        ("ddbm_ve", tb.GaussianBridge),
        ("goub", tb.SinkhornBridge),
        ("i2sb", lambda system: tb.MixtureBridge(system, 2, steps=3)),
        ("ddbm_vp", lambda system: tb.NeuralBridge(system, steps=3, width=8)),
    ],
)
def test_a_saved_model_brings_its_schedule(name, solver, tmp_path):
    data = tb.Snapshots([0, 1], [randn(30, 2).float() / 5, randn(30, 2).float() / 5 + 0.2])
    model = solver(getattr(tb.schedules, name)(2)).fit(data)
    model.save(tmp_path / "model.pt")
    loaded, fresh = tb.load(tmp_path / "model.pt"), solver(getattr(tb.schedules, name)(2))
    fresh.load_state_dict(model.state_dict())
    assert loaded.system.about_start == (name == "goub")
    first, *others = (
        m.sample([0.4, 1.0], 5, generator=torch.Generator().manual_seed(0))
        for m in (model, loaded, fresh)
    )
    assert all(torch.equal(first, other) for other in others)


@pytest.mark.parametrize(
    ("name", "constants", "message"),
    [
        ("ddbm_vp", {"beta_d": -1.0}, "beta_min \\+ beta_d"),
        ("ddbm_ve", {"sigma_max": 0.0}, "sigma_max"),
        ("i2sb", {"steps": 7}, "even"),
        ("i2sb", {"steps": 4}, "raise linear_start"),
        ("goub", {"eps": 1.0}, "less than 1"),
    ],
)
def test_bad_constants(name, constants, message):
    with pytest.raises(ValueError, match=message):
        getattr(tb.schedules, name)(2, **constants)

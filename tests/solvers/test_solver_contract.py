"""What holds for every solver, on full states and on positions alone."""

import pytest
import torch
import torchsde
from helpers import F64, close, randn, relative, tensor, varying, within

import torchbridge as tb

pytestmark = pytest.mark.usefixtures("few_sweeps")
SOLVERS = {
    "sinkhorn": lambda system: tb.SinkhornBridge(system, paths=600, sweeps=3),
    "gaussian": tb.GaussianBridge,
    "mixture": lambda system: tb.MixtureBridge(system, 3, "full", steps=60),
    "neural": lambda system: tb.NeuralBridge(system, steps=500, width=48, batch_size=256, lr=0.01),
}
REFERENCES = {
    "full states": lambda: tb.LinearSystem([[0.0, 1.0], [-0.5, -0.3]], [[0.0], [1.5]], [0.2, 0.4]),
    "positions": lambda: tb.Langevin(2, sigma=[0.7, 1.0]),
}
TIMES = [1.0, 2.0, 3.5]


def seeded():
    return torch.Generator().manual_seed(1)


@pytest.fixture(scope="module", params=[(s, r) for s in SOLVERS for r in REFERENCES], ids=", ".join)
def fitted(request):
    torch.manual_seed(0)
    shifts, scales = tensor([[0, 0], [2, 1], [1, -1]]), tensor([[0.5, 1], [0.8, 0.6], [1, 0.5]])
    data = tb.Snapshots(
        TIMES, [(randn(n, 2) * s + m).float() for n, m, s in zip((300, 250, 280), shifts, scales)]
    )
    return SOLVERS[request.param[0]](REFERENCES[request.param[1]]()).fit(data), data


def test_shapes_and_dtypes(fitted):
    model, n, m = fitted[0], fitted[0].system.state_dim, fitted[0].system.noise_dim
    x = randn(3, 4, n)
    assert (
        model.sample([3.0, 1.5], 7).shape == (2, 7, 2)
        and model.sample([3.5], 7).dtype == torch.float32
    )
    assert model.sample([1.0], 7, state=True).shape == (1, 7, n)
    paths = model.push(x, [1.3, 2.0, 3.5])
    assert paths.shape == (3, 3, 4, n) and paths.dtype == F64 and torch.equal(paths[0], x)
    times = tensor([1.0, 1.7, 2.0, 3.5])
    control = model.control(times, x)
    assert control.shape == (3, 4, m)
    close(control, torch.stack([model.control(t, x[:, i]) for i, t in enumerate(times)], 1), 1e-4)


def test_paths_pass_through_every_snapshot_and_follow_the_gaussian_bridge(fitted):
    model, data = fitted
    exact, ts = tb.GaussianBridge(model.system).fit(data), [1.0, 1.5, 2.0, 2.8, 3.5]
    for t, x in zip(ts, model.sample(ts, 3000)):
        assert (
            tb.metrics.bures_wasserstein(
                x.mean(0), x.T.cov(), exact.mean(t)[:2], exact.covariance(t)[:2, :2]
            )
            < 0.17
        )


def test_the_drift_and_push_agree_from_a_new_point(fitted):
    model = fitted[0]
    x = (model.sample([1.3], 200, state=True)[0].mean(0) + 0.2).double().expand(1500, -1)
    pushed, solved = model.push(x, [1.3, 1.8])[-1], tb.sdeint(model, x, [1.3, 1.8], 0.02)[-1]
    close(solved.mean(0), pushed.mean(0), 0.07)
    assert relative(solved.T.cov(), pushed.T.cov()) < 0.2
    assert (
        torchsde.sdeint(model, x[:4].float(), [1.0, 3.5], dt=0.1, method="euler").isfinite().all()
    )


def test_the_control_is_differentiable_in_the_state(fitted):
    model = fitted[0]
    x = model.sample([2.4], 3, state=True)[0].double().requires_grad_()
    (gradient,) = torch.autograd.grad(model.control(2.4, x).sum(), x)
    step = 1e-3 * randn(*x.shape)
    change = (model.control(2.4, x + step) - model.control(2.4, x - step)).sum(1).detach() / 2
    assert relative((gradient * step).sum(1), change) < 2e-3


def test_save_and_load(fitted, tmp_path):
    model = fitted[0]
    model.save(tmp_path / "model.pt")
    again, x = tb.load(tmp_path / "model.pt"), randn(5, model.system.state_dim)
    assert type(again) is type(model) and again.report == model.report
    assert torch.equal(
        again.sample([1.5, 3.0], 9, generator=seeded()),
        model.sample([1.5, 3.0], 9, generator=seeded()),
    )
    assert torch.equal(again.control(2.5, x), model.control(2.5, x))


@pytest.mark.parametrize("name", SOLVERS)
def test_a_system_that_holds_code_is_asked_for(name, tmp_path):
    quick = {"mixture": {"steps": 2}, "neural": {"steps": 2, "batch_size": 8}}.get(name, {})
    model = type(SOLVERS[name](varying()))(varying(), **quick).fit(
        tb.Snapshots([0, 1], list(randn(2, 30, 2)))
    )
    model.save(tmp_path / "model.pt")
    with pytest.raises(ValueError, match=r"system=\.\.\."):
        tb.load(tmp_path / "model.pt")
    x = randn(3, 2)
    assert torch.equal(
        tb.load(tmp_path / "model.pt", system=varying()).control(0.5, x), model.control(0.5, x)
    )


EDGES = {
    "constant column": lambda: [
        torch.cat([randn(30, 1) + k, torch.full((30, 1), 5.0)], 1) for k in range(3)
    ],
    "duplicates": lambda: [randn(2, 2).repeat(15, 1) for _ in range(3)],
    "one point": lambda: [randn(1, 2), randn(30, 2), randn(1, 2)],
    "one feature": lambda: list(randn(3, 30)),
    "huge and tiny": lambda: list(randn(3, 30, 2) * tensor([1, 1e-9]) + tensor([1e9, 0])),
}


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize("family", ["brownian", "inertial"])
@pytest.mark.parametrize("edge", EDGES)
def test_data_at_the_edges(name, family, edge):
    from torchbridge.references import families

    data = tb.Snapshots(range(3), EDGES[edge]())
    system = families.reference(family, data, 0.3 * families.spreads(data))
    quick = {
        "mixture": {"steps": 5, "components": 3, "covariance": "full"},
        "neural": {"steps": 5, "width": 8},
    }
    model = type(SOLVERS[name](system))(
        system, **quick.get(name, {"sweeps": 1} if name == "sinkhorn" else {})
    ).fit(data)
    spread, x = torch.cat(data.points).std(0), model.sample([0.5], 1000)[0]
    # The mean path joins the snapshots' means by lines, or with inertia by the natural cubic
    # spline.
    shares = tensor([16, 16, 0] if family == "brownian" else [13, 22, -3]) / 32
    expected = shares @ torch.stack([cloud.mean(0) for cloud in data.points])
    # A mixture that has had five steps meets the snapshots only roughly.
    allowed = (0.35 if name == "mixture" else 0.15) * spread + 1e-7 * (spread == 0)
    within((x.mean(0) - expected) / allowed, torch.zeros_like(spread), 1)


def test_points_of_zero_weight_play_no_part():
    clouds = [torch.cat([randn(20, 2), torch.full((1, 2), 1e6)]) for _ in range(2)]
    data = tb.Snapshots([0, 1], clouds, [[1] * 20 + [0]] * 2)
    assert tb.interpolate(data).sample([0, 0.5, 1], 500).abs().max() < 10

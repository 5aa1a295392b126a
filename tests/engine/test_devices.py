"""Every trainer and every method, on stand-ins for CUDA and for Apple's MPS."""

import pytest
import torch
from stand_in_device import StandIn
from torch import nn
from torch.utils.data import DataLoader, TensorDataset
from training_helpers import same_weights, trainer

import torchbridge as tb

pytestmark = pytest.mark.filterwarnings("ignore:GPU available but not used")
SMALL = {"steps": 2, "batch_size": 8, "seed": 0}
NARROW = SMALL | {"width": 8, "depth": 1, "resolution": 2}


@pytest.fixture(params=["cuda", "mps"])
def stand_in(request):
    return StandIn(request.param)


@pytest.fixture
def device(stand_in):
    with stand_in as device:
        yield device


def points(*shape, dtype=torch.float32, seed=0):
    return torch.randn(24, *shape, dtype=dtype, generator=torch.Generator().manual_seed(seed))


def snapshots(dim=2):
    return tb.Snapshots([0, 1], [points(dim, dtype=torch.float64, seed=k) + k for k in (0, 1)])


def classes():
    return torch.arange(24) % 2


def run_on(device, folder, **settings):
    return trainer(folder, accelerator=device.type, devices=1, **settings)


def place_for(dtype, device):
    return "cpu" if dtype == torch.float64 and device.type == "mps" else device.type


class Own(nn.Module):
    def __init__(self, dim=2):
        super().__init__()
        self.layer = nn.Linear(dim, dim)

    def forward(self, t, x):
        return self.layer(nn.functional.dropout(x, 0.5, self.training)) * t[:, None]


EXAMPLES = {
    "classes": lambda: {"target": points(2), "condition": classes()},
    "float64": lambda: {
        name: points(2, dtype=torch.float64, seed=k)
        for k, name in enumerate(("target", "source", "condition"))
    },
    "images": lambda: {"target": points(1, 8, 8), "source": points(1, 8, 8, seed=1)},
    "fields": lambda: {"target": points(4, 3), "source": points(4, 3, seed=1)},
}


@pytest.mark.parametrize("case", EXAMPLES)
def test_diffusion_bridge_trains_and_serves(case, device, tmp_path):
    data = EXAMPLES[case]()
    target = data["target"][:3]
    given = {name: x[:3] for name, x in data.items() if name != "target"}
    if case == "images":
        model = tb.DiffusionBridge(tb.Brownian(1), {"width": 8, "depth": 1}, crop=4, **SMALL)
    elif case == "fields":
        wind = tb.Heat(tb.bases.Fourier((4, 3)), 0.1, velocity=[1, 0])
        model = tb.DiffusionBridge(wind, **SMALL)
    else:
        model = tb.DiffusionBridge(tb.Langevin(2), **SMALL)
    feed = tb.PairsDataModule(data, 0.25)
    run = run_on(device, tmp_path, num_sanity_val_steps=0)
    run.fit(model.to(device), feed)
    assert run.validate(model, feed, verbose=False)[0]["val_mse"] > 0
    assert model.device == model.predictor.like.device == device

    guidance = 2.0 if "condition" in given else 1.0
    student = model.distil(data, steps=1)
    there = {name: x.to(torch.device(place_for(x.dtype, device))) for name, x in given.items()}
    for sampler in (model, student):
        drawn = sampler.generate(**there, evaluations=2, guidance=guidance)
        assert (drawn.dtype, drawn.device.type) == (target.dtype, place_for(target.dtype, device))
    assert model.log_density(target, **given, steps=1).isfinite().all()
    sde = model.sde(**given, guidance=guidance)
    start = sde.start()
    for y in (start, start.float().to(device)):
        assert sde.f(0.5, y).device == sde.g(0.5, y).device == y.device
    rows = [{name: x[k] for name, x in given.items()} for k in range(3)]
    assert run.predict(student, DataLoader(rows, 3))[0].dtype == target.dtype

    model.save(tmp_path / "model.pt")
    loaded = tb.load(tmp_path / "model.pt")
    draws = [
        each.generate(**given, evaluations=2, generator=torch.Generator().manual_seed(0)).cpu()
        for each in (model, loaded)
    ]
    torch.testing.assert_close(*draws)


SOLVERS = {
    "mixture": lambda: tb.MixtureBridge(tb.Brownian(2), 2, "full", **SMALL),
    "rounds": lambda: tb.NeuralBridge(tb.Brownian(2), baseline="none", rounds=1, **NARROW),
    "baseline": lambda: tb.NeuralBridge(tb.Langevin(2), baseline="gaussian", **NARROW),
    "end": lambda: tb.NeuralBridge(tb.Brownian(2), None, "minibatch", prediction="end", **NARROW),
    "noise": lambda: tb.NeuralBridge(tb.Brownian(2), **NARROW),
}


@pytest.mark.parametrize("case", SOLVERS)
def test_solvers_train_and_serve(case, device, tmp_path):
    data = tb.Snapshots.from_noise(points(2)) if case == "noise" else snapshots()
    model = SOLVERS[case]().to(device).fit(data)
    assert model.device == device
    feed = tb.SnapshotsDataModule(data)
    assert "val_loss" in run_on(device, tmp_path).validate(model, feed, verbose=False)[0]
    x = points(model.system.state_dim)[:3].to(device)
    results = [model.push(x, [0.0, 1.0]), model.control(0.5, x)]
    if case == "rounds":
        results.append(model.pull(x, [1.0, 0.5]))
    if case == "mixture":
        results += [model.log_density(0.5, x), model.score(0.5, x)]
        assert model.density([0.5, 1.0], [torch.linspace(-3, 3, 5)] * 2, 50).isfinite().all()
        with pytest.warns(UserWarning):
            results.append(model.forecast([1.5], x=x))
    assert all(result.device == device for result in results)
    assert model.sample([0.5], 3).dtype == data.points[1].dtype

    model.save(tmp_path / "model.pt")
    fresh = SOLVERS[case]().to(device)
    fresh.load_state_dict(tb.load(tmp_path / "model.pt").state_dict())
    torch.testing.assert_close(fresh.control(0.5, x).cpu(), results[1].cpu())


@pytest.mark.parametrize("case", ["diffusion", "pairs", "classes"])
def test_a_loader_of_float64_reaches_the_device(case, device, tmp_path):
    x0, x1 = snapshots().points
    rows = TensorDataset(x1, classes()) if case == "classes" else TensorDataset(x0, x1)
    if case == "diffusion":
        model = tb.DiffusionBridge(tb.Brownian(2), **SMALL)
    else:
        model = tb.NeuralBridge(tb.Brownian(2), groups=2 if case == "classes" else None, **NARROW)
    loader = DataLoader(rows, 8)
    run_on(device, tmp_path, num_sanity_val_steps=1).fit(model, loader, loader)
    assert model.report["steps"] == 2
    assert model.device.type == "cpu"


def with_own(kind, network, dim=2, **settings):
    """Return a model, its data and their data module."""
    if kind == "diffusion":
        data = {"target": points(dim)}
        model = tb.DiffusionBridge(tb.Brownian(dim), network, **SMALL | settings)
        return model, data, tb.PairsDataModule(data)
    data = snapshots(dim)
    model = tb.NeuralBridge(tb.Brownian(dim), network, "independent", **NARROW | settings)
    return model, data, tb.SnapshotsDataModule(data)


def check_stays(kind, place, folder):
    """`place` is a device or a dtype."""

    def check(model, network):
        assert place in (model.device, model.dtype)
        weights = [*network.parameters(), *model.parameters()]
        assert all(place in (x.device, x.dtype) for x in weights)
        drawn = model.generate(n=2, evaluations=2) if kind == "diffusion" else model.sample([1], 2)
        assert drawn.isfinite().all()

    plain, data, feed = with_own(kind, Own())
    trainer(folder, limit_val_batches=0).fit(plain, feed)
    plain.save(folder / "model.pt")
    networks = [Own().to(place) for _ in range(4)]
    fitted = with_own(kind, networks[0])[0].fit(data)
    opened = type(plain).load_from_checkpoint(folder / "step=2.ckpt", network=networks[1])
    loaded = tb.load(folder / "model.pt", network=networks[2])
    filled = with_own(kind, networks[3])[0]
    filled.load_state_dict(plain.state_dict())
    for model, network in zip((fitted, opened, loaded, filled), networks):
        check(model, network)
    if kind == "diffusion":
        check(fitted.distil(data, steps=1), networks[0])


@pytest.mark.parametrize("kind", ["diffusion", "neural"])
def test_a_network_stays_on_its_device(kind, device, tmp_path):
    check_stays(kind, device, tmp_path)


@pytest.mark.parametrize("kind", ["diffusion", "neural"])
def test_a_network_keeps_its_dtype(kind, tmp_path):
    check_stays(kind, torch.float64, tmp_path)


@pytest.mark.parametrize("kind", ["diffusion", "neural"])
def test_noise_is_drawn_on_the_device_and_a_run_resumes_exactly(kind, stand_in, device, tmp_path):
    def trained(disturbance, **resume):
        torch.manual_seed(0)
        model, _, feed = with_own(kind, Own(7), 7, steps=3)
        state = stand_in.generator.manual_seed(disturbance).get_state()
        run_on(device, tmp_path / str(disturbance), limit_val_batches=0).fit(model, feed, **resume)
        assert torch.equal(stand_in.generator.get_state(), state)
        return model

    whole = trained(1)
    assert same_weights(whole, trained(2, ckpt_path=tmp_path / "1" / "step=1.ckpt"))
    # A batch has 8 rows of 7 values. NeuralBridge draws for 16 steps, and mirrors each row.
    size = 8 * 7 if kind == "diffusion" else 16 * 4 * 7
    assert {there for count, there in stand_in.draws if count == size} == {True}

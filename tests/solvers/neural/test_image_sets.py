"""`NeuralBridge` between two sets of images, against the closed form for Gaussian fields."""

import lightning.pytorch as pl
import pytest
import torch
from scipy.fft import dctn, idctn
from torch.utils.data import Dataset

import torchbridge as tb

SIGMA = 0.5
QUIET = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}


def spectrum(side, length):
    waves = (torch.arange(side) / side).square()
    return 0.05 + 2 / (1 + length**2 * (waves[:, None] + waves))


def fields(count, length, side=8, seed=0):
    noise = torch.randn(count, 1, side, side, generator=torch.Generator().manual_seed(seed))
    modes = noise * spectrum(side, length).sqrt()
    return torch.from_numpy(idctn(modes.numpy(), axes=(2, 3), norm="ortho"))


def modes(x):
    return torch.from_numpy(dctn(x.detach().numpy(), axes=(2, 3), norm="ortho"))


def bridge(dim=1, **settings):
    settings = {"steps": 3, "batch_size": 8, "resolution": 3, "seed": 0} | settings
    return tb.NeuralBridge(tb.Brownian(dim, sigma=SIGMA), **settings)


def pushed(model, x):
    return model.push(x, [0, 1], generator=torch.Generator().manual_seed(1))[1]


class Mixed(Dataset):
    """Has images of several sizes, and flips them with the global generator."""

    def __init__(self, count, length):
        self.images = [fields(1, length, 14, k)[0, :, k % 3 :, k % 2 :] for k in range(count)]

    def __len__(self):
        return len(self.images)

    def __getitem__(self, index):
        return self.images[index].flip(-1) if torch.rand(()) < 0.5 else self.images[index]


@pytest.fixture(scope="module")
def sets():
    return {"source": fields(6000, 2), "target": fields(5000, 8, seed=1) + 1}


@pytest.mark.parametrize("side", [8, 13])
def test_both_directions_have_the_exact_covariances_at_any_size(sets, side):
    model = bridge(rounds=1, lr=1e-4, batch_size=64).fit(sets)
    a, b = spectrum(side, 2), spectrum(side, 8)
    cross = ((SIGMA**4 + 4 * a * b).sqrt() - SIGMA**2) / 2
    x, y = fields(1500, 2, side, 2), fields(1500, 8, side, 3) + 1
    back = model.pull(y, [1, 0], generator=torch.Generator().manual_seed(0))[1]
    for start, end in ((x, pushed(model, x)), (back, y)):
        first, last = modes(start), modes(end - 1)
        for found, exact in ((first * last, cross), (first**2, a), (last**2, b)):
            assert (found.mean(0) / exact - 1).abs().mean() < 0.06


def test_the_control_is_the_gaussian_bridges(sets):
    model = bridge(lr=1e-9).fit(sets)
    x = fields(20, 2, seed=4)
    a, b = spectrum(8, 2), spectrum(8, 8)
    gain = ((SIGMA**4 + 4 * a * b).sqrt() - SIGMA**2) / (2 * a)
    found = modes(x + SIGMA * model.control(0.0, x) - 1)
    assert (found - gain * modes(x)).norm() < 0.05 * found.norm()


def test_real_images_are_paired_where_drawn_ones_would_not_pass():
    torch.manual_seed(0)
    rows = (torch.rand(300, 1, 8, 1) < 0.2).float().expand(-1, 1, 8, 8)
    dots = (torch.rand(300, 1, 8, 8) < 0.2).float()
    assert bridge().fit({"source": dots, "target": rows}).report["pairs"] == "minibatch"
    noisy = rows[:150] + SIGMA * torch.randn(150, 1, 8, 8)
    assert bridge().fit({"source": noisy, "target": rows[150:]}).report["pairs"] == "drawn sources"


def test_the_network_learns_what_spectra_cannot_say():
    torch.manual_seed(0)
    levels = (torch.randint(2, (400, 1, 1, 1)) * 2.0 - 1).expand(-1, 1, 8, 8)
    data = {"source": torch.randn(400, 1, 8, 8), "target": levels}
    network = tb.networks.UNet(1, width=16, depth=2)
    model = bridge(
        network=network, coupling="independent", steps=300, lr=6e-3, batch_size=32, resolution=20
    )
    ends = pushed(model.fit(data), torch.randn(200, 1, 8, 8)).mean((1, 2, 3))
    # Of a Gaussian with this variance, 24% would be as near.
    assert ((ends.abs() - 1).abs() < 0.25).float().mean() > 0.6
    assert 0.3 < (ends > 0).float().mean() < 0.7


@pytest.mark.parametrize("dim", [1, (1, 8, 8)])
def test_snapshots_of_images_get_the_same_model(dim, tmp_path):
    a, b = fields(40, 2), fields(30, 8, seed=1)
    model = bridge(dim, lr=1e-9).fit(tb.Snapshots([0, 1], [a, b]))
    other = bridge(dim, lr=1e-9).fit({"source": a, "target": b})
    x = fields(2, 2, 11)
    assert torch.allclose(model.control(0.3, x), other.control(0.3, x), atol=1e-4)
    assert model.sample([0.5, 0, 1], 3).shape == (3, 3, 1, 8, 8)
    model.save(tmp_path / "model.pt")
    assert torch.equal(pushed(tb.load(tmp_path / "model.pt"), x), pushed(model, x))
    assert model.fit(tb.Snapshots([0, 1], [a, b])).report["steps"] == 6


def test_weights_decide_which_images_count():
    ends = torch.cat([fields(50, 8) + 3, fields(50, 8) - 3])
    weights = [torch.ones(60), (torch.arange(100) < 50).float()]
    model = bridge().fit(tb.Snapshots([0, 1], [fields(60, 2), ends], weights))
    assert pushed(model, fields(50, 2, seed=5)).mean() == pytest.approx(3, abs=0.2)


def test_a_run_on_datasets_resumes_exactly_within_a_round(tmp_path):
    def run(**resume):
        model = bridge(rounds=1, crop=10)
        data = {"source": Mixed(12, 2), "target": Mixed(9, 8)}
        keep = pl.callbacks.ModelCheckpoint(
            tmp_path, "{step}", every_n_train_steps=2, save_top_k=-1
        )
        trainer = pl.Trainer(max_steps=model.steps_for(data), callbacks=[keep], **QUIET)
        trainer.fit(model, tb.SnapshotsDataModule(data, validation=0.25), **resume)
        return model

    x = fields(2, 2, 17)
    whole = pushed(run(), x)
    for step in (2, 4):
        assert torch.equal(pushed(run(ckpt_path=tmp_path / f"step={step}.ckpt"), x), whole)
    assert torch.equal(pushed(tb.load(tmp_path / "step=6.ckpt"), x), whole)


def test_a_run_that_took_images_for_points_goes_on_so(tmp_path, monkeypatch):
    data = tb.Snapshots([0, 1], [fields(20, 2), fields(20, 8, seed=1)])

    def run(**resume):
        model = bridge((1, 8, 8), steps=4, batch_size=None)
        keep = pl.callbacks.ModelCheckpoint(
            tmp_path, "{step}", every_n_train_steps=2, save_top_k=-1
        )
        trainer = pl.Trainer(max_steps=4, callbacks=[keep], limit_val_batches=0, **QUIET)
        trainer.fit(model, tb.SnapshotsDataModule(data), **resume)
        return model

    with monkeypatch.context() as patch:
        patch.setattr("torchbridge.solvers.neural.images.problem._LEAST_SIDE", 100)
        earlier = run()
    x = fields(2, 2)
    assert torch.equal(pushed(run(ckpt_path=tmp_path / "step=2.ckpt"), x), pushed(earlier, x))
    assert "pairs" not in earlier.fit(data).report


@pytest.mark.parametrize(
    ("settings", "target", "message"),
    [
        ({"coupling": "paired"}, fields(4, 2), "DiffusionBridge"),
        ({"width": 8}, fields(4, 2), "width=8"),
        ({"dim": (1, 9, 9)}, fields(4, 2), r"Brownian\(1\)"),
        ({}, fields(4, 2).repeat(1, 3, 1, 1), "3 channels"),
        ({}, fields(4, 2)[:, 0], r"\(C, H, W\)"),
        ({}, fields(4, 2) * torch.nan, "finite"),
        ({}, [], "no images"),
    ],
)
def test_refusals_name_their_cause(settings, target, message):
    with pytest.raises(ValueError, match=message):
        bridge(**settings).fit({"source": fields(4, 2), "target": target})


def test_a_system_for_the_whole_image_still_takes_flat_states():
    model = bridge((1, 8, 8)).fit(tb.Snapshots([2, 6], [fields(30, 2), fields(30, 8, seed=1)]))
    x = fields(5, 2)
    expected = model.control(3.0, x).flatten(1)
    assert torch.allclose(model.control(3.0, x.view(1, 5, 64))[0], expected, atol=1e-5)
    assert torch.allclose(model.f(torch.tensor(3.0), x.flatten(1)), SIGMA * expected, atol=1e-5)
    assert model.push(fields(2, 2, 64), [2, 6]).shape == (2, 2, 1, 64, 64)


def test_colours_that_vary_together_stay_so():
    tint = torch.tensor([1.0, 0.5, -1.0]).view(3, 1, 1)
    sources = fields(600, 2).view(200, 3, 8, 8).double()
    model = bridge().fit({"source": sources, "target": tint * fields(200, 8, seed=1)})
    ends = pushed(model, sources[:20])
    assert (ends - tint * ends[:, :1]).norm() < 0.1 * ends.norm()

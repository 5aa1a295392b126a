"""`NeuralBridge` on pairs that the user gives: what it learns, says, refuses and holds."""

import warnings

import pytest
import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from torch.utils.data import DataLoader, TensorDataset

import torchbridge as tb
from torchbridge.solvers import lifting
from torchbridge.solvers.neural import design, kept_pairing
from torchbridge.solvers.trainable import wide_states

SMALL = {"width": 32, "depth": 1, "batch_size": 128, "lr": 0.02, "seed": 0}


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def trainer(steps, **options):
    quiet = {
        "logger": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
        "accelerator": "cpu",
    }
    return Trainer(max_steps=steps, enable_checkpointing="callbacks" in options, **quiet, **options)


def loader(*tensors, size=128):
    return DataLoader(TensorDataset(*tensors), size)


def paired(system, steps, network=None, **options):
    return tb.NeuralBridge(system, network, "paired", steps=steps, **SMALL | options)


class Convolution(torch.nn.Module):
    def __init__(self, inputs, outputs):
        super().__init__()
        self.layer = torch.nn.Conv2d(inputs, outputs, 1)

    def forward(self, t, x):
        return self.layer(x)


IMAGES = torch.zeros(4, 1, 4, 4)
BAD_BATCHES = {
    "complex": ([IMAGES + 1j], "real, not complex"),
    "complex targets like labels": ([(torch.zeros(4), torch.zeros(4) + 1j)], "real, not complex"),
    "lists": ([([IMAGES[0], IMAGES[0, :, :2]], [IMAGES[0], IMAGES[0, :, :2]])], "to one shape"),
    "a list": ([[IMAGES[0], IMAGES[0, :, :2], IMAGES[0]]], "to one shape"),
    "nested": (
        [torch.nested.nested_tensor([IMAGES[0, 0], IMAGES[0, 0, :2]], layout=torch.jagged)],
        "to one shape",
    ),
    "items": (DataLoader([IMAGES[0], IMAGES[0, :, :2]], 2), "to one shape"),
    "batches": ([IMAGES, IMAGES[..., :2]], "to one shape"),
    "ends": ([(IMAGES[..., :2], IMAGES)], "to one shape"),
    "after the preview": ([torch.randn(2048, 1, 4, 4), IMAGES.view(4, 1, 2, 8)], "to one shape"),
}


@pytest.mark.parametrize("kind", BAD_BATCHES)
def test_complex_and_ragged_batches_are_refused_with_the_remedy(kind):
    batches, message = BAD_BATCHES[kind]
    with pytest.raises(ValueError, match=message):
        trainer(2).fit(tb.NeuralBridge(tb.Brownian((1, 4, 4)), **SMALL), batches)


def test_a_lost_pairing_is_told_once_and_measuring_it_changes_nothing(monkeypatch):
    x = torch.randn(512, 4).sign()

    def trained():
        torch.manual_seed(1)
        model = tb.NeuralBridge(tb.Brownian(4), steps=40, **SMALL)
        trainer(40).fit(model, loader(x, -x))
        return model, torch.get_rng_state()

    with pytest.warns(UserWarning, match="pairing is lost.*tb.DiffusionBridge"):
        model, state = trained()
    assert all(module.training for module in model.fields.modules())
    assert (model.push(x, [0, 1])[1].sign() != -x).float().mean() > 0.4
    with monkeypatch.context() as patch:
        patch.setattr(kept_pairing, "note_of_loss", lambda *_: None)
        unmeasured, same = trained()
    assert torch.equal(state, same) and all(
        map(torch.equal, model.parameters(), unmeasured.parameters())
    )
    with pytest.warns(UserWarning, match="pairing is lost"):
        trainer(1).fit(model.train(), loader(x, -x))
    assert len(model.report["notes"]) == 1 and "tb.DiffusionBridge" in model.report["notes"][0]


def test_the_interval_that_loses_its_pairs_is_named():
    x, groups = torch.randn(400, 2), torch.arange(400) % 2
    with pytest.warns(UserWarning, match="from time 1 to 2"):
        paired(tb.Brownian(2, 0.3), 40).fit(
            tb.Snapshots([0, 1, 2], [x, x + 1, -x], groups=[groups] * 3)
        )


def test_independent_pairs_have_no_pairing_to_lose():
    model = paired(tb.Brownian(2), 20).fit(tb.Snapshots([0, 1], list(torch.randn(2, 500, 2))))
    assert not model.report.get("notes")


@pytest.mark.parametrize(("rows", "size"), [(512, 2), (64, 3000)])
def test_the_lost_share_vs_known_couplings(rows, size):
    x, y, z = torch.randn(3, rows, size, dtype=torch.float64)

    def lost(targets, ends):
        return kept_pairing.lost_share(
            [kept_pairing.agreement(x, targets, ends, torch.Generator().manual_seed(0))]
        )

    assert lost(-x, x) == pytest.approx(2) and lost(-x, -x / 2 + z / 2) == pytest.approx(
        0.5, abs=0.1
    )
    # Another draw of a random target keeps the pairing, and an independent one has none.
    assert lost(x + y, x + z) == lost(y, x) == lost(torch.ones_like(x), x) == 0


def test_denoising_keeps_its_pairs_and_leaves_no_noise():
    clean = torch.randn(1000, 3).sign().index_fill(1, torch.tensor(0), -1)
    noisy, model = (
        clean + 0.2 * torch.randn_like(clean),
        tb.NeuralBridge(tb.Brownian(3, 0.4), steps=120, **SMALL),
    )
    trainer(120).fit(model, loader(noisy, clean))
    assert model.report["prediction"] == "end" and not model.report.get("notes")
    # The last of a control's 25 steps leaves 0.08.
    assert (model.push(noisy, [0, 1])[1, :, 0] + 1).square().mean().sqrt() < 0.04


@pytest.mark.parametrize(
    ("system", "channels", "prediction"), [(tb.Brownian, 1, "end"), (tb.Langevin, 2, "control")]
)
def test_a_network_written_for_the_control_keeps_its_inputs_and_its_shape(
    system, channels, prediction
):
    data, networks = (
        tb.Snapshots([0, 1], list(torch.randn(2, 6, 1, 2, 2))),
        [Convolution(channels, 1) for _ in "ab"],
    )
    default = paired(system((1, 2, 2)), 1, networks[0]).fit(data)
    control = paired(system((1, 2, 2)), 1, networks[1], prediction="control").fit(data)
    assert default.report["prediction"] == prediction
    x, seen = torch.randn(5, channels, 2, 2), []
    for model in (default, control):
        model.fields[0].average.register_forward_pre_hook(lambda _, inputs: seen.append(inputs))
        model.control(0.3, x)
    torch.testing.assert_close(seen[0], seen[1])


def test_a_checkpoint_whose_default_was_the_control_resumes_with_it(tmp_path, monkeypatch):
    module = tb.SnapshotsDataModule(tb.Snapshots([0, 1], list(torch.randn(2, 50, 2))))
    whole, resumed = (paired(tb.Brownian(2), 4) for _ in "ab")
    with monkeypatch.context() as patch:
        patch.setattr(design, "follows_given_pairs", lambda *_: False)
        saver = ModelCheckpoint(tmp_path, "{step}", every_n_train_steps=2, save_top_k=-1)
        trainer(4, callbacks=[saver]).fit(whole, module)
    trainer(4).fit(resumed, module, ckpt_path=tmp_path / "step=2.ckpt")
    assert (
        resumed.report["prediction"]
        == tb.load(tmp_path / "step=2.ckpt").fields.design.prediction
        == "control"
    )
    assert all(map(torch.equal, whole.parameters(), resumed.parameters()))


def test_validation_keeps_pairs_together_past_the_rows_that_it_takes():
    x = torch.randn(21_000, 2)
    few, many = (
        tb.SnapshotsDataModule(tb.Snapshots([0, 1], [x[:n], x[:n] + 1])) for n in (2000, 21_000)
    )
    model = paired(tb.Brownian(2, 0.1), 20).fit(few.snapshots)
    first, second = (
        trainer(1).validate(model, module, verbose=False)[0]["val_loss"] for module in (few, many)
    )
    # The loss has heavy tails, so two sets of draws agree only roughly. Wrong pairs give over ten
    # times as much.
    assert first / 2 < second < 2 * first
    thinned = lifting.subsample_paths(many.snapshots, 1000, torch.Generator())
    assert len(thinned.points[0]) == 1000 and torch.equal(thinned.points[0] + 1, thinned.points[1])


class Largest(TorchDispatchMode):
    """The most values in any tensor that is made."""

    values = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        self.values = max(
            [self.values, *(x.numel() for x in tree_leaves(result) if isinstance(x, torch.Tensor))]
        )
        return result


@pytest.fixture
def tight(monkeypatch):
    """Bounds that small images reach."""
    monkeypatch.setattr(wide_states, "SAMPLE_VALUES", 2**15)
    monkeypatch.setattr(wide_states, "BLOCK_VALUES", 2**14)


@pytest.mark.parametrize(
    ("system", "coupling"),
    [(tb.Brownian, "sinkhorn"), (tb.Brownian, "independent"), (tb.Langevin, "paired")],
)
def test_no_tensor_outgrows_a_few_images(tight, system, coupling):
    x, system = torch.rand(16, 3, 20, 20), system((3, 20, 20))
    network = Convolution(system.state_shape[0], 3)
    model = tb.NeuralBridge(system, network, coupling, steps=1, batch_size=4, resolution=2)
    with Largest() as largest:
        trainer(1).fit(model, tb.SnapshotsDataModule(tb.Snapshots([0, 1], [x / 2, x])))
        assert model.push(x / 2, [0, 1]).isfinite().all()
    assert largest.values <= 2 * len(x) * system.state_dim


@pytest.mark.filterwarnings("ignore:The given pairing")
def test_a_loader_of_images_is_read_and_stored_up_to_a_bound(tight):
    x, model = (
        torch.rand(200, 3, 20, 20),
        tb.NeuralBridge(tb.Brownian((3, 20, 20)), Convolution(3, 3), resolution=2),
    )
    with Largest() as largest:
        trainer(1).fit(model, loader(x, x, size=5))
    assert (
        largest.values <= 2**15
        and [len(kept) for kept in model.fitted.laws[0].points] == [2**15 // 1200] * 2
    )
    # Each block of the simulator returns its own rows.
    assert torch.equal(model.push(x[:30], [0, 1])[0], x[:30])


SQUARE = tb.Brownian((1, 8, 8))
TAKERS = {
    "bridge": lambda x: tb.Bridge(SQUARE, x, x).sample([0.5]),
    "matching": lambda x: tb.matching_targets(SQUARE, x, x).x,
    "unchecked": lambda x: tb.matching_targets(SQUARE, x, x, check=False).x,
    "generate": lambda x: tb.generate(SQUARE, lambda t, x: x, x, steps=1),
    "sdeint": lambda x: tb.sdeint(SQUARE, x, [0, 1], dt=1),
    "push": lambda x: (
        tb.GaussianBridge(SQUARE)
        .fit(tb.Snapshots([0, 1], list(torch.randn(2, 99, 64))))
        .push(x, [0, 1])
    ),
}


@pytest.mark.parametrize("taker", TAKERS)
def test_a_wide_image_is_not_read_as_flat_rows(taker):
    for shape in [(1, 1, 64, 64), (2, 1, 24, 64)]:
        with pytest.raises(ValueError, match="images of another size"):
            TAKERS[taker](torch.zeros(shape))
    with pytest.warns(UserWarning, match="read as one flat state"):
        TAKERS[taker](torch.zeros(1, 64, 64))
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*another size")
        for shape in [(64, 64), (1, 9, 64), (2, 64, 64), (3, 1, 1, 64), (2, 3, 9, 64)]:
            assert TAKERS[taker](torch.zeros(shape)).shape[-len(shape) :] == shape

"""Targets that come from the pairs' mixture, against the Gaussian bridge."""

import pytest
import torch
from helpers import randn, relative
from training_helpers import same_weights, trainer

import torchbridge as tb
from torchbridge.solvers.mixture import potential_start
from torchbridge.solvers.neural import pair_sampler, smooth_pairs, teacher

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(LeafSpec|exists and is not empty|dirpath has changed).*"
)

TIMES = [1.0, 1.5, 3.0]


@pytest.fixture(autouse=True)
def small_mixtures(monkeypatch):
    monkeypatch.setattr(potential_start, "LADDER", (1,))
    for name, value in {"_STEPS": 1, "_PAIRS": 2000}.items():
        monkeypatch.setattr(smooth_pairs, name, value)


def system():
    return tb.LinearSystem(
        [[0.0, 1.0], [-0.5, -0.2]], [[0.0], [0.3]], [0.3] * 4 + [-1.0] * 4, copies=4
    )


def snapshots(rows=500):
    return tb.Snapshots(TIMES, [k + (1 + k / 2) * randn(rows, 8) for k in range(3)])


def by_heart(examples):
    return lambda t, x, group: examples.target[torch.cdist(x, examples.x.to(x)).argmin(1)]


@pytest.mark.parametrize("baseline", ["gaussian", "none"])
def test_a_network_that_returned_the_targets_would_give_the_exact_control(baseline, monkeypatch):
    data, drawn, taught = snapshots(5000), [], teacher.taught
    monkeypatch.setattr(teacher, "taught", lambda *given: drawn.append(taught(*given)) or drawn[-1])
    model = tb.NeuralBridge(system(), baseline=baseline, steps=1, batch_size=32, width=8).fit(data)
    assert model.report["mixture_pairs"] == model.report["mixture_targets"] == 2
    exact, field, timeline = (
        tb.GaussianBridge(system()).fit(data),
        model.fields[0],
        model.fields.timelines[0],
    )
    for some in drawn[:2]:
        j = int(some.t.min() >= TIMES[1])
        monkeypatch.setattr(
            field, "predict", by_heart(field.examples(timeline, {j: some}, torch.Generator()))
        )
        assert relative(model.control(some.t, some.x), some.control) < 1e-5
        assert relative(some.control, exact.control(some.t, some.x)) < 0.1


@pytest.mark.parametrize("settings", [{"prediction": "end"}, {"coupling": "independent"}])
def test_only_the_control_of_the_bridge_is_taught(settings):
    model = tb.NeuralBridge(system(), steps=1, batch_size=32, width=8, **settings).fit(snapshots())
    assert "mixture_targets" not in model.report and ("mixture_pairs" in model.report) == (
        "prediction" in settings
    )


@pytest.mark.parametrize("had_a_teacher", [True, False])
def test_a_run_resumes_as_it_began(had_a_teacher, monkeypatch, tmp_path):
    module = tb.SnapshotsDataModule(snapshots())
    small = {"steps": 3, "batch_size": 32, "width": 8, "resolution": 2}
    whole, resumed = (tb.NeuralBridge(system(), backward=True, seed=0, **small) for _ in "ab")
    with monkeypatch.context() as earlier:
        if not had_a_teacher:
            earlier.setattr(pair_sampler.PairSampler, "teach", lambda *_: None)
        trainer(tmp_path).fit(whole, datamodule=module)
    trainer(tmp_path / "again").fit(
        resumed, datamodule=module, ckpt_path=tmp_path / "step=1.ckpt", weights_only=True
    )
    assert same_weights(whole, resumed) and ("mixture_targets" in resumed.report) == had_a_teacher

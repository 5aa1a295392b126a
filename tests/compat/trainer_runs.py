"""The training runs behind saved/782f1ed and the questions put to them.

Run with that release's code, this writes the folder. It uses public names only.
"""

import contextlib
import json
import lzma
import shlex
import signal
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import torch
from checkpoint_runs import SMALL, trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning_utilities.core.apply_func import apply_to_collection
from PIL import Image
from records import unpacked
from solver_runs import (
    TIMES,
    TINY,
    brownian,
    cells,
    cloud,
    images,
    inertial,
    of_classes,
    paths,
    seeded,
)
from solver_runs import Network as GroupNetwork
from torch import nn
from torch.utils.data import DataLoader, Dataset, TensorDataset

import torchbridge as tb
from torchbridge.cli import main

SAVED = Path(__file__).parents[1] / "saved" / "782f1ed"
STEPS, HALFWAY = 12, 6
BRIEF = {"steps": STEPS, "batch_size": 8, "lr": 0.01, "seed": 3}
TRANSLATE = (
    "translate noisy clean --steps 4 --batch-size 2 --crop 8 --lr 0.01 --device cpu --out run"
)


def values(salt, *shape):
    return cloud(torch.Size(shape).numel(), salt).flatten()[: torch.Size(shape).numel()].view(shape)


def vectors(dtype=torch.float32):
    source, condition = values(1, 40, 2), values(2, 40, 3)
    target = 3 - 2 * source + condition[:, :2] + values(3, 40, 2) / 2
    return {
        "source": source.to(dtype),
        "target": target.to(dtype),
        "condition": condition.to(dtype),
    }


def classed(size=2):
    classes = torch.arange(42) % 3
    return {"target": values(4, 42, size) + 2 * classes[:, None], "condition": classes}


def pairs():
    return {name: vectors()[name] for name in ("source", "target")}


def pictures():
    source = values(5, 9, 1, 6, 7)
    return {
        "source": source,
        "target": source.sign() + values(6, 9, 1, 6, 7) / 4,
        "condition": torch.arange(9) % 2,
    }


class Flipped(Dataset):
    """Pairs whose sign is drawn from torch's global generator each time that they are read."""

    def __init__(self):
        self.pairs = pairs()

    def __len__(self):
        return 40

    def __getitem__(self, row):
        sign = 2 * torch.randint(2, ()) - 1
        return {name: sign * x[row] for name, x in self.pairs.items()}


def paired_snapshots():
    return tb.Snapshots([0, 1], list(pairs().values()))


def drifting_snapshots():
    """With enough rows for the Gaussian baseline."""
    return tb.Snapshots([0, 1], [values(7, 60, 2), 2 * values(8, 60, 2) + 1])


def from_noise(size):
    data = classed(size)
    return tb.Snapshots.from_noise(data["target"], data["condition"])


class Network(nn.Module):
    """A user's own network, whose first weights depend on no random numbers."""

    def __init__(self, size=2, given=0, classes=0, dropout=0.0):
        super().__init__()
        self.first, self.last = nn.Linear(1 + size + given, 6), nn.Linear(6, size)
        self.classes = nn.Embedding(classes + 1, 6) if classes else None
        self.dropout = nn.Dropout(dropout)
        for salt, parameter in enumerate(self.parameters()):
            parameter.data = values(salt, *parameter.shape) / 2

    def forward(self, t, x, source=None, condition=None):
        given = [
            part for part in (source, condition) if part is not None and part.is_floating_point()
        ]
        hidden = self.first(torch.cat([t[:, None], x, *given], 1))
        if self.classes is not None:
            hidden = hidden + self.classes(condition)
        return self.last(self.dropout(hidden.tanh()))


def of_snapshots(model, times=TIMES, pull=False):
    return paths(model, times, pull)


def of_groups(model):
    found = {f"{name} of gappy": x for name, x in paths(model, (0.0, 3.5), group="gappy").items()}
    mixed = model.sample([0.5, 1.5], 3, group=["whole", "early", "gappy"], generator=seeded())
    return found | {"sample of mixed groups": mixed}


def given_in(data):
    """The first three targets, and what `generate` takes for them."""
    first = {name: x[:3] for name, x in data().items()}
    return first.pop("target"), first


def expected_target(model, data):
    return {
        "one evaluation": model.generate(
            **given_in(data)[1], n=3, evaluations=1, generator=seeded()
        )
    }


def samples(model, data, evaluations=4):
    given = given_in(data)[1]
    draw = partial(model.generate, n=3, evaluations=evaluations)
    found = expected_target(model, data)
    for noise in (0.0, 1.0):
        found[f"noise {noise}"] = draw(**given, noise=noise, generator=seeded())
        if "condition" in given:
            found[f"guided, noise {noise}"] = draw(
                **given, guidance=2.0, noise=noise, generator=seeded()
            )
    if "condition" in given:
        found["no condition"] = draw(given.get("source"), generator=seeded())
    return found


def of_diffusion(model, data):
    target, given = given_in(data)
    found = samples(model, data)
    found["log_density"] = model.log_density(target, **given, steps=3, generator=seeded())
    sde = model.sde(**given, guidance=2.0 if "condition" in given else 1.0)
    found["start"] = start = sde.start(3, generator=seeded())
    return found | {f"drift at {t}": sde.f(torch.tensor(t), start + t) for t in (0.0, 0.6)}


class Run(NamedTuple):
    """`blank` builds the untrained model, and is given a new `network` if the run has one."""

    blank: Callable
    data: Callable
    question: Callable
    network: Callable | None = None
    teacher: str | None = None


def neural(system, data, question, network=None, **settings):
    return Run(
        lambda own: tb.NeuralBridge(system(), own, **TINY | settings), data, question, network
    )


def diffusion(system, data, network=None, question=of_diffusion, asked=None, **settings):
    def blank(own):
        return tb.DiffusionBridge(system(), own, **BRIEF | settings)

    return Run(blank, data, partial(question, data=asked or data), network)


def in_float64(run):
    return run._replace(blank=lambda own: run.blank(own).double())


def with_tiny_unet(run):
    return run._replace(blank=lambda _: run.blank(tb.networks.UNet(width=2, depth=1)))


def student_of(teacher, data, network=None):
    return Run(None, data, partial(samples, data=data, evaluations=2), network, teacher)


GROUPED = partial(cells, grouped=True)
UNIT_TIME = partial(of_snapshots, times=(0, 1))
CLASS_NETWORK = partial(Network, classes=3)
PAIR_NETWORK = partial(Network, given=2)
MIXTURES = {
    "mixture": Run(
        lambda _: tb.MixtureBridge(brownian(), 2, "full", steps=STEPS, **SMALL), cells, of_snapshots
    ),
    "mixture_groups": Run(
        lambda _: tb.MixtureBridge(brownian(), 2, "diagonal", steps=STEPS, **SMALL),
        GROUPED,
        of_groups,
    ),
}
NEURAL = {
    "neural_control": neural(brownian, cells, of_snapshots, baseline="none"),
    "neural_baseline": neural(brownian, drifting_snapshots, UNIT_TIME, baseline="gaussian"),
    "neural_paired": neural(brownian, paired_snapshots, UNIT_TIME, coupling="paired"),
    "neural_rounds": neural(
        brownian, drifting_snapshots, partial(UNIT_TIME, pull=True), steps=4, rounds=2
    ),
    "neural_groups": neural(brownian, GROUPED, of_groups),
    "neural_own_network": neural(brownian, GROUPED, of_groups, GroupNetwork),
    "neural_loader": neural(
        lambda: tb.Brownian((1, 2, 2)),
        lambda: DataLoader(TensorDataset(*images()), 8),
        of_classes,
        groups=3,
    ),
    "neural_noise": neural(brownian, partial(from_noise, 2), of_classes),
    "neural_noise_positions": neural(inertial, partial(from_noise, 2), of_classes),
    "neural_noise_states": neural(inertial, partial(from_noise, 4), of_classes),
}
DIFFUSIONS = {
    "diffusion_vectors": diffusion(brownian, vectors),
    "diffusion_classes": diffusion(brownian, classed),
    "diffusion_images": with_tiny_unet(diffusion(lambda: tb.Brownian(1), pictures, crop=4)),
    "diffusion_dataset": diffusion(brownian, Flipped, PAIR_NETWORK, asked=pairs),
    "diffusion_loader": diffusion(
        brownian,
        lambda: DataLoader(TensorDataset(*pairs().values()), 14),
        PAIR_NETWORK,
        asked=pairs,
    ),
    "diffusion_dropout": diffusion(
        brownian, classed, partial(CLASS_NETWORK, dropout=0.3), unconditional=0.2
    ),
    "diffusion_positions": diffusion(inertial, pairs, PAIR_NETWORK),
    "diffusion_schedule": diffusion(lambda: tb.schedules.goub(2), pairs, PAIR_NETWORK),
    "diffusion_float64": in_float64(
        diffusion(
            brownian, partial(vectors, torch.float64), partial(Network, given=5), unconditional=0.2
        )
    ),
}
STUDENTS = {
    "student_classes": student_of(
        "diffusion_dropout", classed, DIFFUSIONS["diffusion_dropout"].network
    ),
    "student_images": student_of("diffusion_images", pictures),
}
# The release's samples, densities and SDE are wrong under full states, so only the expected target
# is on record.
FULL_STATES = {
    "diffusion_states": diffusion(
        lambda: tb.Langevin(1, friction=0.5), pairs, PAIR_NETWORK, expected_target
    )
}
RUNS = MIXTURES | NEURAL | DIFFUSIONS | STUDENTS | FULL_STATES
# The runs whose seed has to give the release's weights.
SEEDED = [*MIXTURES, *DIFFUSIONS, *STUDENTS]


def opened(path, run):
    return tb.load(path, network=run.network and run.network())


def blank(run, folder):
    """The untrained model. A student's comes from its stored teacher."""
    if run.teacher:
        return opened(unpacked(SAVED / f"{run.teacher}.pt", folder), run).distil(steps=STEPS)
    return run.blank(run.network and run.network())


def restored(state, run):
    """A new model that has loaded the state dict. A student's is built like its teacher."""
    model = RUNS[run.teacher].blank if run.teacher else run.blank
    model = model(run.network and run.network())
    model.load_state_dict(state)
    return model.eval()


def train(run, folder, *callbacks, **resuming):
    model, data = blank(run, folder), run.data()
    if isinstance(data, tb.Snapshots):
        data = tb.SnapshotsDataModule(data)
    elif not isinstance(data, DataLoader):
        data = tb.PairsDataModule(data)
    trainer(folder, *callbacks).fit(model, data, **resuming)
    return model.eval()


def answers(model, run):
    """As plain data."""
    with torch.no_grad():
        found = run.question(model)
    dtypes = sorted({str(x.dtype) for x in found.values()})
    about = {"class": type(model).__name__, "steps": model.report["steps"], "dtypes": dtypes}
    return about | {name: x.tolist() for name, x in found.items()}


def write_image_folders():
    """As PGM files written byte by byte, because a checkpoint holds a digest of the files."""
    for salt, folder in enumerate(("noisy", "clean")):
        Path(folder).mkdir()
        for index, image in enumerate(values(salt, 4, 10, 11)):
            pixels = bytes((128 * (image + 1)).int().flatten().tolist())
            Path(folder, f"{index}.pgm").write_bytes(b"P5\n11 10\n255\n" + pixels)


def translated():
    """What the finished command left in run/."""
    report = json.loads(Path("run/report.json").read_text())
    found = samples(
        tb.load("run/model.pt"),
        lambda: {name: pictures()[name] for name in ("source", "target")},
        2,
    )
    with Image.open("run/sheet.png") as sheet:
        return {"report": report, "sheet": list(sheet.size)} | {
            name: x.tolist() for name, x in found.items()
        }


# Writing the folder.


def coarse(contents, kept=lambda x: x.numel() < 500):
    """With the large tensors rounded to powers of two, so that a default network packs small."""

    def rounded(x):
        return (
            x if kept(x) or not x.is_floating_point() else x.sign() * x.abs().log2().round().exp2()
        )

    return apply_to_collection(contents, torch.Tensor, rounded)


def coarse_checkpoint(checkpoint):
    return checkpoint | {key: coarse(checkpoint[key]) for key in ("state_dict", "optimizer_states")}


def pack(path):
    (SAVED / f"{path.name}.xz").write_bytes(
        lzma.compress(path.read_bytes(), preset=lzma.PRESET_EXTREME | 6)
    )


def record(name, found):
    short = json.loads(json.dumps(found), parse_float=lambda text: float(f"{float(text):.7g}"))
    lines = [
        f"{json.dumps(key)}: {json.dumps(value, separators=(',', ':'))}"
        for key, value in short.items()
    ]
    (SAVED / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


def write_run(name, run, folder):
    torch.manual_seed(0)
    found = {"fit": answers(blank(run, folder).fit(run.data()), run)} if name in SEEDED else {}
    train(
        run, folder, ModelCheckpoint(folder, "{step}", every_n_train_steps=HALFWAY, save_top_k=-1)
    )
    # The callback's state is the paths of this machine.
    checkpoint = torch.load(folder / f"step={HALFWAY}.ckpt") | {"callbacks": {}}
    large = name not in MIXTURES | NEURAL
    torch.save(
        coarse_checkpoint(checkpoint) if large else checkpoint, halfway := folder / f"{name}.ckpt"
    )
    found["halfway"] = answers(opened(halfway, run), run)
    model = train(run, folder, ckpt_path=halfway, weights_only=True)
    found["resumed"] = answers(model, run)
    if large:
        model.load_state_dict(coarse(model.state_dict()))
    found["saved"] = answers(model, run)
    model.save(folder / f"{name}.pt")
    torch.save(model.state_dict(), folder / f"{name}_state.pt")
    for path in folder.glob(f"{name}[._]*"):
        pack(path)
    record(name, found)


def write_translation():
    write_image_folders()

    def interrupt(model):
        if model.global_step == 1:
            signal.raise_signal(signal.SIGINT)

    with mock.patch.object(tb.DiffusionBridge, "on_after_backward", interrupt):
        assert main(shlex.split(TRANSLATE)) == 130
    torch.save(coarse_checkpoint(torch.load("run/checkpoint.ckpt")), "translate.ckpt")
    pack(Path("translate.ckpt"))
    Path("translate.ckpt").replace("run/checkpoint.ckpt")
    assert main(shlex.split(f"{TRANSLATE} --resume")) == 0
    record("translate", translated())


def write():
    SAVED.mkdir()
    for name, run in RUNS.items():
        with tempfile.TemporaryDirectory() as folder:
            write_run(name, run, Path(folder))
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        write_translation()


if __name__ == "__main__":
    write()

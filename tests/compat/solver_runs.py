"""The fits behind saved/7c3ebcd and the questions put to them.

Run with that release's code, this writes the folder.
"""

import json
import lzma
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import torch
from checkpoint_runs import SMALL, probes, trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchbridge as tb
from torchbridge.solvers.model import Model

SAVED = Path(__file__).parents[1] / "saved" / "7c3ebcd"
TIMES = (0.0, 1.0, 2.0, 3.5)
# The times at which each group is there.
GROUPS = {"early": TIMES[:3], "gappy": (0.0, 1.0, 3.5), "late": TIMES[1:], "whole": TIMES}
TINY = {"steps": 12, "width": 4, "depth": 1, "resolution": 3, **SMALL}


def cloud(size, salt):
    """Whole numbers over a power of two, so that every machine has the same bits."""
    return (((torch.arange(2 * size) + 37 * salt) ** 2 * 7 + salt) % 251 / 128 - 1).view(size, 2)


def cells(grouped=False, **more):
    """Named rows with labels, of unequal weights, that drift.

    Groups are interleaved and of unequal sizes.
    """
    rows = [
        (time, group, place, point + torch.tensor([time, code / 2 - time / 4]))
        for code, (group, times) in enumerate(GROUPS.items() if grouped else [(None, TIMES)])
        for time in times
        for place, point in enumerate(cloud(5 + code if grouped else 9, int(2 * time) + 8 * code))
    ]
    times, groups, places, points = zip(*sorted(rows, key=lambda row: row[2]))
    return tb.Snapshots(
        list(times),
        torch.stack(points),
        [1.0 + place % 2 for place in places],
        labels=["glia" if place % 3 else "neuron" for place in places],
        groups=list(groups) if grouped else None,
        names=[f"c{row}" for row in range(len(rows))],
        **more,
    )


def images():
    return cloud(48, 1).view(24, 1, 2, 2), torch.arange(24) % 3


class Network(nn.Module):
    def __init__(self):
        super().__init__()
        self.group = nn.Embedding(len(GROUPS), 6)
        self.first, self.last = nn.Linear(3, 6), nn.Linear(6, 2)

    def forward(self, t, x, group):
        return self.last((self.first(torch.cat([t[:, None], x], 1)) + self.group(group)).tanh())


class Independent(Model):
    """The manual's solver, with the control that it leaves to the reader.

    That control is a pull towards the next snapshot's mean.
    """

    def __init__(self, system):
        super().__init__()
        self._setup(system)

    def fit(self, data):
        data = self._adopt(data)
        self._keep("points", data.points)
        self._keep("masses", data.weights)
        return self

    def _land(self, j, t, x, generator):
        return self._start(j + 1, len(x), generator)

    def _control(self, j, t, x):
        return (self._start(j + 1, 90, seeded()).mean(0) - x) / (self.times[j + 1] - t[..., None])


def seeded():
    return torch.Generator().manual_seed(7)


def paths(model, times, pull=False, **group):
    """Questions about paths between the first and the last of `times`."""
    x, (first, *_, last) = probes(model).view(3, *model.system.state_shape), times
    ts = [first + share * (last - first) for share in (0.0, 0.2, 0.7, 1.0)]
    seen = model.sample([first], 3, generator=seeded(), **group)[0]
    found = {
        "sample": model.sample(ts, 3, state=True, generator=seeded(), **group),
        "sample late": model.sample(ts[2:3], 3, generator=seeded(), **group),
        "push": model.push(x, ts[1:], generator=seeded(), **group),
        "control": model.control(torch.tensor([ts[0], ts[1], ts[2]]), x, **group),
    }
    if seen.shape != x.shape:
        found["push positions"] = model.push(seen, ts[:2], generator=seeded(), **group)
    return found | (
        {"pull": model.pull(x, ts[-2::-1], generator=seeded(), **group)} if pull else {}
    )


def lineages(model):
    fates = {"fates": model.fates(0, 3.5), "origins": model.fates(2, 1)}
    found = {name: frame.to_dict("split") for name, frame in fates.items()}
    return found | {"plan": model.plan(1, 2), "plan across a snapshot": model.plan(1, 3.5)}


def growth(model):
    return {f"growth at {time}": model.growth(time) for time in TIMES}


def of_one_population(model, pull=False):
    found = paths(model, TIMES, pull) | lineages(model)
    return found | {
        "sample from rows": model.sample([0.0, 1.5], 4, rows=["c0", "c8"], generator=seeded())
    }


def of_groups(model, pull=False):
    found = {
        f"{question} of {group}": answer
        for group, times in GROUPS.items()
        for question, answer in paths(model, times, pull, group=group).items()
    }
    mixed = ["whole", "early", "gappy"]
    return found | {
        "sample of mixed groups": model.sample([0.5, 1.5], 3, group=mixed, generator=seeded()),
        "control of mixed groups": model.control(1.5, probes(model), group=mixed),
        "control of for_group": model.for_group("late").control(1.5, probes(model)),
    }


def of_classes(model):
    return {
        f"{name} of {group}": answer
        for group in (0, 2)
        for name, answer in paths(model, (0, 1), group=group).items()
    }


def forecast(model, **group):
    return {"forecast": model.forecast([4.0, 5.0], 3, generator=seeded(), **group)}


def fitted(data):
    return lambda model: model.fit(data())


def streamed(model):
    with tempfile.TemporaryDirectory() as folder:
        trainer(folder).fit(model, DataLoader(TensorDataset(*images()), 8))
    return model.eval()


class Run(NamedTuple):
    blank: Callable
    fit: Callable
    questions: list[Callable]
    network: Callable | None = None


def brownian():
    return tb.Brownian(2, 0.7)


def inertial():
    return tb.Langevin(2, friction=0.5)


SIZES = [100, 150, 300, 200]
ONE, MANY = fitted(cells), fitted(partial(cells, grouped=True))
CLASSES = fitted(lambda: tb.Snapshots.from_noise(*images()))
FORWARD = [of_groups, lineages, partial(forecast, group="gappy")]
BOTH_WAYS = [partial(of_groups, pull=True), *FORWARD[1:]]
RUNS = {
    "sinkhorn_groups": Run(lambda: tb.SinkhornBridge(brownian()), MANY, BOTH_WAYS),
    "gaussian_groups": Run(lambda: tb.GaussianBridge(brownian()), MANY, BOTH_WAYS),
    "mixture_groups": Run(
        lambda: tb.MixtureBridge(brownian(), 2, "full", steps=12, **SMALL), MANY, FORWARD
    ),
    "neural_groups": Run(lambda: tb.NeuralBridge(brownian(), **TINY), MANY, FORWARD),
    "sinkhorn_growth": Run(
        lambda: tb.SinkhornBridge(brownian(), growth=True),
        fitted(partial(cells, sizes=SIZES)),
        [of_one_population, growth, forecast],
    ),
    "sinkhorn_growth_groups": Run(
        lambda: tb.SinkhornBridge(brownian(), growth=2.0),
        fitted(partial(cells, grouped=True, sizes=SIZES)),
        [of_groups, lineages, growth],
    ),
    "sinkhorn_positions": Run(
        lambda: tb.SinkhornBridge(inertial(), paths=26, sweeps=2),
        ONE,
        [partial(of_one_population, pull=True)],
    ),
    "sinkhorn_positions_groups": Run(
        lambda: tb.SinkhornBridge(inertial(), paths=16, sweeps=2), MANY, [of_groups, lineages]
    ),
    "gaussian_positions": Run(
        lambda: tb.GaussianBridge(inertial()), ONE, [partial(paths, times=TIMES, pull=True)]
    ),
    "sinkhorn_for_group": Run(
        lambda: tb.SinkhornBridge(brownian()),
        lambda model: MANY(model).for_group("gappy"),
        [partial(paths, times=GROUPS["gappy"], pull=True), forecast],
    ),
    "sinkhorn_noise": Run(lambda: tb.SinkhornBridge(tb.Brownian((1, 2, 2))), CLASSES, [of_classes]),
    "gaussian_noise": Run(lambda: tb.GaussianBridge(tb.Langevin((1, 2, 2))), CLASSES, [of_classes]),
    "mixture_noise": Run(
        lambda: tb.MixtureBridge(tb.Brownian((1, 2, 2)), 2, "diagonal", steps=12, **SMALL),
        CLASSES,
        [of_classes],
    ),
    "neural_noise": Run(
        lambda: tb.NeuralBridge(tb.Langevin((1, 2, 2), sigma=3.0), **TINY), CLASSES, [of_classes]
    ),
    "neural_loader": Run(
        lambda: tb.NeuralBridge(tb.Brownian((1, 2, 2)), groups=3, **TINY), streamed, [of_classes]
    ),
    "neural_own_network": Run(
        lambda: tb.NeuralBridge(brownian(), Network(), **TINY), MANY, [of_groups], Network
    ),
    "neural_backward": Run(
        lambda: tb.NeuralBridge(brownian(), backward=True, **TINY),
        ONE,
        [partial(of_one_population, pull=True)],
    ),
}
# A file cannot name a class from outside the package, so this one has a state dict alone.
OWN_SOLVER = Run(lambda: Independent(brownian()), ONE, [partial(paths, times=TIMES)])
CHECKPOINTED = Run(RUNS["neural_groups"].blank, MANY, [of_groups])


def answers(model, run):
    """As plain data. The last loss is left out of the report, as it is from a state dict."""
    found = {"solver": type(model).__name__, "times": model.times}
    found["report"] = json.loads(
        json.dumps({name: value for name, value in model.report.items() if name != "loss"})
    )
    with torch.no_grad():
        for question in run.questions:
            found |= question(model)
    return json.loads(json.dumps(found, default=torch.Tensor.tolist))


def weights(model):
    """Sorted, so that neither their names nor their order matter."""
    return (
        torch.cat([x.detach().flatten() for x in model.parameters() if x.requires_grad])
        .sort()
        .values
    )


def train(folder, *callbacks, **resuming):
    model = CHECKPOINTED.blank()
    trainer(folder, *callbacks).fit(
        model, datamodule=tb.SnapshotsDataModule(cells(grouped=True)), **resuming
    )
    return model.eval()


def record(name, found):
    short = json.loads(json.dumps(found), parse_float=lambda text: float(f"{float(text):.7g}"))
    lines = [
        f"{json.dumps(key)}: {json.dumps(value, separators=(',', ':'))}"
        for key, value in short.items()
    ]
    (SAVED / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


def write():
    SAVED.mkdir()
    for name, run in (RUNS | {"own_solver": OWN_SOLVER}).items():
        torch.manual_seed(0)
        model = run.fit(run.blank())
        if name in RUNS:
            model.save(SAVED / f"{name}.pt")
        torch.save(model.state_dict(), SAVED / f"{name}_state.pt")
        record(name, answers(model, run))
    with tempfile.TemporaryDirectory() as folder:
        model = train(
            folder, ModelCheckpoint(folder, "{step}", every_n_train_steps=6, save_top_k=-1)
        )
        checkpoint = torch.load(Path(folder, "step=6.ckpt"))
    # The callback's state is the paths of this machine.
    torch.save(checkpoint | {"callbacks": {}}, SAVED / "neural_groups_step6.ckpt")
    record(
        "neural_groups_step6", answers(tb.load(SAVED / "neural_groups_step6.ckpt"), CHECKPOINTED)
    )
    record(
        "neural_groups_resumed", answers(model, CHECKPOINTED) | {"weights": weights(model).tolist()}
    )
    # A NeuralBridge with a missing group keeps thousands of paths through the same few points.
    for path in [path for path in SAVED.iterdir() if path.stat().st_size > 2**16]:
        path.with_name(f"{path.name}.xz").write_bytes(
            lzma.compress(path.read_bytes(), preset=lzma.PRESET_EXTREME | 6)
        )
        path.unlink()


if __name__ == "__main__":
    write()

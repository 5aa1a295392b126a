"""From two folders to a trained model, its report and its sheet."""

import argparse
import hashlib
from pathlib import Path

from torch.utils.data import Subset

from torchbridge import _random
from torchbridge._signals import Stopped, number_of
from torchbridge.catalogue import load
from torchbridge.cli import held_out, reports, resumable
from torchbridge.cli import options as shared
from torchbridge.data.image_pairs import ImagePairs
from torchbridge.diffusion.diffusion_bridge import DiffusionBridge
from torchbridge.diffusion.feed import PairsDataModule
from torchbridge.readers.image_folders import counted
from torchbridge.systems.named import Brownian

_DECISIVE = ("steps", "batch_size", "crop", "lr", "hold_out", "seed")


def _plan(options: argparse.Namespace, pairs: ImagePairs) -> resumable.Plan:
    flags = {f"--{name.replace('_', '-')}": getattr(options, name) for name in _DECISIVE}
    digest = hashlib.blake2b(digest_size=8)
    for path in (*pairs.source_files, *pairs.target_files):
        digest.update(path.read_bytes())
    return flags | {"images": digest.hexdigest()}


def write_results(folder: Path, checkpoint: Path, options: argparse.Namespace) -> None:
    rate = {} if options.lr is None else {"lr": options.lr}
    model = DiffusionBridge(
        Brownian(1),
        steps=options.steps,
        batch_size=options.batch_size,
        crop=options.crop,
        seed=options.seed,
        **rate,
    )
    device, pairs = shared.device(options), ImagePairs(options.source, options.target)
    held, plan = (
        held_out.choose(len(pairs), options.hold_out, _random.seeded(options.seed)),
        _plan(options, pairs),
    )
    training = Subset(pairs, [index for index in range(len(pairs)) if index not in held])
    step, steps = (
        resumable.check(checkpoint, plan) if options.resume else 0,
        model.steps_for(PairsDataModule(training)),
    )
    print(pairs, *pairs.notes, sep="\n")
    if step < steps:
        resumed = f", from step {step}" * options.resume
        print(
            f"Training on {counted(len(training), 'pair')} for {counted(steps, 'step')}{resumed}.",
            flush=True,
        )
        resumable.fit(
            model.to(device), PairsDataModule(training), steps, checkpoint, plan, options.resume
        )
    try:
        trained = load(checkpoint).to(device)
        assert isinstance(trained, DiffusionBridge)
        _describe(folder, trained, pairs, held, options)
    except (KeyboardInterrupt, Stopped) as stop:
        number = number_of(stop)
        assert number is not None
        raise resumable.stopped(number, checkpoint, "after training") from None


def _describe(
    folder: Path,
    model: DiffusionBridge,
    pairs: ImagePairs,
    held: list[int],
    options: argparse.Namespace,
) -> None:
    generator = _random.seeded(options.seed)
    scores = held_out.scores(model, pairs, held, generator)
    if held:
        held_out.write_sheet(folder / "sheet.png", model, pairs, held, generator)
        before, after = ("none" if score is None else f"{score:.2f} dB" for score in scores)
        scored = counted(len(held), "held-out pair")
        print(f"PSNR on {scored}: sources {before}, one evaluation {after}.")
    model.report["images"] = {"target_depths": pairs.target_depths}
    model.save(folder / "model.pt")
    settings = {name: getattr(options, name) for name in ("source", "target", "seed")}
    settings |= {name: getattr(model.settings, name) for name in ("steps", "batch_size", "lr")}
    report = {
        "settings": settings
        | {"crop": model.decided.crop, "hold_out": len(held), "device": str(model.device)},
        "data": {"pairs": len(pairs), "held_out": [pairs.names[index] for index in held]}
        | {
            name: getattr(pairs, name)
            for name in ("source_channels", "target_channels", "target_depths", "zoom")
        },
        "notes": pairs.notes,
        "psnr": scores._asdict(),
        "training": {name: model.report[name] for name in ("steps", "loss")},
    }
    reports.write(folder, report)

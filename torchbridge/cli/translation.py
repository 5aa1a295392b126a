"""From two folders to a trained model, its report and its sheet."""

import argparse
import hashlib
from collections.abc import Iterable
from pathlib import Path

from torchbridge._signals import Stopped, number_of
from torchbridge.catalogue import load
from torchbridge.cli import options as shared
from torchbridge.cli import reports, resumable
from torchbridge.cli.paired import Paired
from torchbridge.cli.unpaired import Unpaired
from torchbridge.data.model_scales import Scales, record_of
from torchbridge.engine.module import Engine
from torchbridge.readers.image_folders import counted

_DECISIVE = ("unpaired", "sigma", *shared.TRAINING, "hold_out")


def _digest(files: Iterable[Path]) -> str:
    digest = hashlib.blake2b(digest_size=8)
    for path in files:
        digest.update(path.read_bytes())
    return digest.hexdigest()


def _plan(options: argparse.Namespace, files: Iterable[Path]) -> resumable.Plan:
    flags = {f"--{name.replace('_', '-')}": getattr(options, name) for name in _DECISIVE}
    start = _digest([Path(options.start).expanduser()]) if options.start else None
    return flags | {"images": _digest(files), "weights from --from": start}


def write_results(folder: Path, checkpoint: Path, options: argparse.Namespace) -> None:
    device = shared.device(options)
    # An older checkpoint has no scales, and goes on with values that go by their type.
    rescale = not options.resume or Scales.stored(load(checkpoint).report) is not None
    problem = Unpaired(options) if options.unpaired else Paired(options, rescale)
    plan = _plan(options, problem.files)
    step = resumable.check(checkpoint, plan) if options.resume else 0
    steps = problem.steps
    print(problem.data, *problem.data.notes, *problem.remarks, sep="\n")
    if step < steps:
        resumed = f", from step {step}" * options.resume
        print(f"Training on {problem.examples} for {counted(steps, 'step')}{resumed}.", flush=True)
        model = problem.model.to(device)
        facts = record_of(problem.data) if rescale else {}
        resumable.fit(model, problem.feed, steps, checkpoint, plan, options.resume, facts)
    try:
        trained = load(checkpoint).to(device)
        assert isinstance(trained, Engine)
        _describe(folder, trained, problem, options)
    except (KeyboardInterrupt, Stopped) as stop:
        number = number_of(stop)
        assert number is not None
        raise resumable.stopped(number, checkpoint, "after training") from None


def _describe(
    folder: Path, model: Engine, problem: Paired | Unpaired, options: argparse.Namespace
) -> None:
    report = problem.describe(folder, model)
    model.report |= record_of(problem.data)
    model.save(folder / "model.pt")
    settings = {name: getattr(options, name) for name in ("source", "target", "seed")}
    settings |= {name: getattr(model.settings, name) for name in ("steps", "batch_size", "lr")}
    settings |= report["settings"]
    report["settings"] = settings | {"hold_out": len(problem.held), "device": str(model.device)}
    report["notes"] = problem.data.notes
    report["training"] = {name: model.report[name] for name in ("steps", "loss")}
    reports.write(folder, report)

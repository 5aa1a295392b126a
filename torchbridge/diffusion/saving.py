"""What a `DiffusionBridge` has learned, as plain data and back."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from torchbridge.denoising.focus import Focus
from torchbridge.diffusion.defaults import even_focus
from torchbridge.diffusion.learned import LearnedDenoiser
from torchbridge.diffusion.objective import new_denoiser
from torchbridge.diffusion.task import Task
from torchbridge.engine.placement import takes_stored_dtypes
from torchbridge.engine.seeds import Seeds
from torchbridge.storage.descriptions import Record
from torchbridge.storage.state import under


def describe(learned: LearnedDenoiser | None) -> Record:
    if learned is None:
        return {"task": None, "stages": []}
    focus = learned.focus._asdict()
    return {"task": learned.task._asdict(), "stages": learned.stages, "focus": focus}


def restore(model: Any, description: Record, state: Mapping[str, Tensor]) -> LearnedDenoiser | None:
    """Return a denoiser with a place for each tensor of the model's state dict."""
    if not description["task"]:
        return None
    learned = _with_places(model, description, state)
    learned.focus = even_focus(learned.task, model.settings.own_network)
    if "focus" in description:
        learned.focus = Focus(**description["focus"])
    return learned


def _with_places(model: Any, description: Record, state: Mapping[str, Tensor]) -> LearnedDenoiser:
    task = Task.from_record(description["task"])
    stages = description["stages"]
    state = under(state, "predictor.")
    units = under(state, "units.")
    present: LearnedDenoiser | None = model.predictor
    if present is None:
        learned = new_denoiser(model, task, units, Seeds(0), stages)
        if takes_stored_dtypes(model):
            learned.take_dtypes(state)
        return learned
    same_kind = task.inputs == present.task.inputs and stages == present.stages
    if not same_kind or not present.has_shapes_of(state):
        return new_denoiser(model, task, units, Seeds(0), stages)
    # An optimizer may hold the present parameters, so they stay.
    if units:
        present.take_units(task, units)
    present.follow(model.system)
    return present

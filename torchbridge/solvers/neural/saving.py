"""The drift models as plain data, and back."""

from collections.abc import Mapping

import torch
from torch import Tensor

from torchbridge.compat.neural import FirstControlNetwork, TriangularSchedule
from torchbridge.data.schema import Schema
from torchbridge.engine.seeds import Seeds
from torchbridge.solvers.laws.timeline import Timeline
from torchbridge.solvers.neural.design import Design, NeuralSettings
from torchbridge.solvers.neural.drift_models import Blueprint, DriftModels, directions
from torchbridge.storage.descriptions import Record
from torchbridge.storage.state import under
from torchbridge.systems.in_basis import in_modes
from torchbridge.systems.linear import LinearSystem


def describe(drifts: DriftModels) -> Record:
    if drifts.design is None:
        return {}
    times = drifts.timelines[0].times
    design = drifts.design._asdict()
    return {"design": design, "times": times, "groups": drifts.groups, "crop": drifts.crop}


def _blueprint(system: LinearSystem, settings: NeuralSettings, description: Record) -> Blueprint:
    built = description["fit"]
    schema = Schema.from_record(description["schema"])
    modal, frame = in_modes(system)
    timeline = Timeline(modal, tuple(built["times"]), len(schema.columns), schema.noise)
    blueprint = Blueprint(Design(**built["design"]), settings, timeline, schema, built["groups"])
    blueprint = blueprint._replace(basis=frame.basis)
    if not blueprint.design.gated:
        blueprint = blueprint._replace(control_network=FirstControlNetwork)
    if not blueprint.design.symmetric:
        blueprint = blueprint._replace(schedule_type=TriangularSchedule)
    return blueprint


def restore(
    present: DriftModels,
    system: LinearSystem,
    settings: NeuralSettings,
    description: Record,
    state: Mapping[str, Tensor],
    device: torch.device,
    dtype: object,
) -> DriftModels:
    """Return drift models with a place for each tensor of a model's state dict."""
    if not description["times"]:
        return DriftModels.holding(present[0].network if settings.own_network else None)
    blueprint = _blueprint(system, settings, description)
    # An optimizer may hold the present parameters, so they stay if they can.
    if blueprint.design == present.design and present[0].has_shapes_of(under(state, "fields.0.")):
        present.timelines = directions(blueprint.timeline, settings.backward)
        present.groups = blueprint.groups
        return present
    return present.renewed(blueprint, Seeds(description["fit"]["seed"]), device, dtype)

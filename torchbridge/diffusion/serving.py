"""Whether a system serves targets of a shape: as its states, or with a copy for each value."""

import math
import warnings
from collections.abc import Iterable

import torch
from torch import Tensor

from torchbridge.systems.in_basis import InBasis
from torchbridge.systems.linear import LinearSystem

Shape = tuple[int, ...]


def check_fields(system: InBasis, target: Shape, has_periods: bool) -> None:
    """Refuse targets that are not whole fields of the system's basis, shaped or flat."""
    if has_periods:
        raise ValueError("A system in a basis mixes the features, so they can have no periods.")
    size = math.prod(target)
    own = system.basis.shape
    layout = system.state_layout()
    are_components = not size % system.copies and size <= system.state_dim
    is_shaped = target[-len(own) :] == own or target in ((size,), layout.shape_of(size))
    if not (are_components and is_shaped):
        raise ValueError(
            f"The targets have the shape {target}, but the system acts on fields of the shape"
            f" {layout.shape}, in a basis of the shape {own}. Build the basis for the targets' grid"
            " or graph. For channels, call in_basis on a system with copies (C, *basis.shape)."
        )


def are_copies(system: LinearSystem, target: Shape) -> bool:
    """Whether the system treats all the values of such a target alike, and each by itself."""
    try:
        return not isinstance(system, InBasis) and serves_each_value(system, target, 0)
    except ValueError:
        # The system was built for another size, which is no obstacle if it is the same everywhere.
        parts = [part for part in _step(system) if part is not None]
        is_scalar = system.current_flow().inputs == 1
        return all(part.shape[-3] == 1 and (is_scalar or _is_uniform(part)) for part in parts)


def _step(system: LinearSystem) -> Iterable[Tensor | None]:
    kernel = system.current_flow()
    return kernel.step(kernel.time(0.0), kernel.time(1.0))


def serves_each_value(system: LinearSystem, target: Shape, axes: int) -> bool:
    """Whether each value is a copy of the system, so that there may be any number of them."""
    kernel = system.current_flow()
    size = math.prod(target)
    step = _step(system)
    copies_are_alike = all(part is None or part.shape[-3] == 1 for part in step)
    built_for_it = not size % kernel.copies and size // kernel.copies <= kernel.size
    for_one_value = kernel.copies == 1 and kernel.inputs == 1 and not built_for_it
    by_value = copies_are_alike and (size == kernel.copies or for_one_value)
    if copies_are_alike and axes and size != kernel.copies:
        components_are_alike = all(part is None or _is_uniform(part) for part in step)
        by_value = components_are_alike or not (built_for_it and _are_states(system, target))
        if by_value and not components_are_alike:
            _check_first_component_serves(system, target)
    own = system.state_layout().shape_of(size) if built_for_it else ()
    is_scrambled = not copies_are_alike and len(own) == len(target) and own != target
    if is_scrambled or not (by_value or built_for_it):
        raise ValueError(
            f"The targets have the shape {target}, which does not fit the system. Build it with"
            f" dim={target}."
        )
    return by_value


def _is_uniform(blocks: Tensor) -> bool:
    """Whether blocks are a multiple of the identity, or a column of one number."""
    rows, columns = blocks.shape[-2:]
    pattern = torch.eye(rows).to(blocks) if columns > 1 else torch.ones_like(blocks)
    return torch.allclose(blocks, blocks[..., :1, :1] * pattern, rtol=1e-9, atol=1e-12)


def _are_states(system: LinearSystem, image: Shape) -> bool:
    """Whether an image with as many values as some components is made of those, channel-wise."""
    layout = system.state_layout()
    size = math.prod(image)
    if system.current_flow().inputs > 1:
        return True
    if len(layout.shape) == len(image):
        return layout.shape_of(size) == image
    return not image[0] % (size // system.copies)


def _check_first_component_serves(system: LinearSystem, image: Shape) -> None:
    """Each value is to be the first component of a copy, whose others are hidden."""
    kernel = system.current_flow()
    if kernel.inputs == 1:
        return
    found = (
        f"The system has {kernel.size} unequal components, but images of the shape {image} would"
        f" give every value the first. For one in each channel, build it with copies="
        f"{(1, *image[1:])}; else give it {math.prod(image)} states."
    )
    if kernel.inputs >= kernel.size:
        raise ValueError(found)
    warnings.warn(found, stacklevel=2)

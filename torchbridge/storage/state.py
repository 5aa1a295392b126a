"""The parts of a state dict."""

from collections.abc import Mapping

from torch import Tensor


def under(state: Mapping[str, Tensor], prefix: str) -> dict[str, Tensor]:
    """Return the part of a state dict below `prefix`."""
    return {key.removeprefix(prefix): x for key, x in state.items() if key.startswith(prefix)}

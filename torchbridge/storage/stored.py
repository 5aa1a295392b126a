"""What every model that can be saved does alike."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn

from torchbridge._files import PathLike
from torchbridge._undo import undone_on_failure
from torchbridge.storage import archive, descriptions
from torchbridge.storage.classes import describe_system
from torchbridge.storage.descriptions import Record
from torchbridge.systems.linear import LinearSystem


class Stored(nn.Module):
    """Its `state_dict` is the whole model, and loads into one that has never seen the data."""

    system: LinearSystem

    def _description(self) -> Record:
        """All but the system and the tensors."""
        raise NotImplementedError

    def _check_whole(self) -> None:
        """Refuse a model that has not been fitted, or whose system has changed since."""
        raise NotImplementedError

    def _record(self) -> Record:
        self._check_whole()
        return descriptions.plain(self._description()) | {"system": describe_system(self.system)}

    def save(self, path: PathLike) -> None:
        """Write the fitted model, atomically, for `tb.load`. An existing file is replaced."""
        archive.write(path, self._record(), self.state_dict())

    def get_extra_state(self) -> Tensor:
        return descriptions.as_extra_state(self._description())

    def set_extra_state(self, state: Tensor) -> None:
        """It was taken on before the tensors, whose shapes depend on it."""

    def load_state_dict(self, state_dict: Mapping[str, Any], strict: bool = True, assign: bool = False) -> Any:
        """torch's, but one that fails changes nothing."""
        with undone_on_failure(self):
            return super().load_state_dict(state_dict, strict, assign)

"""What every model that can be saved does alike."""

from collections.abc import Mapping
from typing import Any, ClassVar

from torch import Tensor, nn

from torchbridge._files import PathLike
from torchbridge._undo import undone_on_failure
from torchbridge.storage import archive, descriptions
from torchbridge.storage.classes import describe_system
from torchbridge.storage.descriptions import Record
from torchbridge.storage.settings import Settings
from torchbridge.systems.linear import LinearSystem


class Stored(nn.Module):
    """Its `state_dict` is the whole model, and loads into one that has never seen the data."""

    # The model's name in a saved file.
    _method: ClassVar[str] = ""
    system: LinearSystem
    settings: Settings

    def _description(self) -> Record:
        """Return all but the system and the tensors. A subclass adds to it."""
        return {"method": self._method, "settings": self.settings.record()}

    def _restore(self, description: Record, state: Mapping[str, Tensor]) -> None:
        """Become the model that is described, so that torch finds a place for each tensor."""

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

    def load_state_dict(
        self, state_dict: Mapping[str, Any], strict: bool = True, assign: bool = False
    ) -> Any:
        """Load as torch does, but change nothing if that fails."""
        with undone_on_failure(self):
            return super().load_state_dict(state_dict, strict, assign)

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *rest: Any, **named: Any
    ) -> None:
        description, state = archive.make_state_current(state_dict, prefix, self._description)
        if description is not None:
            descriptions.check_method(description, self._method)
            self.settings.check_same(description["settings"], self.settings.structural())
            self._restore(description, state)
        super()._load_from_state_dict(state_dict, prefix, *rest, **named)

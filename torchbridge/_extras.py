"""Optional dependencies."""

from importlib import import_module
from typing import Any


def require(module: str, extra: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise ImportError(
            f'This needs {module.partition(".")[0]}, from the extra "{extra}". In a clone of torchbridge, run:'
            f' pip install ".[{extra}]"'
        ) from None

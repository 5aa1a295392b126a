"""Optional dependencies."""

from importlib import import_module
from typing import Any


def require(module: str, extra: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        raise ImportError(
            f'This needs {package}, from the extra "{extra}". In a clone of torchbridge, run:'
            f' pip install ".[{extra}]"'
        ) from None

"""Read NPY and NPZ files. Sizes are checked before anything is read, and nothing is unpickled."""

import math
import zipfile
from pathlib import Path
from typing import IO

import numpy as np

from torchbridge import _limits
from torchbridge.readers.table import Options, Table, add_matrix, find


def _array_size(stream: IO[bytes], stored: int, name: str) -> float:
    """Check an array's header, and return the size that it claims, in units of eight bytes."""
    if np.lib.format.read_magic(stream) == (1, 0):
        shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
    else:
        shape, _, dtype = np.lib.format.read_array_header_2_0(stream)
    if dtype.hasobject:
        raise ValueError(
            f"{name} holds pickled Python objects, which are never loaded. Save numbers or strings."
        )
    size = math.prod(shape) * max(1, dtype.itemsize / 8)
    _limits.check_values(size, name, _limits.SMALLER)
    if math.prod(shape) * dtype.itemsize > stored:
        raise ValueError(f"{name} claims the shape {shape} but is truncated.")
    return size


def read_arrays(path: Path) -> dict[str, np.ndarray]:
    if path.suffix.lower() == ".npy":
        with path.open("rb") as stream:
            _array_size(stream, path.stat().st_size, str(path))
        return {"x": np.load(path, allow_pickle=False)}
    with zipfile.ZipFile(path) as archive:
        size = 0.0
        for entry in archive.infolist():
            with archive.open(entry) as member:
                size += _array_size(member, entry.file_size, f"{entry.filename} in {path}")
    _limits.check_values(size, str(path), _limits.SMALLER)
    with np.load(path, allow_pickle=False) as arrays:
        return dict(arrays)


def from_arrays(arrays: dict[str, np.ndarray], source: str, options: Options, timed: bool) -> Table:
    """Build a table from arrays with a row for each point, or a stack `(K, N, d)` and `K` times."""
    if not arrays:
        raise ValueError(f"{source} holds no arrays.")
    clock = list(arrays)[find(list(arrays), options.time, source, "array")] if timed else None
    stack = next((array for array in arrays.values() if array.ndim == 3), None)
    if stack is not None and clock is not None and arrays[clock].shape == stack.shape[:1]:
        unstacked = {}
        for name, array in arrays.items():
            if name == clock:
                unstacked[name] = np.repeat(array, stack.shape[1])
            elif array.shape[:2] == stack.shape[:2]:
                unstacked[name] = array.reshape(-1, *array.shape[2:])
        arrays = unstacked
    lead = max(arrays.values(), key=np.size) if clock is None else arrays[clock]
    table = Table(source, [], [], range(1, len(np.atleast_1d(lead)) + 1))
    for name, array in arrays.items():
        if array.ndim not in (1, 2) or len(array) != len(table.lines):
            table.notes.append(f"Left out the array {name!r}, which has no row for each point.")
        elif array.size == len(array):
            add_matrix(table, name, array.reshape(-1, 1), [name])
        else:
            add_matrix(table, name, array)
    if options.key is not None:
        keys = list(table.groups)
        table.groups[""] = table.groups[keys[find(keys, options.key, source, "array")]]
    return table

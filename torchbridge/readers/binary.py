"""NumPy, Excel, Parquet and AnnData sources. Sizes are checked before anything is read, and nothing is unpickled."""

import math
import warnings
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np

from torchbridge import _extras, _limits
from torchbridge.readers.number_text import option
from torchbridge.readers.table import Options, Table, add_matrix, find, folded, from_frame, from_rows

_SMALLER = "Use fewer rows or features."


def _array_size(stream: IO[bytes], stored: int, name: str) -> float:
    """The size that an array's header claims, in units of eight bytes."""
    header = (
        np.lib.format.read_array_header_1_0
        if np.lib.format.read_magic(stream) == (1, 0)
        else np.lib.format.read_array_header_2_0
    )
    shape, _, dtype = header(stream)
    if dtype.hasobject:
        raise ValueError(f"{name} holds pickled Python objects, which are never loaded. Save numbers or strings.")
    size = math.prod(shape) * max(1, dtype.itemsize / 8)
    _limits.check_values(size, name, _SMALLER)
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
    _limits.check_values(size, str(path), _SMALLER)
    with np.load(path, allow_pickle=False) as arrays:
        return dict(arrays)


def from_arrays(arrays: dict[str, np.ndarray], source: str, options: Options, timed: bool) -> Table:
    """Vectors and matrices with one row for each point; or a stack `(K, N, d)` beside `K` times."""
    if not arrays:
        raise ValueError(f"{source} holds no arrays.")
    clock = list(arrays)[find(list(arrays), options.time, source, "array")] if timed else None
    stack = next((array for array in arrays.values() if array.ndim == 3), None)
    if stack is not None and clock is not None and arrays[clock].shape == stack.shape[:1]:
        arrays = {
            name: np.repeat(array, stack.shape[1]) if name == clock else array.reshape(-1, *array.shape[2:])
            for name, array in arrays.items()
            if name == clock or array.shape[:2] == stack.shape[:2]
        }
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
        table.groups[""] = list(table.groups.values())[find(list(table.groups), options.key, source, "array")]
    return table


def read_workbook(path: Path, options: Options) -> Table:
    openpyxl = _extras.require("openpyxl", "xlsx")
    with zipfile.ZipFile(path) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > 2 * _limits.MOST_TEXT:
            raise ValueError(
                f"{path} unpacks to more than the limit of {_limits.MOST_TEXT // 2**19} MiB. Save it as NPZ."
            )
    with warnings.catch_warnings(), path.open("rb") as stream:
        warnings.filterwarnings("ignore", module="openpyxl")
        sheets = {
            sheet.title: sheet for sheet in openpyxl.load_workbook(stream, read_only=True, data_only=True).worksheets
        }
        names = (
            list(sheets) if options.key is None else [list(sheets)[find(list(sheets), options.key, str(path), "sheet")]]
        )
        found = {name: rows for name in names if (rows := _sheet_rows(sheets[name]))}
    timed = [
        name
        for name, rows in found.items()
        if any(folded(options.time) in map(folded, row) for row in list(rows.values())[:200])
    ]
    if len(timed or found) > 1:
        raise ValueError(
            f"{path} has several sheets of data, {', '.join(timed or found)}. Name one with {option('key')}."
        )
    name = next(iter(timed or found), "")
    table = from_rows(str(path), list(found.get(name, {}).values()), list(found.get(name, {})), options.time, None)
    table.notes += [f"Read the sheet {name!r} of {path}."] * (len(found) > 1)
    return table


def _sheet_rows(sheet: Any) -> dict[int, list[str]]:
    sheet.reset_dimensions()
    rows = (["" if cell is None else str(cell) for cell in row] for row in sheet.iter_rows(values_only=True))
    return {line: row for line, row in enumerate(rows, 1) if "".join(row).strip()}


def read_parquet(path: Path, options: Options) -> Table:
    with _extras.require("pyarrow.parquet", "parquet").ParquetFile(path) as file:
        _limits.check_values(file.metadata.num_rows * file.metadata.num_columns, str(path), _SMALLER)
        return from_frame(file.read().to_pandas(ignore_metadata=True), str(path))


def read_h5ad(path: Path, options: Options) -> Table:
    read = _extras.require("anndata.io", "anndata").read_elem

    def checked(element: Any) -> Any:
        sizes = [getattr(element, "size", 0)]
        if hasattr(element, "visititems"):
            element.visititems(lambda _, item: sizes.append(getattr(item, "size", 0)))
        _limits.check_values(sum(sizes), f"{element.name} in {path}", f"Read an embedding with {option('key')}.")
        return read(element)

    with _extras.require("h5py", "anndata").File(path, "r") as file:
        embeddings = list(file.get("obsm", ()))
        if options.key in (None, "X"):
            matrix, names = checked(file["X"]) if "X" in file else None, list(checked(file["var"]).index)
        else:
            matrix, names = (
                checked(file["obsm"][embeddings[find(embeddings, options.key or "", str(path), "obsm key")]]),
                None,
            )
        return _from_cells(checked(file["obs"]), matrix, names, str(path), options)


def from_anndata(cells: Any, options: Options) -> Table:
    source, embeddings = "the AnnData object", list(cells.obsm)
    if options.key in (None, "X"):
        return _from_cells(cells.obs, cells.X, list(cells.var_names), source, options)
    matrix = cells.obsm[embeddings[find(embeddings, options.key or "", source, "obsm key")]]
    return _from_cells(cells.obs, matrix, None, source, options)


def _from_cells(obs: Any, matrix: Any, names: list[str] | None, source: str, options: Options) -> Table:
    """The time and the weights come from `obs`, and the features from `matrix` alone."""
    if matrix is None:
        raise ValueError(f"{source} has no X. Name an obsm entry with {option('key')}.")
    names = [
        str(name)
        for name in names or getattr(matrix, "columns", [f"{options.key}_{i + 1}" for i in range(matrix.shape[1])])
    ]
    matrix = matrix.to_numpy() if hasattr(matrix, "to_numpy") else matrix
    if options.columns is not None:
        chosen = [find(names, name, source, "feature") for name in options.columns]
        matrix, names = (matrix.tocsr() if hasattr(matrix, "tocsr") else matrix)[:, chosen], [names[i] for i in chosen]
    _limits.check_values(math.prod(matrix.shape), f"The matrix of {source}", f"Read an embedding with {option('key')}.")
    table = from_frame(obs, source)
    add_matrix(table, "", np.asarray(matrix.toarray() if hasattr(matrix, "toarray") else matrix[:]), names)
    return table

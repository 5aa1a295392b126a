"""Read AnnData objects, and whatever anndata itself opens."""

import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from torchbridge import _extras, _limits
from torchbridge.readers.number_text import option
from torchbridge.readers.table import Options, Table, find, find_all, from_frame


def is_zarr(path: Path) -> bool:
    return path.is_dir() and any((path / name).exists() for name in (".zgroup", "zarr.json"))


def read_anndata(path: Path, options: Options) -> Table:
    anndata = _extras.require("anndata", "anndata")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*names are not unique")
        if path.is_dir():
            return from_anndata(anndata.read_zarr(path), options, str(path))
        # Backed, so that X is not read when an embedding is wanted.
        cells = anndata.read_h5ad(path, backed="r")
    try:
        return from_anndata(cells, options, str(path))
    finally:
        cells.file.close()


def _matrix(cells: Any, key: str | None, source: str) -> tuple[Any, Any]:
    """Return the matrix that `key` names, and the names of its columns."""
    if key in (None, "X"):
        try:
            matrix = cells.X
        except KeyError:  # a backed file without one
            matrix = None
        if matrix is None:
            raise ValueError(
                f"{source} has no X. Name an obsm entry or a layer with {option('key')}."
            )
        return matrix, cells.var_names
    keys = [
        *cells.obsm,
        *(name for name in cells.layers if name is not None and name not in cells.obsm),
    ]
    if cells.raw is not None and "raw" not in keys:
        keys.append("raw")
    key = keys[find(keys, key or "", source, "obsm entry or layer")]
    if key in cells.obsm:
        matrix = cells.obsm[key]
        if len(matrix.shape) != 2:
            raise ValueError(
                f"{key} of {source} must have two axes, but its shape is {matrix.shape}."
            )
        numbered = [f"{key}_{i + 1}" for i in range(matrix.shape[1])]
        return matrix, getattr(matrix, "columns", numbered)
    if key in cells.layers:
        return cells.layers[key], cells.var_names
    return cells.raw.X, cells.raw.var_names


def _dense(matrix: Any, columns: list[int] | None) -> np.ndarray:
    """Convert a matrix to a dense array, a block of rows at a time.

    That way a matrix on disk is never held whole beside the result.
    """
    matrix = matrix.to_numpy() if hasattr(matrix, "iloc") else matrix
    if getattr(matrix, "format", "csr") != "csr":
        matrix = (matrix.to_memory() if hasattr(matrix, "to_memory") else matrix).tocsr()
    rows, width = matrix.shape
    found = np.empty((rows, width if columns is None else len(columns)))
    step = max(1, 2**24 // max(1, width))
    for start in range(0, rows, step):
        block = matrix[start : start + step]
        block = block.compute() if hasattr(block, "compute") else block
        block = block if columns is None else block[:, columns]
        found[start : start + step] = block.toarray() if hasattr(block, "toarray") else block
    return found


def from_anndata(cells: Any, options: Options, source: str = "the AnnData object") -> Table:
    """Take the time, weights and labels from `obs`, and the features from one matrix alone."""
    matrix, names = _matrix(cells, options.key, source)
    names = list(map(str, names))
    chosen = None
    if options.columns is not None:
        chosen = find_all(names, options.columns, source, "feature", repeats=True)
        names = [names[i] for i in chosen]
    remedy = f"Read an embedding with {option('key')}, or some genes with {option('columns')}."
    _limits.check_values(
        2 * math.prod((matrix.shape[0], len(names))), f"Reading the matrix of {source}", remedy
    )
    obs = cells.obs.to_memory() if hasattr(cells.obs, "to_memory") else cells.obs
    table = from_frame(obs, source)
    table.matrix = _dense(matrix, chosen)
    table.features = names
    return table

"""AnnData objects and their files."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from torchbridge import _extras, _limits
from torchbridge.readers.number_text import option
from torchbridge.readers.table import Options, Table, add_matrix, find, from_frame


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
    table.shared_unit = True
    add_matrix(table, "", np.asarray(matrix.toarray() if hasattr(matrix, "toarray") else matrix[:]), names)
    return table

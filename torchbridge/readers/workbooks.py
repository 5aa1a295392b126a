"""Read Excel workbooks."""

import warnings
import zipfile
from pathlib import Path
from typing import Any

from torchbridge import _extras, _limits
from torchbridge.readers.number_text import as_cell, option
from torchbridge.readers.table import Options, Table, find, folded, from_rows


def read_workbook(path: Path, options: Options) -> Table:
    openpyxl = _extras.require("openpyxl", "xlsx")
    with zipfile.ZipFile(path) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > 2 * _limits.MOST_TEXT:
            raise ValueError(
                f"{path} unpacks to more than the limit of {_limits.MOST_TEXT // 2**19} MiB."
                " Save it as NPZ."
            )
    with warnings.catch_warnings(), path.open("rb") as stream:
        warnings.filterwarnings("ignore", module="openpyxl")
        sheets = {
            sheet.title: sheet
            for sheet in openpyxl.load_workbook(stream, read_only=True, data_only=True).worksheets
        }
        names = list(sheets)
        if options.key is not None:
            names = [names[find(names, options.key, str(path), "sheet")]]
        found = {name: rows for name in names if (rows := _sheet_rows(sheets[name]))}
    timed = [
        name
        for name, rows in found.items()
        if any(folded(options.time) in map(folded, row) for row in list(rows.values())[:200])
    ]
    if len(timed or found) > 1:
        raise ValueError(
            f"{path} has several sheets of data, {', '.join(timed or found)}."
            f" Name one with {option('key')}."
        )
    name = next(iter(timed or found), "")
    chosen = found.get(name, {})
    table = from_rows(str(path), list(chosen.values()), list(chosen), options.time, None)
    if len(found) > 1:
        table.notes.append(f"Read the sheet {name!r} of {path}.")
    return table


def _sheet_rows(sheet: Any) -> dict[int, list[str]]:
    sheet.reset_dimensions()
    rows = (list(map(as_cell, row)) for row in sheet.iter_rows(values_only=True))
    return {line: row for line, row in enumerate(rows, 1) if "".join(row).strip()}

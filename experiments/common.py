"""What the experiments share: their arguments, and where tables and pictures go."""

import argparse
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

BLUE, ORANGE, GREY = "#1864ab", "#d9480f", "#868e96"


def arguments(description: str | None, *files: str, seeds: int = 0) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    for name in files:
        parser.add_argument(name, type=Path)
    parser.add_argument("--out", type=Path, default=Path("runs"), help="the folder for pictures")
    if seeds:
        parser.add_argument("--seeds", type=int, default=seeds)
    return parser


def save(figure: Figure, folder: Path, name: str) -> None:
    for axes in figure.axes:
        if axes.get_xticks().size:
            axes.spines[["top", "right"]].set_visible(False)
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / name, dpi=100)


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print Markdown, a row at a time."""
    print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def spread(values: Sequence[float], digits: int = 3) -> str:
    """The mean, and the standard deviation if there is more than one value."""
    return f"{np.mean(values):.{digits}f}" + (
        f" ± {np.std(values, ddof=1):.{digits}f}" if len(values) > 1 else ""
    )

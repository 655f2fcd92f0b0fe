"""A terminal gets a table and a progress bar. A pipe gets CSV. Notes go to standard error."""

import re
import shutil
import sys
import textwrap
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd
from rich.cells import cell_len
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn

from schurcast.backend.selection import cpu_backend
from schurcast.data.units import converted, natural_periods
from schurcast.files.output import to_csv, write_table
from schurcast.notes import COMMAND, worded

_MAX_ROWS = 120
_KEYS = ("unique_id", "rank", "ds", "t", "method", "on")  # are repeated in each block of columns
_DIGITS = {
    "frequency": 9,
    "period": 7,
    "false_alarm": 2,
    "snr": 3,
    "probability": 3,
    "no_period": 2,
    "phase": 4,
    "power": 4,
    "amplitude": 5,
}


def _printable(text: object) -> str:
    """A file's own text must not steer the terminal."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]+", " ", str(text))


def say(note: str) -> None:
    print(_printable(note), file=sys.stderr)


def say_notes(notes: Iterable[str]) -> None:
    for note in notes:
        say("warning: " * getattr(note, "warns", False) + worded(note, COMMAND))


def backend_in_words(name: str) -> str:
    kernels = cpu_backend().kernels
    return (
        "the GPU"
        if name == "cupy"
        else f"the CPU ({'NumPy alone' if kernels == 'NumPy' else f'compiled kernels, {kernels}'})"
    )


def with_periods(frame: pd.DataFrame, unit: str | None) -> pd.DataFrame:
    """Adds each period as people say it, and for the smallest units the frequency in hertz."""
    spoken = natural_periods(frame["period"].to_numpy(float), unit)
    frame.insert(frame.columns.get_loc("period") + 1, "natural_period", spoken)
    if unit in ("ms", "us") and "frequency" in frame:
        frame["hertz"] = frame["frequency"] / converted(1.0, unit, "s")
    return frame


def _cells(column: pd.Series) -> list[str]:
    if column.dtype.kind != "f":
        return [
            "" if pd.isna(cell) else _printable(cell)
            for cell in column.astype(str).where(column.notna())
        ]
    name = str(column.name)
    digits = (
        2 if name.endswith("_err") else _DIGITS.get(name, 10 if name in ("ds", "cutoff") else 6)
    )
    return ["" if value != value else f"{value:.{digits}g}" for value in column]


def table_lines(frame: pd.DataFrame, width: int) -> list[str]:
    """No cell is ever cut: columns that do not fit go into a further block, and long text below."""
    frame = frame.loc[:, (frame.notna() & frame.ne("")).any()] if len(frame) else frame
    if "natural_period" in frame and "period_err" not in frame:
        frame = frame.assign(period=frame["natural_period"]).drop(columns="natural_period")
    frame = frame.rename(columns={"natural_period": "that is"})
    keys = [name for name in frame.columns[:2] if name in _KEYS]
    if not keys:
        frame, keys = frame.assign(**{"#": range(1, len(frame) + 1)}), ["#"]
    columns, footnotes = dict[str, list[str]](), dict[str, int]()
    for name, column in frame.items():
        cells = _cells(column)
        is_text = column.dtype.kind not in "fiu" and name != "period"
        longest = (
            width // 3
            if name in keys
            else width - 4 - sum(max(map(cell_len, columns.get(key, ["1234"]))) + 2 for key in keys)
        )
        cells = [
            f"[{footnotes.setdefault(cell, len(footnotes) + 1)}]"
            if is_text and cell_len(cell) > longest
            else cell
            for cell in cells
        ]
        cells.insert(
            0,
            _printable(name).replace("_err", " ±").replace("_", " ")
            if name not in keys
            else str(name),
        )
        gaps = [" " * (max(map(cell_len, cells)) - cell_len(cell)) for cell in cells]
        columns[name] = [
            cell + gap if is_text else gap + cell for cell, gap in zip(cells, gaps, strict=True)
        ]
    blocks = [list(keys)]
    for name in (name for name in columns if name not in keys):
        if sum(
            cell_len(columns[other][0]) + 2 for other in [*blocks[-1], name]
        ) - 2 > width and len(blocks[-1]) > len(keys):
            blocks.append(list(keys))
        blocks[-1].append(name)
    lines: list[str] = []
    for block in blocks:
        lines += [
            *(
                "  ".join(row).rstrip()
                for row in zip(*(columns[name] for name in block), strict=True)
            ),
            "",
        ]
    for text, number in footnotes.items():
        lines += textwrap.wrap(f"[{number}] {text}", width, subsequent_indent="    ")
    return lines if footnotes else lines[:-1]


def show(frame: pd.DataFrame) -> None:
    if not sys.stdout.isatty():
        sys.stdout.flush()
        sys.stdout.buffer.write(to_csv(frame))
        sys.stdout.buffer.flush()
        return
    print(*table_lines(frame.head(_MAX_ROWS), shutil.get_terminal_size().columns), sep="\n")
    if len(frame) > _MAX_ROWS:
        say(f"... and {len(frame) - _MAX_ROWS:,} more rows; --output or a pipe gets them all.")


def deliver(frame: pd.DataFrame, output: Path | None) -> None:
    if output is None:
        show(frame)
    else:
        write_table(frame, output)
        say(f"Wrote {len(frame):,} rows to {output}.")


@contextmanager
def progress(
    doing: str, total: int | Callable[[], int] | None = None
) -> Iterator[Callable[[float], None]]:
    """`total` may be a function, if it becomes known only as the work goes on."""
    counts = [MofNCompleteColumn()] if total is not None else []
    columns: tuple[Any, ...] = "{task.description}", BarColumn(), *counts, TimeElapsedColumn()
    console = Console(stderr=True)
    with Progress(
        *columns,
        console=console,
        transient=True,
        redirect_stdout=sys.stdout.isatty(),
        disable=not sys.stderr.isatty(),
    ) as bar:
        known = total if callable(total) else lambda: total or 0
        task = bar.add_task(doing, total=known() or None)
        yield lambda done: bar.update(task, advance=done, total=known() or None)

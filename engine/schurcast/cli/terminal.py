"""A terminal gets a table and a progress bar. A pipe gets CSV. Notes go to standard error."""

import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

from schurcast.backend.selection import cpu_backend
from schurcast.files.output import to_csv, write_table

_OPTIONS = "fmin|fmax|df|pmin|pmax|nterms|max_components|season_length"
_MAX_ROWS = 120
_DIGITS = {
    "frequency": 9,
    "period": 7,
    "false_alarm": 2,
    "snr": 3,
    "phase": 4,
    "power": 4,
    "amplitude": 5,
}


def _printable(text: object) -> str:
    """A file's own text must not steer the terminal."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]+", " ", str(text))


def say(note: str) -> None:
    print(_printable(note), file=sys.stderr)


def in_command_words(message: str) -> str:
    """The library's messages name its arguments; a command has options in their place."""
    message = re.sub(r'\b(noise|backend|given)="(\w+)"', r"--\1 \2", message)
    message = re.sub(r"\by\[(\d+)\]", lambda match: f"data row {int(match[1]) + 1}", message)
    message = message.replace("search() keeps", "schurcast search keeps").replace(
        "Use Esprit", "Use the method esprit"
    )
    return re.sub(
        rf"(?<![\w'\"/.(-])({_OPTIONS})(?![\w'\"/]|\.\w)=?",
        lambda match: "--" + match[1].replace("_", "-"),
        message,
    )


def backend_in_words(name: str) -> str:
    kernels = cpu_backend().kernels
    return (
        "the GPU"
        if name == "cupy"
        else f"the CPU ({'NumPy alone' if kernels == 'NumPy' else f'compiled kernels, {kernels}'})"
    )


def _cells(column: pd.Series) -> list[str]:
    if column.dtype.kind != "f":
        return [_printable(cell) for cell in column.astype(str)]
    digits = (
        2
        if str(column.name).endswith("_err")
        else _DIGITS.get(column.name, 10 if column.name in ("ds", "cutoff") else 6)
    )
    return ["" if value != value else f"{value:.{digits}g}" for value in column]


def show(frame: pd.DataFrame) -> None:
    if not sys.stdout.isatty():
        sys.stdout.flush()
        sys.stdout.buffer.write(to_csv(frame))
        sys.stdout.buffer.flush()
        return
    head = frame.head(_MAX_ROWS)
    head = head.loc[:, head.notna().any()] if len(head) else head
    if "natural_period" in head:
        head = head.assign(period=head["natural_period"]).drop(columns="natural_period")
    table = Table(box=None, header_style="bold", pad_edge=False)
    for name, dtype in head.dtypes.items():
        is_number = dtype.kind in "fiu" or name == "period"
        table.add_column(
            Text(_printable(name).replace("_err", " ±")),
            justify="right" if is_number else "left",
            overflow="fold",
            no_wrap=is_number,
        )
    for row in zip(*(_cells(head[name]) for name in head), strict=True):
        table.add_row(*map(Text, row))
    Console().print(table)
    if len(frame) > _MAX_ROWS:
        say(f"... and {len(frame) - _MAX_ROWS:,} more rows; --output or a pipe gets them all.")


def deliver(frame: pd.DataFrame, output: Path | None) -> None:
    if output is None:
        show(frame)
    else:
        write_table(frame, output)
        say(f"Wrote {len(frame):,} rows to {output}.")


@contextmanager
def progress(doing: str, total: int | None = None) -> Iterator[Callable[[float], None]]:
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
        task = bar.add_task(doing, total=total or None)
        yield lambda done: bar.advance(task, done)

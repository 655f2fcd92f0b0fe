"""A file's cells, before anything is known of what they mean."""

from __future__ import annotations

import re
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from schurcast.errors import InputError
from schurcast.notes import Note, Option
from schurcast.reading.cells import to_numbers, usual_kind
from schurcast.reading.options import Options
from schurcast.types import Column, Floats

if TYPE_CHECKING:
    import pandas as pd

_CELLS_TESTED = 60  # for a column's kind
# Roles are found on a few runs of rows. They come from all over the table, since its first rows
# may hold only one star or one band. Both numbers are guesses that keep this to milliseconds.
SAMPLE_ROWS = 20_000
SAMPLE_RUNS = 8


def key_of(name: str) -> str:
    """A column's name without its case and punctuation: "Flux (mJy)" is flux_mjy."""
    return "_".join(re.findall(r"[^\W_]+", name.lower()))


@dataclass
class Table:
    """`frame` has the columns 0, 1, ..., or those of them that are needed, and the file's row
    numbers as its index. `names` is "" for each column that has no header.
    """

    frame: pd.DataFrame
    names: list[str]
    options: Options
    decimal: str = "."
    units: dict[int, str] = field(default_factory=dict)
    mission_epoch: float | None = None  # of a Kepler or TESS light curve's times
    files: list[tuple[str, int]] = field(default_factory=list)  # the names and rows of several
    rate: float | None = None  # samples per second, where the format tells it
    paths: list[str] = field(default_factory=list)  # of a nested table's columns; the id is first
    failures: dict[Hashable, str] = field(default_factory=dict)  # of a nested table's series
    whole_column: Callable[[int], pd.Series] | None = None  # if the rows are only a sample
    _numbers: dict[int, Floats] = field(default_factory=dict)

    @classmethod
    def of(cls, frame: pd.DataFrame, options: Options, **more: Any) -> Table:
        names = [str(name) for name in frame.columns]
        return cls(frame.set_axis(range(len(names)), axis=1), names, options, **more)

    def label(self, column: int) -> str:
        return f"column {column + 1}" + (f" ({self.names[column]})" if self.names[column] else "")

    @cached_property
    def words(self) -> list[list[str]]:
        return [key.split("_") if key else [] for key in self.keys]

    @cached_property
    def keys(self) -> list[str]:
        return [key_of(name) for name in self.names]

    def named(self, names: Iterable[str]) -> list[int]:
        """The columns that have these names of a known source, in the names' order."""
        return [self.keys.index(name) for name in names if name in self.keys]

    def sample(self) -> Table:
        """The rows on which roles are found: all of a small table."""
        if len(self.frame) <= SAMPLE_ROWS:
            return self
        run = SAMPLE_ROWS // SAMPLE_RUNS
        starts = np.linspace(0, len(self.frame) - run, SAMPLE_RUNS).astype(int)
        sample = replace(
            self,
            frame=self.frame.iloc[(starts[:, None] + np.arange(run)).ravel()],
            options=replace(self.options, notes=[]),
            whole_column=self.frame.__getitem__,
            _numbers={},
        )
        sample.kinds = self.kinds
        return sample

    @cached_property
    def kinds(self) -> list[str]:
        """What most of each column's cells hold: "number", "date", "text" or "missing"."""
        present = set(self.frame.columns)
        filled: set[int] = set()
        if len(present) > _CELLS_TESTED:  # taking thousands of columns out one by one is slow
            counts = self.frame.select_dtypes("number").count()
            filled = set(counts.index[counts > 0])
        return [
            "number" if c in filled else self._kind(self.frame[c]) if c in present else "missing"
            for c in range(len(self.names))
        ]

    def _kind(self, column: pd.Series) -> str:
        cells = column.array[:: max(1, len(column) // _CELLS_TESTED)].dropna()
        if len(cells) == 0:
            cells = column.dropna().array[:_CELLS_TESTED]
        if column.dtype.kind not in "fiubM":
            return usual_kind(map(str, cells), self.options.missing)
        # A column that is empty in a sample may be filled elsewhere.
        if len(cells) == 0 and self.whole_column is None and not self.paths:
            return "missing"
        return "date" if column.dtype.kind == "M" else "number"

    def numbers(self, column: int) -> Floats:
        if column not in self._numbers:
            self._numbers[column] = to_numbers(
                self.frame[column], self.label(column), self.decimal, self.options
            )
        return self._numbers[column]

    def find(self, wanted: Column, option: str) -> int:
        """By its name or path in any case, by its number from 1, or by the start of its name.

        `option`: the flag that named it, such as "--time", or a phrase.
        """
        text = str(wanted).strip()
        folded = [name.casefold() for name in self.names]
        is_number = text.isdigit() and 1 <= int(text) <= len(folded)
        for matches in (
            [k for k, name in enumerate(self.names) if name == wanted],
            [k for k, path in enumerate(self.paths) if path.casefold() == text.casefold()],
            [
                k
                for k, name in enumerate(folded)
                if name == text.casefold() and isinstance(wanted, str)
            ],
            [int(text) - 1] if is_number else [],
            [
                k
                for k, name in enumerate(folded)
                if text and name.lstrip("_*#").startswith(text.casefold())
            ],
        ):
            if len(matches) == 1:
                return matches[0]
        raise InputError(
            Note(
                "{option} is {text!r}, which matches no single column. There are {columns}.",
                option=Option(option[2:]) if option.startswith("--") else option,
                text=text,
                columns=self.listed(range(len(folded))),
            )
        )

    def listed(self, columns: Iterable[int]) -> str:
        labels = [self.label(column).removeprefix("column ") for column in columns]
        shown = labels if len(labels) <= 12 else [*labels[:10], "...", labels[-1]]
        return f"column{'s' * (len(labels) > 1)} {', '.join(shown)}"

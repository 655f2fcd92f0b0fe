"""A file's cells, before anything is known of what they mean."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

from schurcast.errors import InputError
from schurcast.reading.cells import to_numbers, usual_kind
from schurcast.reading.options import Options
from schurcast.types import Column, Floats

if TYPE_CHECKING:
    import pandas as pd

_SAMPLE = 60


@dataclass
class Table:
    """`frame` has the columns 0, 1, ...; `names` is "" for each that has no header."""

    frame: pd.DataFrame
    names: list[str]
    options: Options
    decimal: str = "."
    units: dict[int, str] = field(default_factory=dict)
    mission_epoch: float | None = None  # of a Kepler or TESS light curve's times
    files: list[tuple[str, int]] = field(default_factory=list)  # the names and rows of several
    rate: float | None = None  # samples per second, where the format tells it
    _numbers: dict[int, Floats] = field(default_factory=dict)

    @classmethod
    def of(cls, frame: pd.DataFrame, options: Options, **more: Any) -> Table:
        names = [str(name) for name in frame.columns]
        return cls(frame.set_axis(range(len(names)), axis=1), names, options, **more)

    def label(self, column: int) -> str:
        return f"column {column + 1}" + (f" ({self.names[column]})" if self.names[column] else "")

    @cached_property
    def words(self) -> list[list[str]]:
        return [re.findall(r"[^\W_]+", name.lower()) for name in self.names]

    @cached_property
    def keys(self) -> list[str]:
        return ["_".join(words) for words in self.words]

    def named(self, names: Iterable[str]) -> list[int]:
        """The columns that have these names of a known source, in the names' order."""
        return [self.keys.index(name) for name in names if name in self.keys]

    @cached_property
    def kinds(self) -> list[str]:
        """What most of each column's cells hold."""
        plain = {"f": "number", "i": "number", "u": "number", "b": "number", "M": "date"}
        counts = self.frame.select_dtypes(["number", "datetime", "datetimetz"]).count()
        return [
            "missing"
            if counts.get(column) == 0
            else plain.get(dtype.kind) or self._kind(self.frame[column])
            for column, dtype in enumerate(self.frame.dtypes)
        ]

    def _kind(self, column: pd.Series) -> str:
        cells = column.iloc[:: max(1, len(column) // _SAMPLE)].dropna()
        return usual_kind(
            map(str, cells if len(cells) else column.dropna().iloc[:_SAMPLE]), self.options.missing
        )

    def numbers(self, column: int) -> Floats:
        if column not in self._numbers:
            self._numbers[column] = to_numbers(
                self.frame[column], self.label(column), self.decimal, self.options
            )
        return self._numbers[column]

    def find(self, wanted: Column, option: str) -> int:
        """By its name in any case, by its number from 1, or by the start of its name."""
        text = str(wanted).strip()
        folded = [name.casefold() for name in self.names]
        is_number = text.isdigit() and 1 <= int(text) <= len(folded)
        for matches in (
            [k for k, name in enumerate(self.names) if name == wanted],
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
            f"{option} {text} matches no single column. There are "
            f"{self.listed(range(len(folded)))}."
        )

    def listed(self, columns: Iterable[int]) -> str:
        labels = [self.label(column).removeprefix("column ") for column in columns]
        shown = labels if len(labels) <= 12 else [*labels[:10], "...", labels[-1]]
        return f"column{'s' * (len(labels) > 1)} {', '.join(shown)}"

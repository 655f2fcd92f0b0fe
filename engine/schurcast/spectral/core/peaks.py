"""The peaks of one spectrum, as `Scan.peaks` returns them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, ClassVar, NamedTuple, overload

import numpy as np

from schurcast.spectral.core.significance import NULL_HYPOTHESIS
from schurcast.types import Array, Booleans, Floats, Objects

if TYPE_CHECKING:
    import pandas as pd


class _PeakTuple(NamedTuple):
    frequency: float
    period: float
    power: float
    false_alarm: float
    alias: float


class Peak(_PeakTuple):
    """One row of `Peaks`. It unpacks into the first five columns."""

    frequency_err: float
    note: str


@dataclass(frozen=True, eq=False)
class Peaks:
    """The highest peaks of a spectrum, best first. Index it by rank for a peak, or by column name.

    Attributes:
        frequency: Refined off the grid.
        period: 1 / frequency.
        power: In the scan's normalisation.
        false_alarm: The chance of so high a peak anywhere in the range, under `null_hypothesis`.
        alias: Under nearly even sampling, the alias below the Nyquist frequency of a peak above
            it. Otherwise NaN.
        frequency_err: The frequency's standard error, if this peak is the right one.
        note: What is doubtful, such as "alias of 1 (1 per day)", "harmonic of 1" or "at the
            edge". Peaks are counted from 1.
    """

    frequency: Floats
    period: Floats
    power: Floats
    false_alarm: Floats
    alias: Floats
    frequency_err: Floats = field(default_factory=lambda: np.empty(0))
    note: Objects = field(default_factory=lambda: np.empty(0, dtype=object))
    null_hypothesis: ClassVar[str] = NULL_HYPOTHESIS

    def __post_init__(self) -> None:
        for name, blank in (("frequency_err", np.nan), ("note", "")):
            if len(column := getattr(self, name)) != len(self.frequency):
                object.__setattr__(self, name, np.full(len(self), blank, column.dtype))

    @property
    def aliased(self) -> Booleans:
        """Whether each peak lies above the Nyquist frequency of nearly even sampling."""
        return ~np.isnan(self.alias)

    def __len__(self) -> int:
        return len(self.frequency)

    def __iter__(self) -> Iterator[Peak]:
        return (self[rank] for rank in range(len(self)))

    @overload
    def __getitem__(self, key: int) -> Peak: ...

    @overload
    def __getitem__(self, key: str) -> Array: ...

    def __getitem__(self, key: int | str) -> Peak | Array:
        if isinstance(key, str):
            return {column.name: getattr(self, column.name) for column in fields(self)}[key]
        peak = Peak(*(float(getattr(self, name)[key]) for name in Peak._fields))
        peak.frequency_err = float(self.frequency_err[key])
        peak.note = self.note[key]
        return peak

    def to_frame(self) -> pd.DataFrame:
        """Returns one row per peak."""
        import pandas as pd

        return pd.DataFrame({column.name: self[column.name] for column in fields(self)})


def periods(frequency: Floats) -> Floats:
    if np.count_nonzero(frequency) == frequency.size:  # errstate costs more than a few divisions
        return 1 / frequency
    with np.errstate(divide="ignore"):
        return 1 / frequency


def add_note(notes: Objects, row: int, text: str) -> None:
    notes[row] = f"{notes[row]}; {text}" if notes[row] else text

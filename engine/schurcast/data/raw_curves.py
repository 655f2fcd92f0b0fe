"""A batch of series as they came."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from schurcast.types import Array, Booleans, Floats, Integers


@dataclass(frozen=True)
class RawCurves:
    """Samples end to end, in any order within a series, with NaN for missing values."""

    ids: Array
    lengths: Integers
    time: Floats
    value: Floats
    error: Floats | None = None
    band: Integers | None = None  # any numbers from 0, and -1 for a missing label
    has_error: Booleans | None = None  # for each series, if only some have errors
    failures: dict[int, str] = field(default_factory=dict)  # of series that could not be read
    unit: str | None = None
    time_rounding: float = 0.0
    device: int | None = None  # the GPU that the series came from
    labels: tuple[str, ...] = ()  # of the bands' numbers
    value_name: str = ""

    def __len__(self) -> int:
        return len(self.lengths)

    def batches(self) -> Iterator["RawCurves"]:
        yield self

    def band_names(self, series: int) -> tuple[str, ...]:
        """Of the bands that a series has values in, in the order of their numbers."""
        own = self.part(series, series + 1)
        codes = [] if own.band is None else np.unique(own.band[~np.isnan(own.value)]).tolist()
        return tuple(
            self.labels[code] if code < len(self.labels) else str(code + 1) for code in codes
        )

    def part(self, first: int, stop: int) -> "RawCurves":
        start = int(self.lengths[:first].sum())
        series, samples = (
            slice(first, stop),
            slice(start, start + int(self.lengths[first:stop].sum())),
        )
        return replace(
            self,
            ids=self.ids[series],
            lengths=self.lengths[series],
            time=self.time[samples],
            value=self.value[samples],
            error=None if self.error is None else self.error[samples],
            band=None if self.band is None else self.band[samples],
            has_error=None if self.has_error is None else self.has_error[series],
            failures={
                row - first: why for row, why in self.failures.items() if first <= row < stop
            },
        )


class CurveSource(Protocol):
    """What a worker is sent: series themselves, or the place in some files where they are."""

    def batches(self) -> Iterator[RawCurves]: ...

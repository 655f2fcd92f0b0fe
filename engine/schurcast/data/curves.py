"""A batch of clean series: the unit of work of every scan. One series is a batch of one."""

from dataclasses import dataclass
from functools import cached_property

from schurcast.data.segments import Segments
from schurcast.types import Booleans, Floats, Integers

MIN_SAMPLES = 4


@dataclass(frozen=True)
class Curves:
    """Finite samples, end to end. Within a series, times ascend and are centred on zero."""

    segments: Segments
    time: Floats
    value: Floats
    error: Floats | None = None  # positive, or all zero for a series that has none
    band: Integers | None = None  # numbered from 0

    def __len__(self) -> int:
        return len(self.segments)

    @cached_property
    def span(self) -> Floats:
        return self.segments.last(self.time) - self.segments.first(self.time)

    def select(self, chosen: Booleans) -> "Curves":
        if chosen.all():
            return self
        segments, own = self.segments.select(chosen)
        error = None if self.error is None else self.error[own]
        band = None if self.band is None else self.band[own]
        return Curves(segments, self.time[own], self.value[own], error, band)

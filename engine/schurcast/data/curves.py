"""A batch of clean series: the unit of work of every scan. One series is a batch of one."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from schurcast.backend import namespace, on_device, to_host
from schurcast.backend.series_constants import RULES
from schurcast.data.segments import Segments
from schurcast.types import Array, Booleans, Floats, Integers

MIN_SAMPLES: int = RULES.MIN_SAMPLES


@dataclass
class Curves:
    """Finite samples, end to end. Within a series, times ascend and are centred on zero.

    The samples are on a GPU only if `clean` was given one. What is per series is on the host.
    """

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

    @cached_property
    def bands(self) -> Integers:
        """How many each series has; 0 without labels."""
        if self.band is None:
            return np.zeros(len(self), np.int64)
        return self.segments.max(self.band) + 1

    def knowing(self, **per_series: Array) -> "Curves":
        """Itself, with cached properties that a kernel has found."""
        vars(self).update(per_series)
        return self

    def select(self, chosen: Booleans) -> "Curves":
        if np.count_nonzero(chosen) == len(chosen):
            return self
        segments, is_kept = self.segments.select(chosen)
        return Curves(
            segments,
            time=take_samples(self.time, is_kept),
            value=take_samples(self.value, is_kept),
            error=None if self.error is None else take_samples(self.error, is_kept),
            band=None if self.band is None else take_samples(self.band, is_kept),
        ).knowing(span=self.span[chosen], bands=self.bands[chosen])

    def on_host(self) -> "Curves":
        if not on_device(self.time):
            return self
        return Curves(
            self.segments,
            time=to_host(self.time),
            value=to_host(self.value),
            error=None if self.error is None else to_host(self.error),
            band=None if self.band is None else to_host(self.band),
        )


def take_samples(values: Array, is_kept: Booleans) -> Array:
    """Along the last axis, on the host or on a GPU, where a mask would have to be waited for."""
    xp = namespace(values)
    return xp.take(values, xp.asarray(np.flatnonzero(is_kept)), axis=-1)


def rows_of(table: Array) -> list[Array]:
    """Of a kernel's table of (fields, series). Iterating over it would end in a costly error."""
    return list(map(table.__getitem__, range(len(table))))

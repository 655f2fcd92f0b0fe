"""The constants and records of kernels/folding.cuh and its neighbours, read from their text.

A record's fields are all float64, so an array of records is a plain table to a kernel.
"""

import re
from dataclasses import dataclass
from functools import cached_property
from types import SimpleNamespace

import numpy as np

from schurcast.backend.arrays import to_host
from schurcast.backend.interface import Device
from schurcast.backend.sources import source
from schurcast.data.segments import Segments
from schurcast.types import Array, Booleans, Floats, Integers

_LEAST_RANGE = 1e-9  # of values whose scatter is about 1
_TEXT = re.sub(r"//.*", "", source("periods.cu"))

# Each has its meaning and origin beside its definition.
KERNEL = SimpleNamespace(
    **{
        name: int(number) if kind == "int" else float(number)
        for kind, name, number in re.findall(r"constexpr (int|double) (\w+) =\s+([-.\de]+);", _TEXT)
    }
)


def _record(name: str) -> np.dtype[np.void]:
    """The NumPy type of a struct of doubles and arrays of them."""
    body = _TEXT.partition(f"struct {name} {{")[2].partition("};")[0].replace("double ", "")
    fields = []
    for declaration in re.findall(r"[^\s,;]+", body):
        field, *sizes = re.findall(r"\w+", declaration)
        fields.append((field, float, tuple(int(getattr(KERNEL, size, size)) for size in sizes)))
    return np.dtype(fields)


SERIES = _record("SeriesRow")
FIT = _record("Fit")
SHAPE = _record("Shape")


def as_table(records: Array) -> Floats:
    """(records, doubles), in the same memory."""
    return records.view(float).reshape(len(records), records.dtype.itemsize // 8)


def as_records(table: Array, dtype: np.dtype[np.void]) -> Array:
    """On the host."""
    return to_host(table).view(dtype)[:, 0]


def many_cycles(frequency: Floats) -> Floats:
    """From 0 to 1: how far the shapes' shares are those of a span with many cycles."""
    return 1 - 1 / (1 + (frequency / KERNEL.FEW_CYCLES) ** 4)


@dataclass(frozen=True)
class Visits:
    """A batch of series as the kernels take it. Times are in spans, and values have no unit."""

    series: Array  # SERIES records
    samples: Floats  # rows of time, value, stated variance, and then the columns of offsets

    def __len__(self) -> int:
        return len(self.series)

    @cached_property
    def segments(self) -> Segments:
        return Segments(self.series["length"])

    @property
    def lengths(self) -> Integers:
        return self.segments.lengths

    def varies(self) -> Booleans:
        """Whether each series' visits differ by more than rounding."""
        value = self.samples[1]
        return self.segments.max(value) - self.segments.min(value) > _LEAST_RANGE

    def select(self, chosen: Booleans) -> "Visits":
        if chosen.all():
            return self
        segments, is_kept = self.segments.select(chosen)
        series = self.series[chosen]
        series["start"] = segments.starts
        return Visits(series=series, samples=np.compress(is_kept, self.samples, axis=1))

    def part(self, series: int) -> slice:
        start = int(self.series["start"][series])
        return slice(start, start + int(self.series["length"][series]))


class DeviceVisits:
    """Visits with the back end that works on them."""

    def __init__(self, backend: Device, visits: Visits) -> None:
        self.backend = backend
        self.host = visits
        self.longest = int(visits.lengths.max())
        self.total = visits.samples.shape[1]
        # The three arguments by which every kernel takes them.
        self.arguments = (
            backend.to_device(as_table(visits.series)),
            backend.to_device(visits.samples),
            self.total,
        )

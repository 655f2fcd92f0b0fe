"""A batch of series as they came."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from schurcast.data.segments import Segments
from schurcast.data.times import TimeAxis
from schurcast.notes import Note
from schurcast.types import Array, Booleans, Floats, Integers

_PER_SERIES = ("ids", "lengths", "has_error", "origin", "file")
_PER_SAMPLE = ("time", "value", "error", "band")


@dataclass(frozen=True)
class RawCurves:
    """Samples end to end, in any order within a series, with NaN for missing values.

    Attributes:
        time: Counted from each series' `origin`.
        band: Places in `labels`, which are sorted, and -1 for a missing label.
        has_error: For each series, if only some have errors.
        failures: Why some series, by their places, could not be read.
        time_rounding: Of times that came in less than double precision.
        device: The GPU that the series came from.
        origin: For each series, as in `TimeAxis`; None if all are 0. `time_kind` and `zone` are
            that class's too.
        file: For each series, the number of its file, from which a run can resume.
        notes: What the reader has to say of these series.
        shared_samples: For rows of a cube, a count such that all series with so many values have
            the same times, errors and bands; otherwise 0.
    """

    ids: Array
    lengths: Integers
    time: Floats
    value: Floats
    error: Floats | None = None
    band: Integers | None = None
    has_error: Booleans | None = None
    failures: dict[int, str] = field(default_factory=dict)
    unit: str | None = None
    time_rounding: float = 0.0
    device: int | None = None
    labels: tuple[str, ...] = ()
    value_name: str = ""
    origin: Floats | None = None
    time_kind: str = "number"
    zone: str | None = None
    file: Integers | None = None
    notes: tuple[Note, ...] = ()
    shared_samples: int = 0

    @classmethod
    def failed(cls, ids: Sequence[object], reasons: Sequence[str]) -> "RawCurves":
        return cls(
            ids=np.fromiter(ids, object, len(ids)),
            lengths=np.zeros(len(ids), np.int64),
            time=np.empty(0),
            value=np.empty(0),
            failures=dict(enumerate(reasons)),
        )

    def __len__(self) -> int:
        return len(self.lengths)

    @cached_property
    def offsets(self) -> Integers:
        return Segments(self.lengths).offsets

    @property
    def kind(self) -> tuple[object, ...]:
        """What series must have in common to share a batch."""
        return self.unit, self.device, self.time_kind, self.zone, self.value_name

    # A batch is a source of series too: `surveys.batches.CurveSource`.
    is_portable = False

    @property
    def series(self) -> int:
        return len(self)

    def batches(self) -> Iterator["RawCurves"]:
        yield self

    def axis(self, series: int) -> TimeAxis:
        """How the caller tells the times of one series."""
        origin = 0.0 if self.origin is None else float(self.origin[series])
        return TimeAxis(self.time_kind, origin, self.unit, self.zone)

    def band_names(self, series: int) -> tuple[str, ...]:
        """Of the bands that a series has values in, in the order of their numbers."""
        if self.band is None:
            return ()
        samples = slice(*self.offsets[series : series + 2])
        codes = np.unique(self.band[samples][~np.isnan(self.value[samples])])
        return tuple(self.labels[code] for code in codes.tolist())

    def part(self, first: int, stop: int) -> "RawCurves":
        """The first part of a batch carries its notes."""
        failures = {row - first: why for row, why in self.failures.items() if first <= row < stop}
        samples = slice(self.offsets[first], self.offsets[stop])
        return self._taken(slice(first, stop), samples, failures, () if first else self.notes)

    def select(self, chosen: Booleans) -> "RawCurves":
        place = chosen.cumsum() - 1
        failures = {int(place[row]): why for row, why in self.failures.items() if chosen[row]}
        return self._taken(chosen, np.repeat(chosen, self.lengths), failures, self.notes)

    def _taken(
        self,
        series: slice | Booleans,
        samples: slice | Booleans,
        failures: dict[int, str],
        notes: tuple[Note, ...],
    ) -> "RawCurves":
        arrays = {
            name: array[rows]
            for names, rows in ((_PER_SERIES, series), (_PER_SAMPLE, samples))
            for name in names
            if (array := getattr(self, name)) is not None
        }
        return replace(self, failures=failures, notes=notes, **arrays)


def joined_ids(parts: Sequence[Array]) -> Array:
    """Ids of several types become objects, since NumPy would make floats or text of them all."""
    is_alike = all(part.dtype == parts[0].dtype for part in parts)
    return np.concatenate(parts, dtype=None if is_alike else object)


def joined_curves(parts: Sequence[RawCurves]) -> RawCurves:
    """Those that have samples must be of one `kind`."""
    if len(parts) == 1:
        return parts[0]

    def joined(name: str, blank: object) -> Array | None:
        arrays = [getattr(part, name) for part in parts]
        if all(array is None for array in arrays):
            return None
        sizes = (len(part) if name in _PER_SERIES else len(part.value) for part in parts)
        filled = zip(arrays, sizes, strict=True)
        return np.concatenate([np.full(n, blank) if a is None else a for a, n in filled])

    labels = sorted({label for part in parts for label in part.labels})
    if any(part.labels not in ((), tuple(labels)) for part in parts):
        parts = [_relabelled(part, labels) for part in parts]
    has_error = [
        np.full(len(part), part.error is not None) if part.has_error is None else part.has_error
        for part in parts
    ]
    firsts = np.cumsum([0, *map(len, parts)]).tolist()
    return replace(
        max(parts, key=lambda part: len(part.value) > 0),
        ids=joined_ids([part.ids for part in parts]),
        lengths=np.concatenate([part.lengths for part in parts]),
        time=np.concatenate([part.time for part in parts]),
        value=np.concatenate([part.value for part in parts]),
        error=joined("error", 0.0),
        band=joined("band", 0),
        has_error=np.concatenate(has_error),
        failures={
            first + row: why
            for first, part in zip(firsts, parts, strict=False)
            for row, why in part.failures.items()
        },
        time_rounding=max(part.time_rounding for part in parts),
        labels=tuple(labels),
        origin=joined("origin", 0.0),
        file=joined("file", 0),
        notes=tuple(note for part in parts for note in part.notes),
        shared_samples=0,
    )


def _relabelled(raw: RawCurves, labels: list[str]) -> RawCurves:
    if raw.band is None:
        return raw
    places = np.array([*map(labels.index, raw.labels), -1])
    return replace(raw, band=places[raw.band])

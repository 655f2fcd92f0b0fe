"""The rules for a valid series, for one series and for a batch: kernels/cleaning.cuh.

`inspect` finds each series' fault and the row that has it, and `why_not` words that. One series
raises the note, and in a survey it is the status.
"""

from collections.abc import Callable
from enum import IntEnum
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from schurcast.backend import ScanKernels, to_host
from schurcast.backend.selection import cpu_backend
from schurcast.backend.series_constants import RULES
from schurcast.data.checks import bad_sample
from schurcast.data.curves import Curves, rows_of
from schurcast.data.raw_curves import RawCurves
from schurcast.data.segments import Segments
from schurcast.data.stray import Stray, find_stray
from schurcast.notes import Either, Note, Row
from schurcast.types import Array, Floats, Integers

_OPERATIONS_PER_SAMPLE = 10  # for sizing launches and threads

_Field = TypeVar("_Field", int, Integers)


class Fault(IntEnum):
    """Why a series cannot be used, in the order in which they are looked for."""

    NONE = 0
    INFINITE_VALUE = 1
    BAD_TIME = 2
    BAD_ERROR = 3
    TOO_FEW_SAMPLES = 4
    ONE_TIME = 5
    STRAY_TIME = 6
    MISSING_BAND = 7
    TOO_MANY_BANDS = 8


class Findings(NamedTuple, Generic[_Field]):
    """What `inspect` finds of one series, or of each. Rows count from a series' start."""

    fault: _Field
    row: (
        _Field  # the first with the fault; without a fault, that of a time that may be stray, or -1
    )
    number: _Field  # of the rows with the fault; without a fault, of the bands
    length: _Field  # the samples that have a value
    is_reordered: _Field  # whether any is left out or moved
    first_other: (
        _Field  # beside a stray time, the rows of the earliest and the latest of the others
    )
    last_other: _Field


class Samples(NamedTuple):
    """Raw series end to end, as the kernels take them. A column that they lack may be empty."""

    offsets: Array
    time: Array
    value: Array
    error: Array
    has_error: Array  # for each series
    band: Array
    has_bands: bool

    @classmethod
    def of(
        cls,
        offsets: Integers,
        time: Floats,
        value: Floats,
        error: Floats | None,
        has_error: Array,
        band: Integers | None,
        backend: ScanKernels,
    ) -> "Samples":
        move = backend.to_device
        offsets = move(offsets)
        value = move(value)
        return cls(
            offsets=offsets,
            time=move(time),
            value=value,
            error=value[:0] if error is None else move(error),
            has_error=move(has_error),
            band=offsets[:0] if band is None else move(band.astype(np.int64, copy=False)),
            has_bands=band is not None,
        )


class ValidSeries(NamedTuple):
    """Those of a raw batch, before their samples are gathered."""

    rows: Integers  # their places in the raw batch
    segments: Segments
    bands: Integers  # how many each has
    left_out: Integers  # for each raw series
    failures: dict[int, str]
    with_strays: int  # the valid series with a time far from their others
    samples: Samples
    has_errors: bool
    is_reordered: Integers  # these two are as `inspect` found them
    order: Array

    def gathering(self, backend: ScanKernels) -> tuple[Curves, tuple[Array | int, ...]]:
        """Curves that are yet to be written, and the arguments by which a kernel writes them."""
        move = backend.to_device
        total = self.segments.offsets.item(-1)
        columns = backend.xp.empty((3 if self.has_errors else 2, total))
        band = backend.xp.empty(total if self.samples.has_bands else 0, np.int64)
        curves = Curves(
            self.segments,
            time=columns[0],
            value=columns[1],
            error=columns[2] if self.has_errors else None,
            band=band if self.samples.has_bands else None,
        )
        sources = move(self.rows), move(self.is_reordered), self.order
        targets = move(self.segments.offsets), total, self.has_errors, columns, band
        return curves.knowing(bands=self.bands), (*self.samples, *sources, *targets)


class CleanBatch(NamedTuple):
    curves: Curves
    rows: Integers  # the place of each of those in the raw batch
    left_out: Integers  # for each raw series
    failures: dict[int, str]
    with_strays: int  # the usable series with a time far from their others


def inspect(samples: Samples, longest: int, backend: ScanKernels) -> tuple[Integers, Array]:
    """The `Findings`, (fields, series), and the rows of each reordered series by time."""
    series = len(samples.offsets) - 1
    findings = backend.xp.empty((len(Findings._fields), series), np.int64)
    order = backend.xp.empty(len(samples.time), np.int64)
    if backend.is_compiled:
        arguments = series, *samples, findings, order
        cost = _OPERATIONS_PER_SAMPLE * longest
        backend.run("inspect_series", series, *arguments, cost=cost, scratch=longest + 1)
        return to_host(findings), order
    for index in range(series):
        part = slice(*samples.offsets[index : index + 2])
        error = samples.error[part] if samples.has_error[index] else None
        band = samples.band[part] if samples.has_bands else None
        findings[:, index] = _inspect(
            samples.time[part], samples.value[part], error, band, order[part]
        )
    return findings, order


def _inspect(
    time: Floats, value: Floats, error: Floats | None, band: Integers | None, order: Integers
) -> Findings[int]:
    is_used = ~np.isnan(value)
    used = np.flatnonzero(is_used)
    found = Findings(Fault.NONE, -1, 0, len(used), True, 0, 0)

    def with_fault(fault: Fault, is_bad: Array) -> Findings[int] | None:
        rows = np.flatnonzero(is_bad & is_used)
        return found._replace(fault=fault, row=rows[0], number=len(rows)) if len(rows) else None

    lacks_error = ~is_used if error is None else ~((error > 0) & (error < np.inf))
    if refused := (
        with_fault(Fault.INFINITE_VALUE, np.isinf(value))
        or with_fault(Fault.BAD_TIME, ~np.isfinite(time))
        or with_fault(Fault.BAD_ERROR, lacks_error)
    ):
        return refused
    rows = order[: len(used)] = used[np.argsort(time[used], kind="stable")]
    is_unchanged = len(time) > 0 and np.array_equal(rows, np.arange(len(time)))
    found = found._replace(is_reordered=not is_unchanged)
    if len(rows) < RULES.MIN_SAMPLES:
        return found._replace(fault=Fault.TOO_FEW_SAMPLES)
    ordered = time[rows]
    if ordered[0] == ordered[-1]:
        return found._replace(fault=Fault.ONE_TIME)
    if strays := find_stray(time[used], ordered):
        stray, (first, last) = strays
        found = found._replace(
            fault=Fault.STRAY_TIME if stray.is_certain else Fault.NONE,
            row=used[stray.position],
            first_other=rows[np.searchsorted(ordered, first)],
            last_other=rows[np.searchsorted(ordered, last, side="right") - 1],
        )
    if found.fault or band is None:
        return found
    # Counting stops at the first band too many.
    most = min(RULES.MAX_BANDS, len(rows) // 2)
    bands = min(len(np.unique(band[used])), most + 1)
    return with_fault(Fault.MISSING_BAND, band < 0) or found._replace(
        fault=Fault.TOO_MANY_BANDS if bands > most else Fault.NONE, number=bands
    )


LEAVE_OUT = Either("put NaN in y to leave a sample out", "an empty value leaves its row out")
_REMEDIES = {
    Fault.INFINITE_VALUE: Either(
        "use NaN for a missing value", "leave the cell empty for a missing value"
    ),
    Fault.BAD_TIME: Note("every sample needs a finite time; {how}", how=LEAVE_OUT),
    Fault.BAD_ERROR: Note("errors must be positive and finite; {how}", how=LEAVE_OUT),
}


def why_not(
    found: Findings[int],
    time: Floats,
    value: Floats,
    error: Floats | None,
    band: Integers | None,
    in_words: Callable[[float], str],
) -> Note:
    """The fault of the series with these samples, or else the warning of its stray time."""
    fault = Fault(found.fault)
    if fault in _REMEDIES:
        name, column = {
            Fault.INFINITE_VALUE: ("y", value),
            Fault.BAD_TIME: ("t", time),
            Fault.BAD_ERROR: ("dy", error),
        }[fault]
        assert column is not None
        return bad_sample(Row(found.row, name), column[found.row], found.number, _REMEDIES[fault])
    if fault == Fault.TOO_FEW_SAMPLES:
        return Note(
            "The series has {usable} usable samples of {length}; a sinusoid needs at least "
            "{least}.",
            usable=found.length,
            length=len(value),
            least=RULES.MIN_SAMPLES,
        )
    if fault == Fault.ONE_TIME:
        return Note(
            "All {length} samples have the same time; check {what}.",
            length=found.length,
            what=Either("which array is t", "which column is the time"),
        )
    if fault == Fault.MISSING_BAND:
        return Note("{row} is missing; give every sample a label.", row=Row(found.row, "band"))
    if fault == Fault.TOO_MANY_BANDS:
        assert band is not None
        return Note(
            "band has {labels:,} labels for {length:,} samples. Give the instrument or filter "
            "of each sample, with at most {most} in all.",
            labels=len(np.unique(band[~np.isnan(value)])),
            length=found.length,
            most=RULES.MAX_BANDS,
        )
    times = time[[found.row, found.first_other, found.last_other]]
    stray = Stray(found.row, is_certain=fault == Fault.STRAY_TIME)
    return stray.message(Row(found.row), *map(in_words, times))


def find_valid(raw: RawCurves, backend: ScanKernels) -> ValidSeries:
    raw_segments = Segments(raw.lengths)
    offsets = raw_segments.offsets
    has_error = raw.has_error
    if has_error is None or raw.error is None:
        has_error = np.zeros(len(raw.lengths), bool)
        has_error.fill(raw.error is not None)
    samples = Samples.of(offsets, raw.time, raw.value, raw.error, has_error, raw.band, backend)
    table, order = inspect(samples, raw_segments.longest, backend)
    found: Findings[Integers] = Findings(*rows_of(table))

    failures: dict[int, str] = {}
    for row in found.fault.nonzero()[0].tolist():
        part = slice(offsets[row], offsets[row + 1])
        failures[row] = raw.failures.get(row) or why_not(
            Findings(*table[:, row].tolist()),
            time=raw.time[part],
            value=raw.value[part],
            error=None if raw.error is None else raw.error[part],
            band=None if raw.band is None else raw.band[part],
            in_words=raw.axis(row).in_words,
        )
    rows = np.arange(len(raw.lengths))
    left_out = raw.lengths - found.length
    valid = found
    if failures:
        rows = rows[found.fault == Fault.NONE]
        left_out[list(failures)] = 0
        valid = Findings(*table[:, rows])
    return ValidSeries(
        rows=rows,
        segments=Segments(valid.length) if failures or np.count_nonzero(left_out) else raw_segments,
        bands=valid.number,
        left_out=left_out,
        failures=failures,
        with_strays=int(np.count_nonzero(valid.row + 1)),
        samples=samples,
        has_errors=raw.error is not None,
        is_reordered=found.is_reordered,
        order=order,
    )


def clean(raw: RawCurves, backend: ScanKernels | None = None) -> CleanBatch:
    """The valid series of a batch, with their samples on the back end's device."""
    backend = backend or cpu_backend()
    valid = find_valid(raw, backend)
    return CleanBatch(
        curves=gather(valid, backend),
        rows=valid.rows,
        left_out=valid.left_out,
        failures=valid.failures,
        with_strays=valid.with_strays,
    )


def gather(valid: ValidSeries, backend: ScanKernels) -> Curves:
    """Sorted, centred on zero, and with each series' bands numbered from 0."""
    curves, arguments = valid.gathering(backend)
    if backend.is_compiled:
        span = backend.xp.empty(len(curves))
        cost = _OPERATIONS_PER_SAMPLE * valid.segments.longest
        backend.run("gather_series", len(curves), *arguments, span, cost=cost)
        return curves.knowing(span=to_host(span))
    raw = valid.samples
    for index, row in enumerate(valid.rows):
        start = raw.offsets[row]
        source = start + valid.order[start : start + valid.segments.lengths[index]]
        target = slice(*valid.segments.offsets[index : index + 2])
        time = raw.time[source]
        curves.time[target] = time - (time[0] / 2 + time[-1] / 2)
        curves.value[target] = raw.value[source]
        if curves.error is not None:
            curves.error[target] = raw.error[source] if raw.has_error[row] else 0.0
        if curves.band is not None:
            curves.band[target] = np.unique(raw.band[source], return_inverse=True)[1]
    return curves

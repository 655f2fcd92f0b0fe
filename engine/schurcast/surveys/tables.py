"""From the columns of a long table to series, wherever in it each series' rows are."""

from __future__ import annotations

import pickle
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from tempfile import SpooledTemporaryFile
from typing import IO, TYPE_CHECKING

import numpy as np

from schurcast.data.observations import label_names
from schurcast.data.raw_curves import RawCurves
from schurcast.data.segments import Segments
from schurcast.data.times import zone_name
from schurcast.data.units import DAYS_PER_UNIT
from schurcast.notes import Note, Option
from schurcast.reading.options import Options
from schurcast.reading.samples import Labels, LongColumns, concatenated, usable
from schurcast.types import Array, Floats, Integers

if TYPE_CHECKING:
    import pandas as pd

# Rows are read and turned into series this many at a time: some megabytes, and milliseconds.
CHUNK_ROWS = 1 << 17
_BUCKET_ROWS = 1 << 19  # of a scattered table that are sorted in memory at once
_SPOOL_BYTES = 16 << 20  # beyond which waiting rows go to a temporary file


@dataclass(frozen=True)
class TableSlice:
    """Rows in memory that hold whole series, each in one run."""

    rows: LongColumns
    options: Options | None
    starts: Integers
    is_portable = False

    @property
    def series(self) -> int:
        return len(self.starts)

    def batches(self) -> Iterator[RawCurves]:
        yield _grouped_curves(self.rows, self.starts, self.options)


def table_slices(rows: LongColumns, options: Options | None) -> Iterator[TableSlice]:
    rows, starts = grouped(rows)
    # Slices of rows in memory are no copies, so they can be large.
    cuts = np.unique(np.searchsorted(starts, np.arange(0, len(rows), 4 * CHUNK_ROWS)))
    cuts = np.append(cuts[cuts < len(starts)], len(starts)).tolist()
    edges = np.append(starts, len(rows))
    for first, stop in pairwise(cuts):
        yield TableSlice(
            rows[edges[first] : edges[stop]], options, starts[first:stop] - edges[first]
        )


def _codes(ids: Labels) -> Integers:
    return ids if isinstance(ids, np.ndarray) else ids.codes


def run_starts(ids: Labels | None) -> Integers:
    """The first row of each run of one id."""
    if ids is None:
        return np.zeros(1, np.int64)
    codes = _codes(ids)
    return np.append(0, np.flatnonzero(codes[1:] != codes[:-1]) + 1)


def names_of(ids: Labels) -> Array:
    """With None for a missing one."""
    if isinstance(ids, np.ndarray):
        return ids
    return np.append(ids.categories.to_numpy(object), np.array([None]))[ids.codes]


def grouped(rows: LongColumns) -> tuple[LongColumns, Integers]:
    """With each series' rows together, in the order of their first rows; and where each starts."""
    import pandas as pd

    starts = run_starts(rows.ids)
    if rows.ids is None:
        return rows, starts
    series, distinct = pd.factorize(_codes(rows.ids)[starts])
    if len(distinct) == len(starts):
        return rows, starts
    series = np.repeat(
        series.astype(np.min_scalar_type(len(distinct))), np.diff(starts, append=len(rows))
    )
    rows = rows[np.argsort(series, kind="stable")]
    return rows, run_starts(rows.ids)


def curves_of(rows: LongColumns, options: Options | None, name: Hashable = 0) -> RawCurves:
    """`name` is that of a table without ids. Without `options`, all values are kept."""
    return _grouped_curves(*grouped(rows), options, name)


def _grouped_curves(
    rows: LongColumns, starts: Integers, options: Options | None, name: Hashable = 0
) -> RawCurves:
    series = Segments(np.diff(starts, append=len(rows)))
    ids = np.array([name], object) if rows.ids is None else names_of(rows.ids[starts])
    failures = _failures(rows, ids, series)
    has_error = None
    notes: list[Note] = []
    if options is not None:
        rows, has_error = usable(rows, series, replace(options, notes=notes))
        failures = _empty_series(rows, series) | _infinite_values(rows, series) | failures
    raw = RawCurves(
        ids=ids,
        lengths=series.lengths,
        time=np.empty(0),
        value=rows.value,
        error=rows.error,
        has_error=has_error,
        failures=failures,
        unit=rows.unit,
        value_name=rows.names[0],
        notes=tuple(notes),
    )
    if failures:
        is_failed = np.isin(np.arange(len(ids)), list(failures))
        raw = replace(raw, value=np.where(series.expand(is_failed), np.nan, raw.value))
    return _with_bands(_with_times(raw, rows.time, series), rows.band, series)


def _failures(rows: LongColumns, ids: Array, series: Segments) -> dict[int, str]:
    import pandas as pd

    failures: dict[int, str] = {}
    if rows.failures:
        names = enumerate(ids.tolist())
        failures = {row: rows.failures[name] for row, name in names if name in rows.failures}
    for row in np.flatnonzero(pd.isna(ids)).tolist():
        template = "{rows:,} row(s) have no series name; name every row's series, or drop them."
        failures.setdefault(row, Note(template, rows=int(series.lengths[row])))
    return failures


def _empty_series(rows: LongColumns, series: Segments) -> dict[int, str]:
    is_empty = np.isnan(np.fmax.reduceat(rows.value, series.starts))
    why = (
        "It has 0 usable samples: there are none, or each is flagged or lacks a value or an error."
    )
    return dict.fromkeys(np.flatnonzero(is_empty).tolist(), why)


def _infinite_values(rows: LongColumns, series: Segments) -> dict[int, str]:
    """Named by their times, which are the same however the table is stored."""
    samples = np.flatnonzero(np.isinf(rows.value))
    owners, firsts = np.unique(np.searchsorted(series.starts, samples, "right") - 1, True)
    return {
        owner: Note(
            "{column} holds {value}{when}. Correct it, or give {missing}.",
            column=rows.names[0],
            value=rows.value[sample],
            when="" if rows.time is None else f" at the time {rows.time[sample]}",
            missing=Option("missing", str(rows.value[sample])),
        )
        for owner, sample in zip(owners.tolist(), samples[firsts].tolist(), strict=True)
    }


def _with_times(
    raw: RawCurves, time: Array | pd.DatetimeIndex | None, series: Segments
) -> RawCurves:
    """Dates and whole numbers have more digits than a float, so each series starts from 0."""
    import pandas as pd

    if time is None:
        counted = np.arange(len(raw.value)) - series.expand(series.starts)
        return replace(raw, time=counted.astype(float), unit="sample")
    if isinstance(time, pd.DatetimeIndex):
        unit = raw.unit or "d"
        per_second = np.timedelta64(1, "s") / np.timedelta64(1, time.unit)
        # The origin is a whole second, which a float holds exactly in microseconds.
        seconds = np.maximum(series.max(time.asi8), -(1 << 62)) // int(per_second)
        ticks = time.asi8 - series.expand(seconds * int(per_second))
        offsets = ticks / (per_second * 86400 * DAYS_PER_UNIT[unit])
        return replace(
            raw,
            time=np.where(time.isna(), np.nan, offsets),
            origin=seconds * 1e6,
            unit=unit,
            time_kind="date",
            zone=zone_name(time),
        )
    if time.dtype.kind in "iu":
        origin = series.min(time).astype(float)
        offsets = time.astype(np.int64) - series.expand(origin.astype(np.int64))
        return replace(raw, time=offsets.astype(float), origin=origin)
    return replace(raw, time=time.astype(float, copy=False), time_rounding=_rounding(time))


def _rounding(time: Floats) -> float:
    """Half the spacing of float32 at the largest time, unless all are exact whole numbers."""
    if time.dtype != np.float32:
        return 0.0
    largest = np.fmax.reduce(np.abs(time), initial=0)
    return 0.0 if largest < 2**24 and not np.any(time % 1 > 0) else float(np.spacing(largest)) / 2


def band_codes(labels: Labels) -> tuple[Integers, tuple[str, ...]]:
    """Each sample's place among the sorted names of the labels, or -1 for none; and those names."""
    import pandas as pd

    if isinstance(labels, np.ndarray):
        codes, distinct = pd.factorize(labels)
    else:
        codes, distinct = labels.codes, labels.categories
    names, places = np.unique(np.array(label_names(distinct), str), return_inverse=True)
    return np.append(places, -1)[codes], tuple(names.tolist())


def _with_bands(raw: RawCurves, band: Labels | None, series: Segments) -> RawCurves:
    if band is None:
        return raw
    codes, labels = band_codes(band)
    if codes.min() < 0:  # a series without any label is one band
        codes = np.where(series.expand(series.max(codes) < 0), 0, codes)
    return replace(raw, band=codes, labels=labels) if labels else raw


class Census:
    """Counts the series in a stream of ids, and finds whether each is in one run.

    It keeps eight bytes per series. Ids whose hashes collide only cost a needless sort.
    """

    def __init__(self) -> None:
        self.rows = 0
        self.runs = 0
        self._last: int | None = None
        self._hashes = [np.empty(0, np.int64)]
        self._unmerged = 0

    def add(self, ids: Labels) -> Integers:
        """Returns the rows at which a new run starts."""
        starts = run_starts(ids)
        hashes = _hashes(ids[starts])
        goes_on = int(hashes[0] == self._last and self.rows > 0)
        self._last = int(hashes[-1])
        self.rows += len(ids)
        self.runs += len(starts) - goes_on
        self._hashes.append(hashes)
        self._unmerged += len(hashes)
        if self._unmerged > len(self._hashes[0]) + CHUNK_ROWS:
            self.distinct()
        return starts[goes_on:]

    def distinct(self) -> Integers:
        """The series' hashes, in the order of their first rows."""
        import pandas as pd

        if self._unmerged:
            self._hashes = [pd.unique(np.concatenate(self._hashes))]
            self._unmerged = 0
        return self._hashes[0]

    @property
    def is_scattered(self) -> bool:
        return len(self.distinct()) < self.runs


def _hashes(ids: Labels) -> Integers:
    import pandas as pd

    if isinstance(ids, np.ndarray):
        codes, distinct = pd.factorize(ids)
    else:
        codes, distinct = ids.codes, ids.categories
    # Doubling keeps -1 and -2 apart, which Python hashes alike.
    names = (2 * name if isinstance(name, int) else name for name in [*distinct.tolist(), None])
    return np.fromiter(map(hash, names), np.int64, len(distinct) + 1)[codes]


def whole_series(chunks: Iterable[LongColumns]) -> Iterator[LongColumns]:
    """Joins and cuts chunks in which each series is one run, so that no series is split."""
    waiting: list[LongColumns] = []
    size = 0
    for chunk in chunks:
        if size + len(chunk) >= CHUNK_ROWS and (last := int(run_starts(chunk.ids)[-1])):
            yield concatenated([*waiting, chunk[:last]])
            chunk = chunk[last:]
            waiting = []
            size = 0
        elif size >= CHUNK_ROWS and names_of(waiting[-1].ids[-1:]) != names_of(chunk.ids[:1]):  # type: ignore[index]
            yield concatenated(waiting)
            waiting = []
            size = 0
        waiting.append(chunk)
        size += len(chunk)
    if waiting:
        yield concatenated(waiting)


def regrouped(chunks: Iterable[LongColumns]) -> Iterator[LongColumns]:
    """Whole series from rows in any order. All rows wait in a temporary file until the last."""
    census = Census()
    with SpooledTemporaryFile(_SPOOL_BYTES) as spool:
        places = []
        for chunk in whole_series(chunks):
            census.add(chunk.ids)
            places.append(_stored(chunk, spool))
        stored = (_loaded(place, spool) for place in places)
        yield from in_buckets(stored, census) if census.is_scattered else stored


def in_buckets(chunks: Iterable[LongColumns], census: Census) -> Iterator[LongColumns]:
    """An external sort: series go to buckets in the order of their first rows."""
    hashes = census.distinct()
    by_hash = np.argsort(hashes)
    series_per_bucket = max(1, len(hashes) * _BUCKET_ROWS // census.rows)
    places = defaultdict[int, list[int]](list)
    with SpooledTemporaryFile(_SPOOL_BYTES) as spool:
        for chunk in chunks:
            found = np.searchsorted(hashes, _hashes(chunk.ids), sorter=by_hash)
            bucket = by_hash[np.minimum(found, len(hashes) - 1)] // series_per_bucket
            order = np.argsort(bucket, kind="stable")
            for rows in np.split(order, np.flatnonzero(np.diff(bucket[order])) + 1):
                places[int(bucket[rows[0]])].append(_stored(chunk[rows], spool))
        for number in sorted(places):
            yield concatenated([_loaded(place, spool) for place in places[number]])


def _stored(rows: LongColumns, spool: IO[bytes]) -> int:
    if rows.ids is not None and not isinstance(rows.ids, np.ndarray):
        rows = replace(rows, ids=rows.ids.remove_unused_categories())
    place = spool.tell()
    pickle.dump(rows, spool)
    return place


def _loaded(place: int, spool: IO[bytes]) -> LongColumns:
    spool.seek(place)
    return pickle.load(spool)  # only what `_stored` wrote to this private file

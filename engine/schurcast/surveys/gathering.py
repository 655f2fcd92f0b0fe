"""Gathers the series of a survey into batches: from tuples one by one, and from frames whole."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from schurcast.backend.arrays import device_of, namespace, on_device, to_host, using_device
from schurcast.data.frames import is_frame
from schurcast.data.observations import band_labels, decode_series, label_names, time_rounding
from schurcast.data.raw_curves import RawCurves
from schurcast.data.reading import Reading
from schurcast.data.times import centred_times
from schurcast.errors import InputError
from schurcast.types import Array, Floats, Integers, Times

# A batch starts at some tens of milliseconds of work, so that a small job is shared and starts to
# report at once. It grows with the job, until Python's share of its time is negligible.
LEAST_BINS, _MOST_BINS, _GPU_BINS = 1 << 22, 1 << 27, 1 << 30
_MOST_SERIES, _MOST_SAMPLES, _GPU_FACTOR = 2048, 1 << 17, 8
_GROWTH = 5


@dataclass
class Batcher:
    """Chooses the sizes of batches. They do not depend on the number of threads or workers."""

    bins_per_series: float
    is_for_gpu: Callable[[float], bool] = lambda work: False  # given the bins of the job
    total: int | None = None  # series, if known
    expected: int = 0  # series, if that is only a hint
    taken: int = 0

    @property
    def work(self) -> float:
        return self.bins_per_series * max(self.taken, self.total or 0, self.expected)

    def room(self) -> tuple[int, int]:
        """The series and samples that the next batch may hold."""
        factor, bins = _GPU_FACTOR, float(_GPU_BINS)
        if not self.is_for_gpu(self.work):
            near_end = (
                self.taken if self.total is None else min(self.taken, 2 * (self.total - self.taken))
            )
            factor, bins = (
                1,
                min(max(near_end * self.bins_per_series / _GROWTH, LEAST_BINS), _MOST_BINS),
            )
        return int(
            min(max(1, bins // self.bins_per_series), factor * _MOST_SERIES)
        ), factor * _MOST_SAMPLES

    def split(self, raw: RawCurves) -> Iterator[RawCurves]:
        ends, first = raw.lengths.cumsum(), 0
        while first < len(raw):
            series, samples = self.room()
            by_samples = int(np.searchsorted(ends, ends[first] - raw.lengths[first] + samples)) + 1
            stop = min(first + series, by_samples, len(raw))
            self.taken += stop - first
            yield raw.part(first, stop)
            first = stop

    def gather(self, named: Iterable[tuple[Hashable, object]]) -> Iterator[RawCurves]:
        """Each content is (t, y), (t, y, dy), (t, y, dy, band), or an InputError."""
        gathered: list[_Decoded] = []
        kind, (series, samples) = None, self.room()
        for name, content in named:
            item = _decode(name, content)
            is_other_kind = item.failure is None and kind not in (None, item.kind)
            if is_other_kind or len(gathered) >= series or samples <= 0:
                self.taken += len(gathered)
                yield _joined(gathered)
                gathered, kind, (series, samples) = [], None, self.room()
            gathered.append(item)
            kind, samples = kind if item.failure else item.kind, samples - len(item.value)
        if gathered:
            self.taken += len(gathered)
            yield _joined(gathered)


class _Decoded(NamedTuple):
    name: Hashable
    time: Array
    value: Array
    error: Array | None = None
    band: Array | None = None  # labels
    kind: tuple[str | None, int | None] = None, None  # the unit of time, and the device
    rounding: float = 0.0
    value_name: str = ""
    failure: str | None = None


def is_curve(content: Any) -> bool:
    is_sequence = isinstance(content, tuple | list) or getattr(content, "ndim", 0) == 2
    return is_sequence and not is_frame(content) and len(content) in (2, 3, 4)


def named_series(curves: Iterable[object]) -> Iterator[tuple[Hashable, object]]:
    if isinstance(curves, Mapping):
        return iter(curves.items())
    if (
        isinstance(curves, tuple)
        and is_curve(curves)
        and (curves[0] is None or getattr(curves[0], "ndim", 0) == 1)
    ):
        curves = [curves]
    return enumerate(series for content in curves for series in _rows(content))


def _rows(content: Any) -> Iterator[object]:
    """One curve for each row of a two-dimensional y."""
    if not is_curve(content) or getattr(content[1], "ndim", 1) != 2 or content[1].shape[1] == 1:
        yield content
        return
    t, y, *rest = content
    for row in range(len(y)):
        yield (
            t,
            y[row],
            *(x[row] if getattr(x, "ndim", 1) == 2 and len(x) == len(y) else x for x in rest),
        )


def _decode(name: Hashable, content: Any) -> _Decoded:
    """Copies the arrays, because a generator may refill them while their batch is still waiting."""
    try:
        if isinstance(content, InputError):
            raise content
        unit, value_name = None, ""
        if isinstance(content, Reading):
            value_name = content.name
            content, unit = (content.t, content.y, content.dy, content.offsets), content.unit
        if not is_curve(content):
            raise InputError(
                "A curve is (t, y), (t, y, dy) or (t, y, dy, band), and this "
                f"{type(content).__name__} is none of them. For a single series, pass [(t, y)]."
            )
        t, y = content[0], content[1]
        dy, band = (content[k] if len(content) > k else None for k in (2, 3))
        arrays, rounding = (t, y) if dy is None else (t, y, dy), 0.0
        device = device_of(t, y, dy)
        if not _are_plain(arrays):
            t, y, dy, axis = decode_series(t, y, dy)
            t, axis = axis.counted_in(unit, t)
            unit, rounding = axis.unit, time_rounding(arrays[0], t, axis)
        labels = None if band is None else band_labels(band, len(y)).copy()
        with using_device(device):
            return _Decoded(
                name,
                t.copy(),
                y.copy(),
                None if dy is None else dy.copy(),
                labels,
                (unit, device),
                rounding,
                value_name,
            )
    except InputError as error:
        return _Decoded(name, np.empty(0), np.empty(0), failure=str(error))


def _are_plain(arrays: tuple[Any, ...]) -> bool:
    first = arrays[0]
    if type(first) is not np.ndarray and not on_device(first):
        return False
    return first.ndim == 1 and all(
        type(a) is type(first) and a.dtype == np.float64 and a.shape == first.shape for a in arrays
    )


def band_codes(labels: Array) -> tuple[Integers, tuple[str, ...]]:
    """Each sample's place among the distinct labels, or -1 for a missing one; and those labels."""
    import pandas as pd

    codes, distinct = pd.factorize(labels, sort=True)
    return codes, tuple(label_names(distinct))


def _joined(items: list[_Decoded]) -> RawCurves:
    names, times, values, errors, bands, kinds, roundings, value_names, failures = zip(
        *items, strict=True
    )
    lengths = np.fromiter(map(len, values), np.int64, len(items))
    unit, device = next(
        (kind for kind, why in zip(kinds, failures, strict=True) if not why), kinds[0]
    )

    def flat(parts: tuple[Array | None, ...]) -> Array | None:
        if all(part is None for part in parts):
            return None
        arrays = [
            np.zeros(n) if part is None else part
            for part, n in zip(parts, lengths.tolist(), strict=True)
        ]
        if device is None or not any(map(on_device, arrays)):
            return np.concatenate(arrays)
        with using_device(device):  # one transfer for the whole batch
            xp = namespace(*arrays)
            return to_host(xp.concatenate([xp.asarray(array) for array in arrays]))

    codes, labels = None, tuple[str, ...]()
    if any(band is not None for band in bands):
        parts = [
            np.full(n, "", object) if band is None else band
            for band, n in zip(bands, lengths.tolist(), strict=True)
        ]
        is_mixed = len({part.dtype.kind for part in parts}) > 1
        codes, labels = band_codes(np.concatenate(parts, dtype=object if is_mixed else None))
    return RawCurves(
        np.fromiter(names, dtype=object, count=len(names)),
        lengths,
        flat(times),  # type: ignore[arg-type]
        flat(values),  # type: ignore[arg-type]
        flat(errors),
        codes,
        np.array([error is not None for error in errors]),
        {row: why for row, why in enumerate(failures) if why},
        unit,
        max(roundings),
        device,
        labels,
        value_names[0],
    )


def from_long_columns(
    ids: Array | None,
    t: Times | None,
    y: Floats,
    dy: Floats | None,
    band: Array | None,
    unit: str | None = None,
    value_name: str = "",
) -> RawCurves:
    """One entry per sample. The series are in the order of their first rows."""
    import pandas as pd

    codes, names = (
        (np.zeros(len(y), np.int64), np.zeros(1, np.int64)) if ids is None else pd.factorize(ids)
    )
    if (codes < 0).any():
        raise InputError(
            f"Row {np.argmin(codes)} has no series name; name every row's series or drop it."
        )
    lengths = np.bincount(codes, minlength=len(names))
    order = np.argsort(codes, kind="stable") if (codes[1:] < codes[:-1]).any() else slice(None)
    if t is None:
        time, unit, rounding = (
            1.0 * (np.arange(len(y)) - np.repeat(lengths.cumsum() - lengths, lengths)),
            "sample",
            0.0,
        )
    else:
        time, unit, rounding = survey_times(t, unit)
        time = time[order]
    bands, labels = (None, ()) if band is None else band_codes(band[order])
    error = None if dy is None else dy[order]
    return RawCurves(
        np.asarray(names),
        lengths,
        time,
        y[order],
        error,
        bands,
        unit=unit,
        time_rounding=rounding,
        labels=labels,
        value_name=value_name,
    )


def survey_times(t: Times, unit: str | None = None) -> tuple[Floats, str | None, float]:
    """The times of many series as float64, their unit and their rounding. Each is centred later."""
    if type(t) is np.ndarray and t.dtype == np.float64:
        return t, unit, 0.0
    time, axis = centred_times(t)
    time, axis = axis.counted_in(unit, time)
    return (
        time,
        axis.unit,
        time_rounding(t, time[np.isfinite(time)], axis) if np.isfinite(time).any() else 0.0,
    )


def from_reading(reading: Reading) -> RawCurves:
    return from_long_columns(
        reading.ids, reading.t, reading.y, reading.dy, reading.offsets, reading.unit, reading.name
    )

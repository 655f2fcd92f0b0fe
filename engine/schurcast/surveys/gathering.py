"""Gathers series that come one by one, as tuples of arrays, into chunks."""

import math
from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from schurcast.backend.arrays import device_of, namespace, on_device, to_host, using_device
from schurcast.data.frames import is_frame
from schurcast.data.observations import band_labels, decode_series, time_rounding
from schurcast.data.raw_curves import RawCurves
from schurcast.data.times import TimeAxis
from schurcast.errors import InputError
from schurcast.notes import message_of
from schurcast.reading.formats.memory import is_table
from schurcast.surveys.batches import growing_size
from schurcast.surveys.cubes import array_cube, blocks, is_rows
from schurcast.surveys.tables import CHUNK_ROWS, band_codes
from schurcast.types import Array

_PLAIN_NUMBERS = TimeAxis("number", 0.0)


class _Decoded(NamedTuple):
    name: Hashable
    time: Array
    value: Array
    error: Array | None = None
    band: Array | None = None  # labels
    axis: TimeAxis = _PLAIN_NUMBERS
    device: int | None = None
    rounding: float = 0.0
    failure: str | None = None

    @property
    def kind(self) -> tuple[object, ...]:
        return self.axis.kind, self.axis.unit, self.axis.zone, self.device


def _is_curve(content: Any) -> bool:
    is_sequence = isinstance(content, tuple | list) or getattr(content, "ndim", 0) == 2
    return is_sequence and not is_frame(content) and len(content) in (2, 3, 4)


def named_series(curves: Any) -> Iterator[tuple[Hashable, object, bool]]:
    """Each item's name and content, and whether the caller gave that name."""
    if isinstance(curves, Mapping):
        yield from ((name, content, True) for name, content in curves.items())
        return
    if isinstance(curves, tuple) and _is_curve(curves):
        curves = [curves] if curves[0] is None or getattr(curves[0], "ndim", 0) == 1 else curves
    number = 0
    for content in curves:
        # A groupby yields pairs of a name and a frame.
        if type(content) is tuple and len(content) == 2 and _is_group(*content):
            name = content[0]
            yield name[0] if type(name) is tuple and len(name) == 1 else name, content[1], True
        elif is_rows(content):
            for raw in _rows(content, number):
                yield number, raw, False
                number += len(raw)
            continue
        else:
            yield number, content, False
        number += 1


def _is_group(name: object, rows: object) -> bool:
    return (np.isscalar(name) or type(name) is tuple) and is_table(rows)


def _rows(content: Any, first: int) -> Iterator[RawCurves]:
    """Of a cube among other series. They are copied, for the reason that `_decode` gives."""
    try:
        cube = array_cube(*content)
    except InputError as error:
        series = math.prod(content[1].shape[:-1])
        yield RawCurves.failed(range(first, first + series), [message_of(error)] * series)
        return
    for raw in (raw for block in blocks(cube, first=first) for raw in block.batches()):
        errors = None if raw.error is None else raw.error.copy()
        yield replace(raw, value=raw.value.copy(), error=errors)


def gathered(named: Iterable[tuple[Hashable, object]]) -> Iterator[RawCurves]:
    """Each content is (t, y), (t, y, dy) or (t, y, dy, band)."""
    waiting: list[_Decoded] = []
    kind = None
    samples = 0
    for taken, (name, content) in enumerate(named):
        item = _decode(name, content)
        is_other_kind = item.failure is None and kind not in (None, item.kind)
        if is_other_kind or len(waiting) >= growing_size(taken) or samples >= CHUNK_ROWS:
            yield _joined(waiting)
            waiting = []
            kind = None
            samples = 0
        waiting.append(item)
        kind = kind if item.failure else item.kind
        samples += len(item.value)
    if waiting:
        yield _joined(waiting)


def _decode(name: Hashable, content: Any) -> _Decoded:
    """Copies the arrays, because a generator may refill them while their batch is still waiting."""
    try:
        if not _is_curve(content):
            raise InputError(
                "A curve is (t, y), (t, y, dy) or (t, y, dy, band), and this "
                f"{type(content).__name__} is none of them. For a single series, pass [(t, y)]."
            )
        t, y = content[0], content[1]
        dy, band = (*content[2:], None, None)[:2]
        axis = _PLAIN_NUMBERS
        rounding = 0.0
        if not _are_plain((t, y) if dy is None else (t, y, dy)):
            t, y, dy, axis = decode_series(t, y, dy)
            rounding = time_rounding(content[0], t, axis)
        labels = None if band is None else band_labels(band, len(y)).copy()
    except InputError as error:
        return _Decoded(name, np.empty(0), np.empty(0), failure=message_of(error))
    device = device_of(*content[:3])
    with using_device(device):
        return _Decoded(
            name=name,
            time=t.copy(),
            value=y.copy(),
            error=None if dy is None else dy.copy(),
            band=labels,
            axis=axis,
            device=device,
            rounding=rounding,
        )


def _are_plain(arrays: tuple[Any, ...]) -> bool:
    first = arrays[0]
    if type(first) is not np.ndarray and not on_device(first):
        return False
    return first.ndim == 1 and all(
        type(a) is type(first) and a.dtype == np.float64 and a.shape == first.shape for a in arrays
    )


def _joined(items: list[_Decoded]) -> RawCurves:
    first = next((item for item in items if item.failure is None), items[0])

    def flat(arrays: list[Array]) -> Array:
        if first.device is None or not any(map(on_device, arrays)):
            return np.concatenate(arrays)
        with using_device(first.device):  # one transfer for the whole chunk
            xp = namespace(*arrays)
            return to_host(xp.concatenate([xp.asarray(array) for array in arrays]))

    has_error = np.array([item.error is not None for item in items])
    errors = [np.zeros(len(item.value)) if item.error is None else item.error for item in items]
    band = None
    labels: tuple[str, ...] = ()
    if any(item.band is not None for item in items):
        parts = [np.full(len(i.value), "", object) if i.band is None else i.band for i in items]
        is_mixed = len({part.dtype.kind for part in parts}) > 1
        band, labels = band_codes(np.concatenate(parts, dtype=object if is_mixed else None))
    names = [item.name for item in items]
    are_numbers = all(type(name) is int and 0 <= name < 1 << 63 for name in names)
    return RawCurves(
        ids=np.fromiter(names, np.int64 if are_numbers else object, len(names)),
        lengths=np.array([len(item.value) for item in items], np.int64),
        time=flat([item.time for item in items]),
        value=flat([item.value for item in items]),
        error=flat(errors) if has_error.any() else None,
        band=band,
        has_error=has_error,
        failures={row: item.failure for row, item in enumerate(items) if item.failure},
        unit=first.axis.unit,
        time_rounding=max(item.rounding for item in items),
        device=first.device,
        labels=labels,
        origin=np.array([item.axis.origin for item in items], float),
        time_kind=first.axis.kind,
        zone=first.axis.zone,
    )

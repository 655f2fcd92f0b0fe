"""Surveys in frames and Arrow tables: long, or with a row per series and lists of samples."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from schurcast.data.checks import as_floats
from schurcast.data.frames import LongFrame
from schurcast.data.observations import label_names
from schurcast.data.raw_curves import RawCurves
from schurcast.errors import InputError
from schurcast.files.extras import optional
from schurcast.reading.columns.names import ZTF_BAD_BITS
from schurcast.surveys.gathering import from_long_columns, survey_times
from schurcast.types import Array, Floats, Frame, Integers

if TYPE_CHECKING:
    import pyarrow as pa

_IDS = (
    "unique_id",
    "id",
    "objectid",
    "object_id",
    "oid",
    "diaobjectid",
    "source_id",
    "sourceid",
    "_healpix_29",
)
USUAL_TIMES = ("ds", "t", "time", "hmjd", "mjd", "hjd", "bjd", "jd", "midpointmjdtai")
_ERRORS_OF_VALUES = {
    "y": ("dy",),
    "mag": ("magerr", "mag_err", "mag_error", "dy"),
    "magpsf": ("sigmapsf",),
    "flux": ("flux_err", "fluxerr", "flux_error", "dy"),
    "psfflux": ("psffluxerr",),
}
_BANDS = ("band", "filter", "filtercode", "filterid", "fid", "passband")
ROWS_AT_A_TIME = 2048  # of a nested table
_ZTF_FLAGS = "catflags"


class ColumnNames(NamedTuple):
    """What the caller named, or what was found. A nested column is a path such as "lc.mag"."""

    id: str | None = None
    time: str | None = None
    value: str | None = None
    error: str | None = None
    band: str | None = None
    flags: str | None = None


def find_columns(
    depths: dict[str, int], named: ColumnNames, option: str = "{}_col="
) -> ColumnNames:
    """`depths`: how many lists deep each column lies. `option`: how the caller names a role."""

    def find(
        role: str, usual: Sequence[str], among: Sequence[str], required: bool = False
    ) -> str | None:
        wanted = getattr(named, role)
        if wanted == "none" and wanted not in depths and not required:
            return None
        if wanted in depths:
            return wanted
        for name in usual if wanted is None else [str(wanted).lower()]:
            matches = [path for path in among if f".{str(path).lower()}".endswith(f".{name}")]
            if len(matches) > 1:
                raise InputError(
                    f"The {role} could be {' or '.join(matches)}. Name one with "
                    f"{option.format(role)}."
                )
            if matches:
                return matches[0]
        if required or wanted is not None:
            raise InputError(
                f"The table has no column {wanted or usual[0]!r}, only "
                f"{', '.join(map(str, depths))}. Name the right one with {option.format(role)}."
            )
        return None

    is_nested = any(depths.values())
    in_lists = [path for path, depth in depths.items() if depth]
    has_nested_time = named.time is None and any(
        path.rpartition(".")[2].lower() in USUAL_TIMES for path in in_lists
    )
    time = find("time", USUAL_TIMES, in_lists if has_nested_time else list(depths), True)
    assert time is not None
    parent = time.rpartition(".")[0] if is_nested else ""
    beside = [
        path
        for path, depth in depths.items()
        if depth == depths[time] and str(path).startswith(parent)
    ]
    above = [path for path, depth in depths.items() if depth < depths[time]]
    value = find("value", list(_ERRORS_OF_VALUES), beside, True)
    is_paired = named.value is None or depths[time] > 0
    errors = (
        _ERRORS_OF_VALUES.get(str(value).rpartition(".")[2].lower(), ("dy",))
        if is_paired
        else ("dy",)
    )
    flat = [path for path, depth in depths.items() if depth == 0]
    return ColumnNames(
        find("id", _IDS, flat),
        time,
        value,
        find("error", errors, beside),
        find("band", _BANDS, beside + above),
        find("flags", [_ZTF_FLAGS], beside),
    )


def leaf_depths(schema: pa.Schema) -> dict[str, int]:
    import pyarrow as pa

    def leaves(path: str, kind: pa.DataType, depth: int) -> Iterator[tuple[str, int]]:
        if pa.types.is_struct(kind):
            for child in kind:
                yield from leaves(f"{path}.{child.name}", child.type, depth)
        elif _is_list(kind):
            yield from leaves(path, kind.value_type, depth + 1)
        else:
            yield path, depth

    return dict(leaf for column in schema for leaf in leaves(column.name, column.type, 0))


def _is_list(kind: pa.DataType) -> bool:
    import pyarrow as pa

    return (
        pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind)
    )


def _leaf(table: pa.RecordBatch, path: str) -> tuple[pa.Array, list[Integers]]:
    """A column's innermost values, and the lengths of its lists at each depth."""
    import pyarrow.compute as pc

    top = max((name for name in table.schema.names if f"{path}.".startswith(f"{name}.")), key=len)
    array, fields, lengths = table.column(top), path[len(top) :].split(".")[1:], []
    while fields or _is_list(array.type):
        if _is_list(array.type):
            lengths.append(pc.list_value_length(array).fill_null(0).to_numpy().astype(np.int64))
            array = pc.list_flatten(array)
        else:
            array = pc.struct_field(array, fields.pop(0))
    return array, lengths


def from_nested(table: pa.RecordBatch, columns: ColumnNames, first_row: int = 0) -> RawCurves:
    """Each row is a series. One whose lists differ in length gets a status."""
    assert columns.time is not None
    times, shape = _leaf(table, columns.time)
    leaves = {
        role: _leaf(table, path)
        for role, path in columns._asdict().items()
        if path and role not in ("id", "time")
    }
    ids = (
        np.arange(first_row, first_row + table.num_rows)
        if columns.id is None
        else _numpy(_leaf(table, columns.id)[0])
    )
    if any(
        not np.array_equal(own, wanted)
        for _, lengths in leaves.values()
        for own, wanted in zip(lengths, shape, strict=False)
    ):
        return _without_ragged_rows(table, columns, first_row, ids)

    def per_sample(role: str) -> Array | None:
        if role not in leaves:
            return None
        array, lengths = leaves[role]
        values = (
            _label_codes(array)
            if role == "band"
            else as_floats(_numpy(array), str(getattr(columns, role)))
        )
        for counts in shape[len(lengths) :]:
            values = np.repeat(values, counts)
        return values

    samples = shape[-1]
    for counts in reversed(shape[:-1]):
        samples = np.diff(np.append(0, samples.cumsum())[np.append(0, counts.cumsum())])
    time, unit, rounding = survey_times(_numpy(times))
    value = _unflagged(per_sample("value"), per_sample("flags"))  # type: ignore[arg-type]
    return RawCurves(
        ids,
        samples,
        time,
        value,
        per_sample("error"),
        per_sample("band"),
        unit=unit or _unit(columns.time),
        time_rounding=rounding,
        labels=tuple(label_names(_numpy(_encoded(leaves["band"][0]).dictionary)))
        if "band" in leaves
        else (),
        value_name=str(columns.value),
    )


def _without_ragged_rows(
    table: pa.RecordBatch, columns: ColumnNames, first_row: int, ids: Array
) -> RawCurves:
    """Halves the table until the bad rows stand alone."""
    if table.num_rows == 1:
        why = "Its lists have different lengths; give one time, value and error per sample."
        return RawCurves(ids, np.zeros(1, np.int64), np.empty(0), np.empty(0), failures={0: why})
    half = table.num_rows // 2
    a, b = (
        from_nested(table.slice(0, half), columns, first_row),
        from_nested(table.slice(half), columns, first_row + half),
    )

    def joined(name: str) -> Array | None:
        parts = [getattr(part, name) for part in (a, b) if getattr(part, name) is not None]
        return np.concatenate(parts) if parts else None

    failures = a.failures | {row + half: why for row, why in b.failures.items()}
    samples = map(joined, ("lengths", "time", "value", "error", "band"))
    return RawCurves(ids, *samples, failures=failures, unit=a.unit or b.unit)  # type: ignore[arg-type, misc]


def _numpy(array: pa.Array) -> Array:
    return array.to_numpy(zero_copy_only=False)


def _encoded(array: pa.Array) -> pa.Array:
    return array if hasattr(array, "indices") else array.dictionary_encode()


def _label_codes(array: pa.Array) -> Integers:
    return _numpy(_encoded(array).indices.cast("int64").fill_null(-1))


def _unflagged(value: Floats, flags: Floats | None) -> Floats:
    """ZTF sets bit 15 on a sample that clouds or the moon have spoilt."""
    return (
        value
        if flags is None
        else np.where(np.nan_to_num(flags).astype(np.int64) & ZTF_BAD_BITS, np.nan, value)
    )


def _unit(time_column: str) -> str | None:
    return "d" if "jd" in str(time_column).rpartition(".")[2].lower() else None


def from_frame(data: Frame, named: ColumnNames) -> Iterator[RawCurves]:
    frame = LongFrame(data, None)
    if len(frame.frame) == 0:
        raise InputError("The frame has no rows; give at least one series.")
    if not frame.holds_lists():
        yield _from_long(frame, find_columns(dict.fromkeys(frame.frame.columns, 0), named))
        return
    optional("pyarrow", "A frame of lists", "io")
    table, first_row = frame.frame.to_arrow(), 0
    depths = leaf_depths(table.schema)
    columns = find_columns(depths, named)
    if depths[str(columns.time)] == 0:
        yield _from_long(frame, columns)
        return
    for batch in table.to_batches(ROWS_AT_A_TIME):
        yield from_nested(batch, columns, first_row)
        first_row += batch.num_rows


def from_long_table(table: pa.Table, columns: ColumnNames) -> RawCurves:
    return _from_long(LongFrame(table, None), columns)


def _from_long(frame: LongFrame, columns: ColumnNames) -> RawCurves:
    y, dy, flags = (
        None if name is None else as_floats(frame.numbers(name), name)
        for name in (columns.value, columns.error, columns.flags)
    )
    ids, band = (
        None if name is None else frame.labels(name) for name in (columns.id, columns.band)
    )
    assert y is not None
    return from_long_columns(
        ids,
        frame.times(columns.time),
        _unflagged(y, flags),
        dy,
        band,
        _unit(str(columns.time)),
        str(columns.value),
    )

"""Arrow tables with a row per series and lists of samples, as long tables."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from schurcast.errors import InputError
from schurcast.notes import Note
from schurcast.reading.columns import names
from schurcast.reading.formats.memory import parquet_frame
from schurcast.reading.options import NONE, Options
from schurcast.reading.table import Table, key_of
from schurcast.types import Booleans, Integers

if TYPE_CHECKING:
    import pyarrow as pa

ROW_NUMBER = "row number"
_RAGGED = "Its lists have different lengths; give one time, value and error per sample."


@dataclass(frozen=True)
class Nesting:
    """The leaves that become the long table's columns, by their paths, such as "lc.mag".

    The first names the series, and the second is a list of samples, whose shape all share.
    """

    paths: tuple[str, ...]

    @property
    def names(self) -> list[str]:
        """Each leaf's last name, unless two share it."""
        last = [path.rpartition(".")[2] for path in self.paths]
        counts = Counter(last)
        return [n if counts[n] == 1 else path for n, path in zip(last, self.paths, strict=True)]


def find_nesting(sample: pa.Table, options: Options) -> Nesting | None:
    """None for a table that has a sample in each row, whatever lists it holds besides."""
    import pyarrow as pa

    leaves = {
        path: (depth, kind)
        for column in sample.schema
        for path, depth, kind in _leaves(column.name, column.type, 0)
    }
    lists = [path for path, (depth, _) in leaves.items() if depth]
    if not lists:
        return None

    def matching(wanted: Collection[object], among: Collection[str]) -> list[str]:
        """The paths that end in the first of the names that any does."""
        for name in map(key_of, map(str, wanted)):
            if found := [p for p in among if name in (key_of(p), key_of(p.rpartition(".")[2]))]:
                return found
        return []

    asked = options.time or names.SAMPLE_TIMES
    times = matching(asked, lists)
    if len(times) > 1:
        template = "The time could be {paths}. Name one with {--time=}."
        raise InputError(Note(template, paths=" or ".join(times)))
    if not times and (matching(asked, leaves) or matching(names.VALUES, leaves.keys() - lists)):
        return None
    shape = (times or lists)[0]
    depth = leaves[shape][0]
    parent = shape.rpartition(".")[0]
    beside = [p for p in lists if leaves[p][0] == depth and p.rpartition(".")[0] == parent]
    # What lies above the samples holds for all of them: an id, a band, or a list of bands.
    flat = [path for path, (list_depth, _) in leaves.items() if list_depth == 0]
    above = flat + [
        p for p in lists if leaves[p][0] < depth and parent.startswith(p.rpartition(".")[0])
    ]
    bands = matching([options.band] if options.band else names.BANDS, above)[:1]
    ids = [] if options.id == NONE else matching([options.id] if options.id else names.IDS, flat)
    if options.id is None and not ids:
        ids = [
            path
            for path in flat
            if path in sample.schema.names
            and path not in bands
            and not path.startswith("__index")
            and not pa.types.is_floating(leaves[path][1])
            and _is_key(sample, [path, *(b for b in bands if b in sample.schema.names)])
        ]
    if options.id not in (None, NONE) and not ids:
        template = "{--id} is {id!r}, which is none of the columns {columns}."
        raise InputError(Note(template, id=options.id, columns=", ".join(flat)))
    others = [path for path in (*beside, *bands) if path != shape]
    return Nesting((ids[0] if ids else ROW_NUMBER, shape, *others))


def _is_key(sample: pa.Table, columns: list[str]) -> bool:
    return 1 < sample.num_rows == sample.group_by(columns).aggregate([]).num_rows


def _leaves(path: str, kind: pa.DataType, depth: int) -> Iterator[tuple[str, int, pa.DataType]]:
    import pyarrow as pa

    if pa.types.is_struct(kind):
        for child in kind:
            yield from _leaves(f"{path}.{child.name}", child.type, depth)
    elif is_list(kind):
        yield from _leaves(path, kind.value_type, depth + 1)
    else:
        yield path, depth, kind


def is_list(kind: pa.DataType) -> bool:
    from pyarrow import types

    return types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind)


def leaf(table: pa.Table, path: str) -> tuple[pa.ChunkedArray, list[Integers]]:
    """A column's innermost values, and the lengths of its lists at each depth."""
    import pyarrow.compute as pc

    top = max((name for name in table.schema.names if f"{path}.".startswith(f"{name}.")), key=len)
    array = table.column(top)
    fields = path[len(top) :].split(".")[1:]
    lengths = []
    while fields or is_list(array.type):
        if is_list(array.type):
            lengths.append(pc.list_value_length(array).fill_null(0).to_numpy().astype(np.int64))
            array = pc.list_flatten(array)
        else:
            array = pc.struct_field(array, fields.pop(0))
    return array, lengths


def row_ids(table: pa.Table, nesting: Nesting, first_row: int) -> pa.ChunkedArray:
    import pyarrow as pa

    if nesting.paths[0] == ROW_NUMBER:
        return pa.chunked_array([np.arange(first_row, first_row + table.num_rows)])
    return leaf(table, nesting.paths[0])[0]


def flattened(
    table: pa.Table,
    nesting: Nesting,
    options: Options,
    columns: Collection[int] | None = None,
    first_row: int = 0,
) -> Table:
    """The long table, or some of its `columns`. Series whose lists do not fit are its failures.

    A series without samples gets one row of nulls, so that it does not vanish.
    """
    import pyarrow as pa

    wanted = sorted({1, *(range(len(nesting.paths)) if columns is None else columns)} - {0})
    ids = row_ids(table, nesting, first_row)
    sound = np.arange(table.num_rows)
    while True:
        leaves = {column: leaf(table, nesting.paths[column]) for column in wanted}
        shape = leaves[1][1]
        is_ragged = _ragged_rows(shape, [lengths for _, lengths in leaves.values()])
        if not is_ragged.any():
            break
        table = table.filter(~is_ragged)
        sound = sound[~is_ragged]

    counts = np.zeros(len(ids), np.int64)
    counts[sound] = _per_row(shape[-1], shape[:-1])
    row = np.repeat(np.arange(len(ids)), np.maximum(counts, 1))
    is_real = counts[row] > 0
    arrays = {"0": ids.take(row)}
    for column, (array, lengths) in leaves.items():
        if len(lengths) < len(shape):
            owner = np.arange(len(array))
            for repeats in shape[len(lengths) :]:
                owner = np.repeat(owner, repeats)
            array = array.take(owner)
        if not is_real.all():
            array = array.take(pa.array(is_real.cumsum() - 1, mask=~is_real))
        arrays[str(column)] = array
    frame = parquet_frame(pa.table(arrays)).set_axis([0, *wanted], axis=1)
    frame.index = first_row + row
    ragged = ids.take(np.setdiff1d(np.arange(len(ids)), sound)).to_pylist()
    failures = dict.fromkeys(ragged, _RAGGED)
    return Table(frame, nesting.names, options, paths=list(nesting.paths), failures=failures)


def _ragged_rows(shape: list[Integers], others: list[list[Integers]]) -> Booleans:
    """Those that differ from `shape` at the outermost depth at which any does."""
    for depth, wanted in enumerate(shape):
        differs = np.zeros(len(wanted), dtype=bool)
        for lengths in (lengths for lengths in others if depth < len(lengths)):
            differs |= lengths[depth] != wanted
        if differs.any():
            return _per_row(differs, shape[:depth]) > 0
    return np.zeros(len(shape[0]), dtype=bool)


def _per_row(counts: Integers | Booleans, outer: list[Integers]) -> Integers:
    """Sums over the lists that lie within each row."""
    sums = counts.astype(np.int64)
    for lengths in reversed(outer):
        sums = np.diff(np.append(0, sums.cumsum())[np.append(0, lengths.cumsum())])
    return sums
